"""The path of a run: sources, moments, result rows."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from seqsql.engines.base import Engine
from seqsql.finalizer.decide import readings_of
from seqsql.finalizer.findings import sample_ratio_warnings
from seqsql.finalizer.health import check_arms, health
from seqsql.finalizer.in_numpy import finalized
from seqsql.query.aggregated import read_aggregated
from seqsql.query.build import Query, moments_query
from seqsql.query.fetch import Aggregates, fetch, limited
from seqsql.query.times import Timeline
from seqsql.result import Context, Result
from seqsql.sources.connection import connect_to
from seqsql.sources.live import LiveOpener, with_sources
from seqsql.sources.tables import Tables, bind
from seqsql.spec.experiment import Experiment
from seqsql.spec.settings import Settings
from seqsql.spec.sources import Source


def timeline_now(experiment: Experiment, engine: Engine, as_of: dt.datetime | None) -> Timeline:
    return Timeline(experiment, engine.sql, as_of, dt.datetime.now(dt.UTC))


def aggregate(engine: Engine, timeline: Timeline) -> Aggregates:
    experiment = timeline.experiment
    return fetched(
        engine, experiment, lambda tables: moments_query(tables, timeline, for_python=True), experiment
    )


def fetched(
    engine: Engine, experiment: Experiment, query: Callable[[Tables], Query], rows_of: Experiment
) -> Aggregates:
    """Run a query on the experiment's tables. Its rows belong to `rows_of`: another one, in an A/A test."""

    def work(opener: LiveOpener) -> Aggregates:
        tables = bind(experiment, opener)
        return fetch(query(tables), engine, rows_of)._replace(warnings=tables.warnings)

    return with_sources(engine, experiment._folder, experiment.timezone, work)


def dry_run(engine: Engine, timeline: Timeline) -> int:
    """The bytes that `aggregate` would scan."""
    experiment = timeline.experiment
    opener = LiveOpener(engine, experiment._folder, experiment.timezone)
    with opener.cleanup:
        tables = bind(experiment, opener)
    return engine.bytes_to_scan(limited(moments_query(tables, timeline, for_python=True), experiment))


def result_of(aggregates: Aggregates, timeline: Timeline) -> Result:
    experiment = timeline.experiment
    counts, warnings, units = health(aggregates.tallies, experiment, all_events_read=timeline.since is None)
    readings = readings_of(experiment)
    rows, cautions = finalized(
        aggregates.moments, readings, experiment, arms=units, segments=experiment.segments
    )
    context = Context(experiment, readings, units, timeline.horizon)
    return _checked(rows, context, [*warnings, *aggregates.warnings, *cautions], counts)


def finalize_rows(source: Source, connection: Any, settings: Settings, *, cumulative: bool) -> Result:
    with connect_to([source], connection) as engine:
        moments, arms, readings, warnings = with_sources(
            engine,
            Path(),
            "UTC",
            lambda opener: read_aggregated(source, opener, settings, cumulative=cumulative),
        )
    warnings += check_arms(arms, settings, 'column "arm"', [])
    segments = moments["segment"].unique().to_pylist()
    rows, cautions = finalized(
        moments, readings, settings, arms=arms, segments=segments, cumulative=cumulative
    )
    return _checked(rows, Context(settings, readings), warnings + cautions, {})


def _checked(rows: pa.Table, context: Context, warnings: list[str], counts: Mapping[str, Any]) -> Result:
    mismatches = sample_ratio_warnings(rows, context.units, context.settings)
    warnings = [*mismatches.values(), *warnings]
    return Result(rows, replace(context, mismatches=mismatches), warnings, dict(counts))
