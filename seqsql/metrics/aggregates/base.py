"""What an aggregate must say. Its columns are Ibis's; the spec imports this, and must not wait for Ibis."""

from typing import NamedTuple

from seqsql.stats.ops import Column


class UnitEvents(NamedTuple):
    """The rows of one unit's events, or of those in one bucket if its value grows."""

    amount: Column
    """The metric's `column` as a float, or 1 without one. Like the times, NULL where it does not count."""
    time: Column
    local_time: Column
    opens: Column
    """The start of the period in which events count, comparable with `time`."""


class Aggregate:
    name: str
    needs_column = False

    @property
    def can_grow(self) -> bool:
        return type(self).so_far is not Aggregate.so_far

    def total(self, events: UnitEvents) -> Column:
        """A reduction of the events to one float."""
        raise NotImplementedError

    def so_far(self, totals: Column) -> Column:
        """Reduces buckets' totals to that of all their events. Without it, a window is needed."""
        raise NotImplementedError

    def value(self, total: Column) -> Column:
        return total.fill_null(0.0)
