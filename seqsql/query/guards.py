"""Steps that keep an oversized result in the engine."""

import ibis
import ibis.expr.types as ir

from seqsql.limits import label_limits
from seqsql.nodes import step, when
from seqsql.query.cells import Cells
from seqsql.query.times import Timeline
from seqsql.query.units import label_columns
from seqsql.spec.resolved import ResolvedExperiment

OVER_LIMIT = 100
"""A cell's status, plus the number of the limit, if there are too many labels. It is then the only cell."""


def few_enough_labels(grouped: Cells, timeline: Timeline) -> Cells:
    """Refusing an id-like column here spares rolling up and fetching as many cells as there are units."""
    cells, batches = grouped.table, grouped.batches
    values = {name: cells[name] for name in label_columns(cells)}
    if any(batches):
        values |= {
            f"segment_{i}": when(cells.batch == b, cells[f"segment_{i}"]) for i, b in enumerate(batches)
        }
    exceeded = []
    for i, limit in enumerate(label_limits(timeline.experiment)):
        x = when(cells.status > 0, values[limit.column])
        within = [cells.experiment] if limit.column == "arm" and "experiment" in values else []
        exceeded.append((x.notnull() & (timeline.dialect.distinct(x, within) > limit.most), OVER_LIMIT + i))
    names = cells.columns
    cells = step("measured_cells", cells.mutate(excess=ibis.cases(*exceeded)))
    first = cells.excess.min().over(ibis.window())
    cells = step(
        "marked_cells", cells.select(*names, excess=first, position=ibis.row_number().over(order_by="status"))
    )
    kept = cells.filter(cells.excess.isnull() | (cells.position == 0))
    changed = {"status": kept.excess, "size": 1} | {name: 0 for name in ("batch", "part") if name in names}
    changed = {name: ibis.ifelse(kept.excess.isnull(), kept[name], value) for name, value in changed.items()}
    return grouped._replace(table=step("allowed_cells", kept.mutate(**changed).select(*names)))


def few_enough_rows(table: ir.Table, experiment: ResolvedExperiment) -> ir.Table:
    """The moments, with `excess` 0; or a single row, with `excess` 1, if the result would be too long.

    A result row is made of at most two rows of moments. The finalizer checks the exact number.
    """
    names = table.columns
    too_long = (
        when(table.topic < len(experiment.metrics), 1).count().over(ibis.window())
        > 2 * experiment.rules.max_rows
    )
    position = ibis.row_number().over(order_by="topic")
    table = step("measured", table.select(*names, excess=ibis.ifelse(too_long, 1, 0), position=position))
    return table.filter((table.excess == 0) | (table.position == 0)).select(*names, "excess")
