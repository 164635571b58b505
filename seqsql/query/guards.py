"""Steps that keep an oversized result in the engine."""

import ibis
import ibis.expr.types as ir

from seqsql.limits import label_limits
from seqsql.nodes import dense_rank, kept, step, when
from seqsql.query.cells import Cells
from seqsql.query.times import Timeline

OVER_LIMIT = 100
"""A cell's status, plus the number of the limit, if there are too many labels. It is then the only cell."""


def few_enough_labels(grouped: Cells, timeline: Timeline) -> Cells:
    """Refusing an id-like column here spares rolling up and fetching as many cells as there are units."""
    cells, names, limits = grouped.table, grouped.table.columns, label_limits(timeline.experiment)
    batches = {f"segment_{i}": batch for i, batch in enumerate(grouped.batches) if "batch" in names}

    def labels(column: str) -> ir.Column:
        own = [cells.batch == batches[column]] if column in batches else []
        return when(ibis.and_(cells.status > 0, *own), cells[column])

    def within(column: str) -> list[str]:
        return ["experiment"] if column == "arm" and "experiment" in names else []

    def excess(counts: list[ir.Value]) -> ir.Value:
        return ibis.cases(
            *(
                (n > limit.most, OVER_LIMIT + i)
                for i, (n, limit) in enumerate(zip(counts, limits, strict=True))
            )
        )

    columns = [limit.column for limit in limits]
    if timeline.dialect.KEEPS_STEPS:
        cells = kept("all_cells", cells)
        counts = {column: labels(column).nunique() for column in columns}
        totals = cells.aggregate(**{column: n for column, n in counts.items() if not within(column)})
        if within("arm"):
            arms = cells.aggregate(by=within("arm"), arm=counts["arm"])
            totals = totals.cross_join(arms.aggregate(arm=arms.arm.max()))
        rows = _joined_unless(
            step("label_excess", totals.select(excess=excess([totals[c] for c in columns]))), cells
        )
    else:
        ranks = [
            when(x.notnull(), dense_rank([*within(column), x.isnull()], x) + 1)
            for column, x in zip(columns, map(labels, columns), strict=True)
        ]
        cells = step("measured_cells", cells.mutate(excess=excess(ranks)))
        rows = _first_if(
            "marked_cells", cells.mutate(excess=cells.excess.min().over(ibis.window())), "status"
        )
    changed = {"status": rows.excess, "size": 1} | {name: 0 for name in ("batch", "part") if name in names}
    changed = {name: ibis.ifelse(rows.excess.isnull(), rows[name], value) for name, value in changed.items()}
    return grouped._replace(table=step("allowed_cells", rows.mutate(**changed).select(*names)))


def few_enough_rows(moments: ir.Table, timeline: Timeline) -> ir.Table:
    """The moments, with `excess` NULL; or a single row, with `excess` 1, if the result would be too long.

    A result row is made of at most two rows of moments. The finalizer checks the exact number.
    """
    experiment, is_kept = timeline.experiment, timeline.dialect.KEEPS_STEPS
    rows = kept("all_moments", moments) if is_kept else moments
    count, most = when(rows.topic < len(experiment.metrics), 1).count(), 2 * experiment.rules.max_rows
    if is_kept:
        rows = _joined_unless(step("row_excess", rows.aggregate(excess=when(count > most, 1))), rows)
        return rows.filter(rows.excess.notnull() | rows.topic.notnull())
    rows = rows.mutate(excess=when(count.over(ibis.window()) > most, 1))
    return _first_if("measured", rows, "topic").select(*moments.columns, "excess")


def _joined_unless(excess: ir.Table, rows: ir.Table) -> ir.Table:
    """A single row of NULLs if there is an excess, or no rows."""
    return excess.left_join(rows, excess.excess.isnull())


def _first_if(name: str, rows: ir.Table, order: str) -> ir.Table:
    rows = step(name, rows.mutate(position=ibis.row_number().over(order_by=order)))
    return rows.filter(rows.excess.isnull() | (rows.position == 0))
