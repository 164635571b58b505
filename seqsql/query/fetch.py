"""Run the moments query within the limits, and name what it returns."""

from typing import NamedTuple

import ibis
import ibis.expr.types as ir
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from seqsql.engines.base import Engine
from seqsql.errors import InputError
from seqsql.limits import label_limits, too_many_rows
from seqsql.moments import ALL
from seqsql.nodes import assembled, step
from seqsql.query.build import Query
from seqsql.query.cells import OVER_LIMIT
from seqsql.query.columns import when
from seqsql.query.rollup import STATUS
from seqsql.query.units import Status
from seqsql.spec.experiment import Experiment
from seqsql.text import quoted


class Aggregates(NamedTuple):
    moments: pa.Table
    tallies: pa.Table
    """Columns: experiment, tally, subject (a metric or an event table), bucket (of exposure), arm, n."""
    warnings: tuple[str, ...] = ()


def fetch(query: Query, engine: Engine, experiment: Experiment) -> Aggregates:
    rows = engine.fetch(limited(query, experiment))
    if rows.num_rows and rows["excess"][0].as_py():
        raise too_many_rows(experiment.max_rows)
    status = (pc.max(rows["part"]).as_py() or 0) - query.parts.index(STATUS)
    if status >= OVER_LIMIT:
        raise InputError(label_limits(experiment)[status - OVER_LIMIT].refusal)
    if "bucket" in rows.column_names and _is_before_year_1(rows["bucket"]):
        raise InputError(
            f"column {quoted(experiment.units.time)} has a time before the year 1, such as -infinity; leave "
            "those rows out with start or where"
        )
    named = _named(rows.drop_columns("excess"), query, experiment)
    if experiment.units.time and named.moments["bucket"].null_count:  # SQLite's columns hold any type
        raise InputError(
            f"column {quoted(experiment.units.time)} has values that {engine.name} cannot read as times"
        )
    return named


def limited(query: Query, experiment: Experiment) -> ir.Table:
    """The moments, with `excess` 0; or a single row, with `excess` 1, if the result would be too long.

    Each row of moments for control, and each one for another arm, makes at least one result row of its own.
    The finalizer checks the exact number.
    """
    table, names = query.table, query.table.columns
    is_metric = table.part < len(experiment.metrics)
    too_long = ibis.or_(
        *(
            when(is_metric & arms, 1).count().over(ibis.window()) > experiment.max_rows
            for arms in (table.arm == experiment.control, table.arm != experiment.control)
        )
    )
    position = ibis.row_number().over(order_by="part")
    table = step("measured", table.select(*names, excess=ibis.ifelse(too_long, 1, 0), position=position))
    return assembled(table.filter((table.excess == 0) | (table.position == 0)).select(*names, "excess"))


def _is_before_year_1(buckets: pa.ChunkedArray) -> bool:
    try:
        pc.min(buckets).as_py()
    except (OverflowError, ValueError):
        return True
    return False


def _named(rows: pa.Table, query: Query, experiment: Experiment) -> Aggregates:
    parts = [*query.parts, *(STATUS._replace(tally=status.name.lower()) for status in Status)]
    part = rows["part"].to_numpy()
    columns = {name: rows[name] for name in rows.column_names}
    columns.setdefault("experiment", pa.repeat(experiment.name, len(rows)))
    columns.setdefault("bucket", pa.nulls(len(rows), pa.date32()))
    columns["metric"] = pa.array([subject for subject, _ in parts], pa.string()).take(part)
    columns["part"] = pa.array([tally for _, tally in parts], pa.string()).take(part)
    columns["segment"] = pa.array([ALL, *experiment.segments]).take(rows["segment"])
    named = pa.table(columns)
    is_metric = np.less(part, len(experiment.metrics))
    tallies = named.filter(~is_metric).select(["experiment", "part", "metric", "bucket", "arm", "n"])
    return Aggregates(
        named.filter(is_metric).drop_columns("part"),
        tallies.rename_columns(["experiment", "tally", "subject", "bucket", "arm", "n"]),
    )
