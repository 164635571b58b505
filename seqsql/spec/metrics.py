"""Metrics as users define them, and the per-unit values that they come down to."""

import datetime as dt
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self

from pydantic import field_validator, model_validator

from seqsql.spec.base import Record, refuse
from seqsql.spec.values import AmountValue, Cap, CapValue, Duration, Name, duration
from seqsql.text import quoted, suggestion


class Metric(Record):
    """A column of the units, an aggregate of events, or a ratio of two other metrics."""

    column: Name | None = None
    """A column of the units; with `events`, the column to sum."""
    missing: Literal["drop", "zero"] | None = None
    """A NULL column value leaves the unit out of this metric (`drop`, the default) or counts as 0."""
    events: Name | None = None
    """One of the spec's event tables."""
    aggregate: Literal["any", "count", "sum"] | None = None
    """What to make of a unit's events."""
    where: str | None = None
    """A SQL condition that this metric's events must meet."""
    window: Duration | None = None
    """How long after exposure events count. Without it, a unit's value grows to date."""
    cap: CapValue | None = None
    """Clips a unit's value: a highest value, or [low, high]."""
    cuped: Name | None = None
    """Reduces variance: the period before exposure for events (14d), or a column for a column metric."""
    numerator: Name | None = None
    """The metric above the line of a ratio."""
    denominator: Name | None = None
    """The metric below the line of a ratio."""
    better: Literal["higher", "lower"] = "higher"
    """Which direction is good."""
    margin: AmountValue | None = None
    """The largest harm that still counts as non-inferior: in the metric's units, or a percentage."""

    @field_validator("cuped", mode="before")
    @classmethod
    def _period_as_text(cls, value: object) -> object:
        return f"{value.total_seconds():.0f}s" if isinstance(value, dt.timedelta) else value

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.numerator or self.denominator:
            kind, needs, takes = "a ratio", {"numerator", "denominator"}, set()
        elif self.events:
            kind = f"aggregate: {self.aggregate}" if self.aggregate else "an event metric"
            needs = {"events", "aggregate", "column"} if self.aggregate == "sum" else {"events", "aggregate"}
            takes = {"where", "window", "cap", "cuped"}
        elif self.column:
            kind, needs, takes = (
                "a column metric, which has no events",
                {"column"},
                {"missing", "cap", "cuped"},
            )
        else:
            refuse("needs column, or events and aggregate, or numerator and denominator")
        for key in sorted(needs - self.model_fields_set):
            refuse(f"is required for {kind}", key)
        for key in sorted(self.model_fields_set - needs - takes - {"better", "margin"}):
            refuse(f"does not apply to {kind}", key)
        if self.events and self.cuped:
            duration(self.cuped, "cuped")
        return self


@dataclass(frozen=True)
class Measure:
    """One number per unit."""

    column: str | None
    events: str | None = None
    aggregate: str | None = None
    where: str | None = None
    window: dt.timedelta | None = None
    before: dt.timedelta | None = None
    """Set for a covariate, whose events are those of this period before exposure."""
    cap: Cap | None = None
    null_is_zero: bool = False

    @property
    def grows(self) -> bool:
        return bool(self.events) and not self.window and not self.before

    @property
    def count(self) -> "Measure":
        """The number of the table's events in the same period."""
        return Measure(None, self.events, "count", window=self.window, before=self.before)


@dataclass(frozen=True)
class Recipe:
    """A metric as one measure y or, for a ratio or CUPED, two."""

    name: str
    kind: Literal["mean", "ratio", "cuped"]
    y: Measure
    x: Measure | None = None

    @property
    def measures(self) -> tuple[Measure, ...]:
        return (self.y, self.x) if self.x else (self.y,)

    @property
    def grows(self) -> bool:
        return any(measure.grows for measure in self.measures)

    @property
    def window(self) -> dt.timedelta | None:
        """How long after exposure a unit enters: when its last window closes."""
        return max((measure.window for measure in self.measures if measure.window), default=None)


def recipe(name: str, metrics: Mapping[str, Metric], events: Collection[str]) -> Recipe:
    """Resolve what a metric refers to, or refuse it."""
    metric = metrics[name]
    if metric.events and metric.events not in events:
        problem = f"no event table {quoted(metric.events)} in events; {suggestion(metric.events, events)}"
        refuse(problem, "metrics", name, "events")
    if metric.numerator and metric.denominator:
        y = _ratio_part(name, "numerator", metric.numerator, metrics)
        x = _ratio_part(name, "denominator", metric.denominator, metrics)
        ratio = Recipe(name, "ratio", y, x)
        if ratio.grows and ratio.window:
            refuse(
                "mixes a metric that has a window with one that grows; give both a window", "metrics", name
            )
        return ratio
    y = _measure(metric)
    if not metric.cuped:
        return Recipe(name, "mean", y)
    x = replace(y, window=None, before=duration(metric.cuped)) if metric.events else Measure(metric.cuped)
    if x.column == y.column and not metric.events:
        refuse("should be a column measured before exposure, not the metric itself", "metrics", name, "cuped")
    return Recipe(name, "cuped", y, x)


def _ratio_part(name: str, key: str, part: str, metrics: Mapping[str, Metric]) -> Measure:
    choices = [other for other, metric in metrics.items() if not metric.numerator]
    if part not in choices:
        problem = "is a ratio itself" if part in metrics else "is not a metric of this spec"
        refuse(f"{quoted(part)} {problem}; {suggestion(part, choices)}", "metrics", name, key)
    return _measure(metrics[part])


def _measure(metric: Metric) -> Measure:
    return Measure(
        metric.column,
        metric.events,
        metric.aggregate,
        metric.where,
        metric.window,
        cap=metric.cap,
        null_is_zero=metric.missing == "zero",
    )
