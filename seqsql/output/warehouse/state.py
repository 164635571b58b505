"""Incremental runs: the moments of earlier buckets, kept in a table beside the results."""

import dataclasses
import datetime as dt
import hashlib
import json
from typing import Any

import ibis
import ibis.expr.types as ir
import pyarrow as pa
import pyarrow.compute as pc

from seqsql.errors import InputError
from seqsql.moments import value_columns
from seqsql.output.warehouse.destination import Destination
from seqsql.query.fetch import Aggregates
from seqsql.query.times import Timeline
from seqsql.query.units import UNIT_TALLIES
from seqsql.sources.engine import Engine
from seqsql.sources.live import expanded_path, is_in_process
from seqsql.sources.user_sql import TableName
from seqsql.spec.experiment import Experiment
from seqsql.text import counted, listed, quoted

FORMAT_VERSION = 1

# Fixed by the format version. A row holds moments (tally is NULL), a tally, or just the header (tally "run").
SCHEMA = pa.schema(
    {
        "experiment": pa.string(),  # the spec's name, which owns the row
        "format_version": pa.int64(),
        "fingerprint": pa.string(),
        "as_of": pa.string(),
        "tally": pa.string(),
        "row_experiment": pa.string(),  # differs from the spec's name with units.experiment
        "metric": pa.string(),
        "segment": pa.string(),
        "segment_value": pa.string(),
        "bucket": pa.timestamp("us"),
        "arm": pa.string(),
        **dict.fromkeys(value_columns(paired=True, growing=True), pa.float64()),
    }
)


class State:
    """Reads what the last run stored, says from when to recompute, and joins the two."""

    def __init__(self, engine: Engine, results: TableName, timeline: Timeline, *, full_refresh: bool) -> None:
        self._timeline, self._experiment = timeline, timeline.experiment
        name = results._replace(name=results.name + ("_STATE" if results.name.isupper() else "_state"))
        self._table = Destination(engine, name, SCHEMA.names, "the state of incremental seqsql runs")
        self._fingerprint = fingerprint(self._experiment)
        self.warnings: list[str] = []
        self._stored = SCHEMA.empty_table()
        self.since = None if full_refresh else self._resume(engine)

    def _resume(self, engine: Engine) -> dt.datetime | None:
        experiment, existing = self._experiment, self._table.existing
        if not experiment.units.time:
            self.warnings.append(
                "Without a time column nothing can be incremental; everything was recomputed."
            )
            return None
        if existing is not None:
            rows = engine.fetch(existing.filter(existing.experiment == experiment.name))
            self._stored = rows.select(SCHEMA.names).cast(SCHEMA)
        runs = self._stored.filter(pc.equal(self._stored["tally"], "run")).to_pylist()
        if any(run["format_version"] > FORMAT_VERSION for run in runs):
            raise InputError(
                f"table {quoted(self._table.name)} was written by a newer seqsql; upgrade, or use "
                "--full-refresh"
            )
        reason = None
        if not runs:
            reason = "No earlier incremental run was found"
        elif len(runs) > 1:
            reason = "Two runs stored their moments at the same time"
        elif runs[0]["fingerprint"] != self._fingerprint:
            reason = "The spec has changed since the last run"
        if reason:
            self.warnings.append(f"{reason}, so everything was rebuilt.")
            return None
        if growing := [metric.name for metric in experiment.recipes if metric.grows]:
            self.warnings.append(
                f"Recomputed from the start, as a metric without a window cannot be incremental: "
                f"{listed(growing)}."
            )
        last = min(dt.datetime.fromisoformat(runs[0]["as_of"]), self._complete_until)
        return _bucket_start(last.astimezone(dt.UTC) - experiment.lookback, experiment)

    @property
    def _complete_until(self) -> dt.datetime:
        """An `as_of` in the future has not seen the data that is still to come."""
        return min(filter(None, (self._timeline.as_of, self._timeline.now)))

    def completed(self, fresh: Aggregates) -> tuple[Aggregates, Aggregates]:
        """Stored rows before `since` and fresh ones from there on: those to report, and those to store."""
        if self.since is None:
            return fresh._replace(warnings=(*self.warnings, *fresh.warnings)), fresh
        experiment = self._experiment
        cut = pa.scalar(experiment.local(self.since), pa.timestamp("us"))
        stored = self._stored.filter(pc.less(self._stored["bucket"], cut)).drop_columns("experiment")
        stored = stored.rename_columns([name.removeprefix("row_") for name in stored.column_names])

        def is_old(rows: pa.Table) -> pa.ChunkedArray:
            return pc.less(rows["bucket"].cast(pa.timestamp("us")), cut).fill_null(False)

        def like(rows: pa.Table, model: pa.Table) -> pa.Table:
            return rows.select(model.column_names).cast(model.schema)

        # With ids the units are read whole, so what needs no events is recomputed at no cost, and is exact.
        kept = pa.array(
            [m.name for m in experiment.recipes if m.window or not experiment.units.id], pa.string()
        )
        old = stored.filter(pc.and_(stored["tally"].is_null(), pc.is_in(stored["metric"], kept)))
        new = fresh.moments.filter(
            pc.invert(pc.and_(is_old(fresh.moments), pc.is_in(fresh.moments["metric"], kept)))
        )
        moments = pa.concat_tables([like(old, new), new])

        tallies = stored.filter(stored["tally"].is_valid())
        tallies = like(tallies.append_column("subject", tallies["metric"]), fresh.tallies)
        # Old tallies are stored as they were, so that a late exposure is reported until a full refresh.
        joined = pa.concat_tables([tallies, fresh.tallies.filter(pc.invert(is_old(fresh.tallies)))])
        late = _units(fresh.tallies) - _units(joined) if experiment.units.id and len(kept) else 0
        if late:
            self.warnings.append(
                f"The exposures from before the lookback have changed by {counted(late, 'unit')} since they "
                "were stored. Metrics with a window may not reflect that; run once with --full-refresh."
            )
        warnings = (*self.warnings, *fresh.warnings)
        reported = Aggregates(moments, fresh.tallies if experiment.units.id else joined, warnings)
        return reported, Aggregates(moments, joined)

    def save(self, aggregates: Aggregates) -> None:
        tallies = aggregates.tallies.rename_columns(
            ["metric" if n == "subject" else n for n in aggregates.tallies.column_names]
        )
        header = {
            "experiment": self._experiment.name,
            "format_version": FORMAT_VERSION,
            "fingerprint": self._fingerprint,
            "as_of": self._complete_until.isoformat(),
        }
        parts = []
        for rows in (pa.table({"tally": ["run"]}), aggregates.moments, tallies):
            given = {
                ("row_experiment" if name == "experiment" else name): rows[name] for name in rows.column_names
            }
            given |= {name: pa.repeat(value, len(rows)) for name, value in header.items()}
            parts.append(
                pa.table({name: given.get(name, pa.nulls(len(rows))) for name in SCHEMA.names}).cast(SCHEMA)
            )
        self._table.replace(pa.concat_tables(parts), [self._experiment.name])


def _units(tallies: pa.Table) -> int:
    return int(pc.sum(tallies.filter(pc.is_in(tallies["tally"], pa.array(UNIT_TALLIES)))["n"]).as_py() or 0)


def _bucket_start(instant: dt.datetime, experiment: Experiment) -> dt.datetime:
    """An hour that the clocks repeat is one bucket, which starts the first time."""
    local = experiment.local(instant).replace(minute=0, second=0, microsecond=0, fold=0)
    if experiment.bucket != "hour":
        days = {"day": 0, "week": local.weekday(), "month": local.day - 1}[experiment.bucket]
        local = local.replace(hour=0) - dt.timedelta(days=days)
    return experiment.instant(local)


def fingerprint(experiment: Experiment) -> str:
    """Of all that moments depend on. Alpha and the like only affect the finalizer, which always runs anew."""

    def plain(value: Any) -> Any:
        if isinstance(value, ir.Table) and not is_in_process(value):
            return str(ibis.to_sql(value))
        return str(value) if isinstance(value, dt.datetime | dt.timedelta) else type(value).__name__

    def stated(values: dict[str, Any]) -> dict[str, Any]:
        """Keys that a later release adds are unset in today's specs, and leave their fingerprints alone."""
        return {key: value for key, value in values.items() if value is not None and value is not False}

    content = {
        "sources": [
            stated(
                dict(source)
                | {"columns": None, "file": source.file and expanded_path(source.file, experiment._folder)}
            )
            for source in experiment.sources
        ],
        "metrics": {
            m.name: [m.kind, *(stated(dataclasses.asdict(x)) for x in m.measures)] for m in experiment.recipes
        },
        "arms": sorted(experiment.arms or ()),
        **{
            key: getattr(experiment, key)
            for key in ("control", "segments", "bucket", "timezone", "start", "end")
        },
    }
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=plain).encode()).hexdigest()[:32]
