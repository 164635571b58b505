"""Metrics as users define them, and what they resolve to."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import PlainValidator, WithJsonSchema, field_validator, model_validator

from seqsql.metrics.aggregates import AGGREGATES
from seqsql.metrics.estimators import ESTIMATORS
from seqsql.spec.base import Record, refuse
from seqsql.spec.resolved import ResolvedMetric, UnitValue
from seqsql.spec.sources import Events, Units
from seqsql.spec.values import AmountValue, CapValue, Duration, Name, duration
from seqsql.text import quoted, suggestion


def _aggregate(name: object) -> object:
    if not isinstance(name, str) or name not in AGGREGATES:
        refuse(f"cannot be {quoted(name)}; {suggestion(str(name), AGGREGATES)}")
    return name


AggregateName = Annotated[
    str, PlainValidator(_aggregate), WithJsonSchema({"enum": [*AGGREGATES], "type": "string"})
]


class Metric(Record):
    """A column of the units, an aggregate of events, or a ratio of two other metrics."""

    column: Name | None = None
    """A column of the units; with `events`, the column to aggregate."""
    missing: Literal["drop", "zero"] | None = None
    """A NULL column value leaves the unit out of this metric (`drop`, the default) or counts as 0."""
    events: Name | None = None
    """One of the spec's event tables."""
    aggregate: AggregateName | None = None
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
            needs = {"events", "aggregate"}
            if aggregate := AGGREGATES.get(self.aggregate or ""):
                needs |= {"column"} if aggregate.needs_column else set()
                needs |= set() if aggregate.can_grow else {"window"}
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


def resolved_metric(
    name: str, metrics: Mapping[str, Metric], events: Mapping[str, Events], units: Units
) -> ResolvedMetric:
    """Look up what a metric refers to, or refuse it."""
    metric = metrics[name]
    if metric.events and metric.events not in events:
        problem = f"no event table {quoted(metric.events)} in events; {suggestion(metric.events, events)}"
        refuse(problem, "metrics", name, "events")
    estimator, values = "mean", [_unit_value(metric, units)]
    if metric.numerator:
        estimator, values = (
            "ratio",
            [_unit_value(_of_ratio(name, key, metrics), units) for key in ("numerator", "denominator")],
        )
        if any(value.grows for value in values) and any(value.window for value in values):
            refuse(
                "mixes a metric that has a window with one that grows; give both a window", "metrics", name
            )
    elif metric.cuped and metric.events:
        estimator, values = "cuped", [*values, replace(values[0], window=None, before=duration(metric.cuped))]
    elif metric.cuped:
        if metric.cuped == metric.column:
            refuse(
                "should be a column measured before exposure, not the metric itself", "metrics", name, "cuped"
            )
        estimator, values = "cuped", [*values, UnitValue(metric.cuped)]
    used = {value.events for value in values}
    until = tuple(table for table, source in events.items() if table in used and source.complete_until)
    values = [replace(value, until=until) if value.grows and until else value for value in values]
    lower_is_better = metric.better == "lower"
    return ResolvedMetric(name, ESTIMATORS[estimator], tuple(values), lower_is_better, metric.margin, until)


def _of_ratio(name: str, key: str, metrics: Mapping[str, Metric]) -> Metric:
    wanted = getattr(metrics[name], key)
    choices = [other for other, metric in metrics.items() if not metric.numerator]
    if wanted not in choices:
        problem = "is a ratio itself" if wanted in metrics else "is not a metric of this spec"
        refuse(f"{quoted(wanted)} {problem}; {suggestion(wanted, choices)}", "metrics", name, key)
    return metrics[wanted]


def _unit_value(metric: Metric, units: Units) -> UnitValue:
    if metric.events:
        aggregate = AGGREGATES[str(metric.aggregate)]
        return UnitValue(metric.column, metric.events, aggregate, metric.where, metric.window, cap=metric.cap)
    summed = units.rows == "sum"
    return UnitValue(
        metric.column,
        cap=metric.cap,
        null_is_zero=metric.missing == "zero",
        summed=summed,
        timed=summed and bool(units.time),
    )
