from seqsql.metrics.aggregates.base import Aggregate, UnitEvents
from seqsql.stats.ops import Column


class Days(Aggregate):
    name = "days"

    def total(self, events: UnitEvents) -> Column:
        return events.day.nunique().cast("float64")
