"""The finalizer as further steps of the moments query."""

from collections.abc import Mapping

import ibis
import ibis.expr.types as ir

from seqsql.engines.dialect import Templated
from seqsql.finalizer.accumulate import accumulated
from seqsql.finalizer.decide import decide, readings_of
from seqsql.finalizer.sql_frame import SqlFrame
from seqsql.finalizer.sql_grid import grid, value_names
from seqsql.moments import ALL, COUNTS
from seqsql.query.columns import as_float
from seqsql.spec.experiment import Experiment
from seqsql.stats.ops import Column

_ORDER = ("experiment", "part", "segment", "segment_value", "bucket", "arm")


def result_rows(moments: ir.Table, experiment: Experiment, dialect: Templated) -> ir.Table:
    frame = SqlFrame(grid(moments, experiment, dialect), list(experiment.metrics))
    decided = decide(frame, accumulated(frame), readings_of(experiment), experiment).columns
    columns = _keys(frame.columns, experiment) | {"control": ibis.literal(experiment.control)}
    columns |= {name: _typed(name, value) for name, value in decided.items()}
    return frame.table(columns, [name for name in _ORDER if name in moments.columns])


def moment_rows(moments: ir.Table, experiment: Experiment) -> ir.Table:
    """The moments as `finalize` reads them."""
    rows = moments.filter(moments.part < len(experiment.metrics))
    columns = _keys({name: rows[name] for name in rows.columns}, experiment)
    if "x_n" in rows.columns:
        columns["kind"] = rows.part.cases(*enumerate(metric.kind for metric in experiment.recipes))
    metrics = experiment.metrics.values()
    if any(metric.better == "lower" or metric.margin for metric in metrics):
        columns["better"] = rows.part.cases(*enumerate(metric.better for metric in metrics))
        columns["margin"] = rows.part.cases(*enumerate(str(metric.margin or "") for metric in metrics))
    return rows.select(**columns, **{name: _typed(name, rows[name]) for name in value_names(rows)})


def _keys(columns: Mapping[str, ir.Column], experiment: Experiment) -> dict[str, ir.Value]:
    return {
        "experiment": columns.get("experiment", ibis.literal(experiment.name)),
        "metric": columns["part"].cases(*enumerate(experiment.metrics)),
        "segment": columns["segment"].cases(*enumerate([ALL, *experiment.segments])),
        "segment_value": columns["segment_value"],
        "bucket": columns.get("bucket", ibis.null("date")),
        "arm": columns["arm"],
    }


def _typed(name: str, value: Column) -> ir.Value:
    if name in (*COUNTS, "n_control", "n_arm"):
        return value.cast("int64")
    if isinstance(value, ir.Value):
        return value
    if isinstance(value, str):
        return ibis.literal(value)
    return ibis.null("float64") if value is None else as_float(value)
