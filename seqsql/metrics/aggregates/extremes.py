from seqsql.metrics.aggregates.base import Aggregate, UnitEvents
from seqsql.stats.ops import Column


class Max(Aggregate):
    name, column = "max", "number"

    def total(self, events: UnitEvents) -> Column:
        return events.amount.max()


class Min(Aggregate):
    name, column = "min", "number"

    def total(self, events: UnitEvents) -> Column:
        return events.amount.min()
