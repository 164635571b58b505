"""The experiment: what flags, keyword arguments and YAML all build."""

import datetime as dt
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from seqsql.errors import InputError
from seqsql.moments import ALL
from seqsql.spec.base import Request, refuse
from seqsql.spec.metrics import INSTEAD_OF_A_QUANTILE, Metric, resolved_metric
from seqsql.spec.phases import Phase, phase_starts, phased_rules
from seqsql.spec.resolved import Repeats, ResolvedExperiment, UnitColumns, UnitValue, instant, link_of
from seqsql.spec.settings import Settings, rules_of
from seqsql.spec.sources import Events, Source, Units
from seqsql.spec.values import Duration, Name, Names, Time, Zone
from seqsql.text import no_such


class Experiment(Settings):
    """An experiment and how to analyze it. The arguments are the keys of a YAML spec."""

    name: Name = "experiment"
    """Names the result rows. In a spec file it defaults to the file's name."""
    connection: str | None = Field(None, repr=False)
    """An Ibis URL, in which ${VARIABLES} expand. Files need none."""
    units: Units
    events: dict[Name, Events] = Field(default_factory=dict)
    """Event tables, by the names that metrics use."""
    metrics: dict[Name, Metric]
    """Metrics by name."""
    segments: Names = ()
    """Columns of the units to slice by, each on its own."""
    bucket: Literal["hour", "day", "week", "month"] = "day"
    """The step of the history. Weeks start on Monday."""
    timezone: Zone = "UTC"
    """Of the buckets. A timestamp without a zone is already in local time."""
    start: Time | None = None
    """Exposures count from this time on."""
    end: Time | None = None
    """Exposures count until before this time, and growing metrics stop growing at it."""
    phases: tuple[Phase, ...] = ()
    """For a split that changes: when each period starts, and its planned split. In place of `arms`."""
    lookback: Duration = dt.timedelta(days=3)
    """How late data may arrive for an incremental run to take it in."""
    max_segment_values: int = Field(10_000, ge=1)
    """A segment column with more values is refused."""
    max_bytes: int | None = Field(None, ge=1)
    """On BigQuery, a job that would bill more bytes fails without charge."""

    _folder: Path = PrivateAttr(Path())

    if TYPE_CHECKING:  # Arguments are as users write them: dicts and text, not the types of the fields.

        def __init__(self, /, **keys: Any) -> None: ...

    @field_validator("metrics", mode="before")
    @classmethod
    def _columns_as_metrics(cls, metrics: Any) -> Any:
        if isinstance(metrics, str):
            metrics = [metrics]
        if isinstance(metrics, Iterable) and not isinstance(metrics, Mapping):
            names = list(metrics)
            if not all(isinstance(name, str | int) for name in names):
                refuse("should be a list of columns, or names with their definitions")
            metrics = {name: {"column": name} for name in names}
        if not metrics:
            refuse("needs at least one metric")
        return metrics

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        experiment = resolved(self)
        for metric in experiment.metrics:
            if metric.estimator.needs_x and self.method == "ipw":
                refuse("ratio and CUPED metrics need method: centered", "metrics", metric.name)
            if metric.quantile and experiment.rules.has_strata:
                refuse(
                    f"has no bounds for a split that changes; {INSTEAD_OF_A_QUANTILE}",
                    "metrics",
                    metric.name,
                    "quantile",
                )
        if experiment.event_tables and not self.units.id:
            refuse("is required to match events to units", "units", "id")
        if experiment.event_tables and not experiment.units.time:
            refuse(
                "is required to match events to units; or else set start, from which events then count",
                "units",
                "time",
            )
        if experiment.event_tables and self.units.rows == "sum":
            refuse(
                "cannot stand beside event metrics; list this table under events too, and use aggregate: sum",
                "units",
                "rows",
            )
        for key in ("arms", "stratify") if self.phases else ():
            if getattr(self, key):
                refuse(f"set either phases or {key}, not both", key)
        if self.phases and experiment.start and experiment.start < experiment.phase_starts[0]:
            refuse("is before the first phase; start that earlier, or leave this out", "start")
        for key in ("start", "end", "phases", "stratify"):
            if (
                getattr(self, key)
                and not self.units.time
                and not (self.is_roster and key in ("start", "end"))
            ):
                refuse("needs a time column in units", key)
        if experiment.start and experiment.end and experiment.start >= experiment.end:
            refuse("should be after start", "end")
        if ALL in self.segments:
            refuse(f"{ALL} is reserved for the whole population", "segments")
        return self

    @property
    def used_events(self) -> list[str]:
        users: list[Any] = [*self.metrics.values(), *filter(None, [self.units.activation])]
        return list(dict.fromkeys(user.events for user in users if user.events))

    @property
    def sources(self) -> list[Source]:
        return list(self.named_sources.values())

    @property
    def named_sources(self) -> dict[str | None, Source]:
        """Those in use; under None, the units."""
        events = {name: self.events[name] for name in self.used_events}
        links = {link_of(name): source.link for name, source in events.items() if source.link}
        return dict([(None, self.units), *events.items(), *links.items()])

    @property
    def is_roster(self) -> bool:
        """Whether `start` stands for every unit's exposure."""
        return bool(self.used_events and self.start and not self.units.time)

    def instant(self, time: dt.datetime) -> dt.datetime:
        return instant(time, self.timezone)

    def local(self, instant: dt.datetime) -> dt.datetime:
        return resolved(self).local(instant)


def resolved(spec: Experiment) -> ResolvedExperiment:
    activation = spec.units.activation
    if activation and activation.events not in spec.events:
        refuse(
            no_such(activation.events, list(spec.events), "event table", "events").removesuffix("."),
            "units",
            "activation",
            "events",
        )
    units = UnitColumns(*(getattr(spec.units, key) for key in UnitColumns._fields))
    units = units._replace(time="start") if spec.is_roster else units
    metrics = tuple(resolved_metric(name, spec.metrics, spec.events, spec.units) for name in spec.metrics)
    start, end = (time and spec.instant(time) for time in (spec.start, spec.end))
    same = {
        key: getattr(spec, key) for key in ("name", "segments", "max_segment_values", "bucket", "timezone")
    }
    rules, starts = rules_of(spec), phase_starts(spec.phases, spec.timezone)
    if spec.phases:
        rules, start = phased_rules(spec.phases, spec), start or starts[0]
    unique = {name: source for name, source in spec.events.items() if source.unique}
    complete = {name: spec.events[name].complete_until for name in spec.used_events}
    return ResolvedExperiment(
        units=units,
        metrics=metrics,
        start=start,
        end=end,
        rules=rules,
        phase_starts=starts,
        zones={name: source.timezone for name, source in spec.named_sources.items() if source.timezone},
        complete_until={
            name: spec.instant(until) if isinstance(until, dt.datetime) else until
            for name, until in complete.items()
            if until
        },
        repeats={
            name: Repeats(source.time in (source.unique or ()), spec.lookback)
            for name, source in unique.items()
        },
        activation=UnitValue(None, activation.events, where=activation.where) if activation else None,
        **same,
    )


class _AsOf(Request):
    as_of: Time


def as_of_instant(experiment: Experiment, as_of: str | dt.date | None) -> dt.datetime | None:
    """A run's `as_of` argument, validated, with a zone."""
    if as_of is None:
        return None
    time = _AsOf.of(as_of=as_of).as_of
    if not experiment.units.time and not experiment.is_roster:
        raise InputError("as_of needs a time column in the units")
    return experiment.instant(time)
