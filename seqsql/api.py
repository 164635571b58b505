"""The public functions."""

import datetime as dt
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from seqsql import pipeline
from seqsql.errors import InputError
from seqsql.export.sql import compiled
from seqsql.job import opened
from seqsql.result import Result
from seqsql.spec.base import Request
from seqsql.spec.experiment import as_of_instant
from seqsql.spec.load import Spec, load
from seqsql.spec.settings import Settings, rules_of
from seqsql.spec.sources import FileOptions, Source, origin


def analyze(
    table: Any,
    *,
    arm: str,
    control: object,
    metrics: str | Iterable[str] | Mapping[str, Mapping[str, Any]],
    unit: str | None = None,
    time: str | None = None,
    bucket: str | None = None,
    timezone: str | None = None,
    segments: str | Iterable[str] = (),
    where: str | None = None,
    derive: Mapping[str, str] | None = None,
    as_of: str | dt.date | None = None,
    connection: Any = None,
    **settings: Any,
) -> Result:
    """Bounds for a table with one row per unit.

    Args:
        table: A path or glob; a pandas, Polars, Arrow or Ibis table; or, with `connection`, a table's name.
        arm: The column of the arm.
        control: The label of the control arm.
        metrics: Columns; or names with definitions, as in a spec.
        unit: The column of the unit's id, if a unit can have several rows. Its first row counts.
        time: The column of the exposure time, for a history.
        bucket: "hour", "day" (the default), "week" or "month".
        timezone: Of the buckets; "UTC" by default.
        segments: Columns to slice by, each on its own.
        where: A SQL condition that rows must meet.
        derive: New columns, as SQL expressions by name.
        as_of: Use only rows before this time; now by default.
        connection: An Ibis URL or backend.
        **settings: Other top-level keys of a spec, such as `alpha`, `method`, `tune_for`, `arms` and
            `name`; and the options for files: `encoding`, `decimal`, `date_format` and `sheet`.
    """
    if bucket and not time:
        raise InputError("bucket needs a time column; name it with time (--time)")
    units = {"arm": arm, "id": unit, "time": time, "where": where, "derive": derive}
    keys = {"name": _name_of(table, connection), "control": control, "metrics": metrics, "segments": segments}
    keys |= {"bucket": bucket, "timezone": timezone, "units": units | _source(table, connection, settings)}
    return run(load(keys, settings), as_of=as_of, connection=connection)


def run(
    spec: Spec,
    *,
    as_of: str | dt.date | None = None,
    connection: Any = None,
    write: str | None = None,
    incremental: bool = False,
    full_refresh: bool = False,
    **settings: Any,
) -> Result:
    """Bounds for the experiment that a spec describes.

    Args:
        spec: The path of a YAML spec, a dict of its keys, or an `Experiment`.
        as_of: Use only data before this time; now by default.
        connection: An Ibis URL or backend, in place of the spec's.
        write: A table in which to replace this experiment's rows.
        incremental: Keep the moments beside that table, and recompute only the latest buckets.
        full_refresh: Rebuild those moments from scratch.
        **settings: Top-level keys that replace the spec's, such as `alpha`.
    """
    with opened(load(spec, settings), as_of, connection, write, incremental, full_refresh) as job:
        return job.run()


def compile(
    spec: Spec,
    *,
    dialect: str | None = None,
    moments: bool = False,
    as_of: str | dt.date | None = None,
    connection: Any = None,
    **settings: Any,
) -> str:
    """One SELECT that returns the result rows of a spec.

    Args:
        spec: As for `run`.
        dialect: duckdb, postgres, bigquery, snowflake, spark, databricks or clickhouse; by default that of
            the connection.
        moments: Stop at the aggregates, which `finalize` reads.
        as_of: Use only data before this time; by default, the time at which the query runs.
        connection: Where to look up the column types that the spec does not declare.
        **settings: Top-level keys that replace the spec's.
    """
    experiment = load(spec, settings)
    horizon = as_of_instant(experiment, as_of)
    sql, notes = compiled(experiment, dialect, moments=moments, as_of=horizon, connection=connection)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return sql


class _Rows(Request):
    rows: Source


def finalize(
    rows: Any, *, control: object, cumulative: bool = False, connection: Any = None, **settings: Any
) -> Result:
    """Bounds for rows that were aggregated elsewhere.

    Args:
        rows: A table as for `analyze`, with the columns arm, n, mean and variance (the population
            variance), and optionally experiment, metric, segment, segment_value and bucket.
        control: The label of the control arm.
        cumulative: Whether a row holds all units so far, rather than its bucket's new units.
        connection: An Ibis URL or backend.
        **settings: `alpha`, `method`, `rho2`, `tune_for`, `correction`, `min_units`, `arms` and the
            limits, such as `max_rows`; and the options for files.
    """
    source = _Rows.of(rows=_source(rows, connection, settings)).rows
    rules = rules_of(Settings.of(control=control, **settings))
    return Result(pipeline.finalize_rows(source, connection, rules, cumulative=cumulative))


def _source(table: Any, connection: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """The keys of a source. Those for files are taken out of `settings`."""
    return origin(table, connection) | {key: settings.pop(key, None) for key in FileOptions.model_fields}


def _name_of(table: Any, connection: Any) -> str | None:
    """What to call an experiment that has no name: its file or table."""
    if "file" in origin(table, connection):
        stem = Path(re.sub(r"\.(gz|bz2|xz|zst|zip)$", "", Path(table).name)).stem
        return None if re.search(r"[*?]", stem) else stem.strip() or None
    return table.strip() or None if isinstance(table, str) else None
