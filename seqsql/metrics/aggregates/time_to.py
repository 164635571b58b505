from seqsql.metrics.aggregates.base import Aggregate, UnitEvents
from seqsql.stats.ops import Column


class TimeTo(Aggregate):
    """Its mean is the restricted mean time to the event: a unit without one has waited the whole period."""

    name, lower_is_better, has_a_tail = "time_to", True, False

    def total(self, events: UnitEvents) -> Column:
        return events.elapsed.min() / 86_400

    def value(self, total: Column, days: float) -> Column:
        return total.fill_null(days)
