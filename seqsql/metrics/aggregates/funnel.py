from seqsql.metrics.aggregates.base import Aggregate, UnitEvents
from seqsql.stats.ops import Column


class Funnel(Aggregate):
    """Worked out from both ends, so that four steps take one further pass over the events, and two take none.

    The inner steps must lie between the earliest time at which the steps before them can be done, and the
    latest at which those after them can be begun.
    """

    name, needs_steps, has_a_tail, is_yes_or_no = "funnel", True, False, True

    def marks(self, events: UnitEvents) -> tuple[Column, ...]:
        inner = _inner_steps(events)
        return (inner[0].min(), inner[-1].max()) if len(inner) > 2 else ()

    def total(self, events: UnitEvents) -> Column:
        inner = _inner_steps(events)
        return (inner[0].min() <= inner[-1].max()).ifelse(1, 0).cast("float64")


def _inner_steps(events: UnitEvents) -> list[Column]:
    if not (done := len(events.marks) // 2):
        return list(events.steps)
    earliest, latest = events.marks[-2:]
    return [((time >= earliest) & (time <= latest)).ifelse(time, None) for time in events.steps[done:-done]]
