from seqsql.metrics.aggregates.base import Aggregate, UnitEvents
from seqsql.stats.ops import Column


class Distinct(Aggregate):
    name, column = "distinct", "id"

    def total(self, events: UnitEvents) -> Column:
        return events.amount.nunique().cast("float64")
