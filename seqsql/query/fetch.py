"""Run the moments query within the limits, and name what it returns."""

import re
from typing import NamedTuple, NoReturn

import ibis
import ibis.expr.types as ir
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from seqsql.errors import EngineError, InputError
from seqsql.moments import ALL, too_many_rows
from seqsql.nodes import assembled, step
from seqsql.query.build import Query
from seqsql.query.cells import TOO_MANY_VALUES
from seqsql.query.columns import dense_rank, when
from seqsql.query.rollup import STATUS
from seqsql.query.units import Status
from seqsql.sources.engine import Engine
from seqsql.spec.experiment import Experiment
from seqsql.text import quoted


class Aggregates(NamedTuple):
    moments: pa.Table
    tallies: pa.Table
    """Columns: experiment, tally, subject (a metric or an event table), bucket (of exposure), arm, n."""
    warnings: tuple[str, ...] = ()


def fetch(query: Query, engine: Engine, experiment: Experiment) -> Aggregates:
    try:
        rows = engine.fetch(limited(query, experiment))
    except EngineError as error:
        if match := re.search(re.escape(TOO_MANY_VALUES) + r"(\d+)", str(error).partition("\n")[0]):
            _refuse_segment(experiment, int(match[1]))
        raise
    if rows.num_rows and (excess := rows["excess"][0].as_py()):
        if excess > 0:
            _refuse_segment(experiment, excess - 1)
        raise too_many_rows(experiment.max_rows)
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
    """The moments, with `excess` 0; or a single row, whose `excess` is a segment's number, or -1 for rows.

    Each row of moments for control, and each one for another arm, makes at least one result row of its own.
    The finalizer checks the exact number.
    """
    table = query.table
    everything = ibis.window()
    reasons = []
    if experiment.segments and not query.segments_checked:
        rank = dense_rank(["segment"], "segment_value")
        table = step("ranked", table.mutate(value_rank=rank))
        crowded = (
            when(table.value_rank >= experiment.max_segment_values, table.segment).max().over(everything)
        )
        reasons.append((crowded.notnull(), crowded))
    is_metric = table.part < len(experiment.metrics)
    for arms in (table.arm == experiment.control, table.arm != experiment.control):
        reasons.append((when(is_metric & arms, 1).count().over(everything) > experiment.max_rows, -1))
    names = query.table.columns
    table = step(
        "measured",
        table.select(
            *names, excess=ibis.cases(*reasons, else_=0), position=ibis.row_number().over(order_by="part")
        ),
    )
    return assembled(table.filter((table.excess == 0) | (table.position == 0)).select(*names, "excess"))


def _is_before_year_1(buckets: pa.ChunkedArray) -> bool:
    try:
        pc.min(buckets).as_py()
    except (OverflowError, ValueError):
        return True
    return False


def _refuse_segment(experiment: Experiment, index: int) -> NoReturn:
    raise InputError(
        f"segment column {quoted(experiment.segments[index])} has more than "
        f"{experiment.max_segment_values:,} values; if it is an id or a measurement, group it into a few "
        "ranges first, or else raise max_segment_values (--max-segment-values)"
    ) from None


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
