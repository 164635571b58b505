"""Periods with a planned split of their own."""

import datetime as dt
import itertools
from collections.abc import Sequence

from seqsql.spec.base import Record, refuse
from seqsql.spec.resolved import instant
from seqsql.spec.values import PhaseSplit, Time
from seqsql.text import quoted, suggestion


class Phase(Record):
    """A period in which new units are split in one way."""

    start: Time
    """It lasts until the next phase starts."""
    arms: PhaseSplit
    """The planned split of the units that are first exposed in it."""


def phase_starts(phases: Sequence[Phase], zone: str) -> tuple[dt.datetime, ...]:
    starts = tuple(instant(phase.start, zone) for phase in phases)
    for i, (earlier, later) in enumerate(itertools.pairwise(starts), 1):
        if later <= earlier:
            refuse("should be after the start of the phase before it", "phases", i, "start")
    return starts


def all_arms(phases: Sequence[Phase], control: str) -> dict[str, float]:
    """The arms of any phase, with their average share."""
    names = list(dict.fromkeys(arm for phase in phases for arm in phase.arms))
    if control not in names:
        refuse(f"{quoted(control)} is in no phase; {suggestion(control, names)}", "control")
    if not any(control in phase.arms and len(phase.arms) > 1 for phase in phases):
        refuse("need one phase in which control runs beside another arm", "phases")
    return {arm: sum(phase.arms.get(arm, 0) for phase in phases) / len(phases) for arm in names}
