"""Whether an event table has fallen silent for far longer than it usually does. All times are in hours."""

from typing import NamedTuple

from seqsql.stats.ops import Column, Ops, at_least, at_most

RECENT = 35 * 24
"""What is usual is judged by so many hours before the last event, which hold a monthly rhythm too."""
_FEWEST_EVENTS = 10
_WEEK, _WEEKEND = 7 * 24, 3 * 24


class Activity(NamedTuple):
    last: Column
    """The hour of the last event that is no stray, since 1970."""
    first: Column
    """The first recent hour with an event. The next three are also of recent hours."""
    events: Column
    longest_gap: Column
    on_last_day: Column
    first_in_window: Column
    in_windows: Column
    squares: Column
    cubes: Column
    """Sums of those powers of the seconds from exposure to the events in windows."""


def is_no_stray(xp: Ops, until_then: Column, from_then: Column, total: Column) -> Column:
    """Whether an hour is inside the flow of events, whose ends a few test rows must not move."""
    strays = at_most(xp, total / 500, 10.0)
    return (until_then > strays) & (from_then > strays)


def tolerance(xp: Ops, table: Activity, now: Column) -> Column:
    """How long a silence is no surprise. NULL for a table with too few events to tell."""
    span = table.last + 1 - table.first
    usual = at_least(xp, 20 * xp.divide(span, table.events), 2 * table.longest_gap)
    # Hour 0 was a Thursday. A table that stops then, or on Friday, may only be resting until Monday is over.
    day_of_week = table.last % _WEEK
    may_rest = (day_of_week < 48) & (now < table.last - day_of_week + 5 * 24)
    may_rest &= (span < _WEEK) | (table.longest_gap >= 12)
    return xp.where(table.events >= _FEWEST_EVENTS, xp.where(may_rest, at_least(xp, usual, _WEEKEND), usual))


def reach(xp: Ops, table: Activity) -> Column:
    """How long after exposure events come, if the table went on for long enough to show that they stop.

    Each delay is weighted by its square, so that many early page views do not hide a few late orders.
    """
    # A table that is cut off stops at full flow. One whose units are done peters out.
    peters_out = table.on_last_day < 12 + xp.divide(6 * table.events, table.last + 1 - table.first)
    hours = (
        xp.where(peters_out, 0.8, 1.5)
        * xp.where(table.squares > 0, xp.divide(table.cubes, table.squares), 0.0)
        / 3600
    )
    is_shown = (table.in_windows >= _FEWEST_EVENTS) & (table.last - table.first_in_window >= 2 * hours)
    return xp.where(is_shown, hours)


def last_sound_exposure(xp: Ops, last: Column, tolerated: Column, reached: Column, window: float) -> Column:
    """A unit that was exposed later lacks events. `window` is 0 for a value that grows."""
    least = min(max(window / 2, 6.0), 24.0) if window else 24.0
    needed = xp.where(reached >= 0, at_most(xp, reached, window), window)
    return last + 1 + at_least(xp, tolerated, least) - needed
