"""The one GROUP BY over units: cells by arm, bucket and all segment columns at once."""

import datetime as dt
from typing import NamedTuple

import ibis
import ibis.expr.types as ir

from seqsql.limits import label_limits
from seqsql.moments import MEANS, MISSING, SPREADS, growth
from seqsql.nodes import numbers, step
from seqsql.query.columns import arm_label, label, when
from seqsql.query.times import Timeline
from seqsql.query.units import Status, is_counted, label_columns, status_of
from seqsql.spec.metrics import Recipe

# Grouped by many segment columns at once, there would be nearly a cell for each unit.
_MOST_TOGETHER, _BATCH = 4, 3

OVER_LIMIT = 100
"""A cell's status, plus the number of the limit, if there are too many labels. It is then the only cell."""


class Cells(NamedTuple):
    table: ir.Table
    """Columns: status, size, labels, the buckets, the events' tallies, and m<i>_<moment> for metric i."""
    buckets: dict[dt.timedelta | None, str]
    """The column of the bucket in which units enter, by window; None is exposure. NULL while it is open."""
    batches: list[int]
    """For each segment, the value of the column `batch` in its cells; all 0 where there is no such column."""


def cells(units: ir.Table, timeline: Timeline, *, guarded: bool) -> Cells:
    experiment, dialect = timeline.experiment, timeline.dialect
    batches = [0] * len(experiment.segments)
    if len(batches) > _MOST_TOGETHER:
        batches = [i // _BATCH for i in range(len(batches))]
        units = step("batched", _batched(units, batches))
    keys = {name: units[name] for name in ("status", "batch", *label_columns(units)) if name in units.columns}
    buckets: dict[dt.timedelta | None, str] = {}
    if experiment.units.time:
        for window in dict.fromkeys([None, *(metric.window for metric in experiment.recipes)]):
            buckets[window] = f"bucket_{len(buckets)}"
            keys[buckets[window]] = _entry_bucket(units, timeline, window)

    sums = {"size": units["size"].sum() if "size" in units.columns else units.count()}
    sums |= {name: units[name].sum() for name in units.columns if name.startswith("tally_")}
    moments: dict[str, ir.Scalar] = {}
    for i, metric in enumerate(experiment.recipes):
        moments |= {f"m{i}_{name}": value for name, value in _moments(units, timeline, metric).items()}
    grouped = step("cells", units.group_by(**keys).aggregate(**sums, **moments))

    columns = {name: grouped[name] for name in grouped.columns}
    if not experiment.units.id:
        columns |= {name: label(grouped[name], dialect) for name in label_columns(grouped)}
        columns["arm"] = arm_label(grouped.arm, dialect, experiment)
    reasons = [(columns["arm"].isnull(), Status.NO_ARM)]
    if experiment.units.experiment:
        reasons.append((columns["experiment"].isnull(), Status.NO_EXPERIMENT))
    if experiment.arms:
        reasons.append((columns["arm"].notin(list(experiment.arms)), Status.UNLISTED_ARM))
    columns["status"] = ibis.ifelse(
        is_counted(grouped.status), status_of(reasons, grouped.status), grouped.status
    )

    for i in range(len(experiment.segments)):
        columns[f"segment_{i}"] = columns[f"segment_{i}"].fill_null(MISSING)
    table = step("labelled_cells", grouped.select(**columns))
    return Cells(_within_limits(table, timeline, batches) if guarded else table, buckets, batches)


def _within_limits(cells: ir.Table, timeline: Timeline, batches: list[int]) -> ir.Table:
    """Refusing an id-like column here spares rolling up and fetching as many cells as there are units."""
    values = {name: cells[name] for name in label_columns(cells)}
    if any(batches):
        values |= {
            f"segment_{i}": when(cells.batch == b, cells[f"segment_{i}"]) for i, b in enumerate(batches)
        }
    exceeded = []
    for i, limit in enumerate(label_limits(timeline.experiment)):
        x = values[limit.column]
        within = [cells.experiment] if limit.column == "arm" and "experiment" in values else []
        exceeded.append((x.notnull() & (timeline.dialect.distinct(x, within) > limit.most), OVER_LIMIT + i))
    names = cells.columns
    cells = step("measured_cells", cells.mutate(excess=ibis.cases(*exceeded)))
    first = cells.excess.min().over(ibis.window())
    cells = step(
        "marked_cells", cells.select(*names, excess=first, position=ibis.row_number().over(order_by="status"))
    )
    kept = cells.filter(cells.excess.isnull() | (cells.position == 0))
    changed = {"status": kept.excess, "size": 1} | ({"batch": 0} if any(batches) else {})
    changed = {name: ibis.ifelse(kept.excess.isnull(), kept[name], value) for name, value in changed.items()}
    return step("allowed_cells", kept.mutate(**changed).select(*names))


def _batched(units: ir.Table, batches: list[int]) -> ir.Table:
    """Each unit once for every batch of segment columns, with the other batches' columns NULL."""
    rows = units.cross_join(numbers("batch", max(batches) + 1))
    segments = {
        f"segment_{i}": when(rows.batch == batch, rows[f"segment_{i}"]) for i, batch in enumerate(batches)
    }
    return rows.select(*(name for name in rows.columns if name not in segments), **segments)


def _entry_bucket(units: ir.Table, timeline: Timeline, window: dt.timedelta | None) -> ir.Column:
    grows = "entering" in units.columns
    if window is None:
        exposed = timeline.bucket(units.time)
        return ibis.ifelse(units.entering, exposed, units.step) if grows else exposed
    closes = timeline.later(units.time, window)
    closed = timeline.is_past(closes)
    return when(closed & units.entering if grows else closed, timeline.bucket(closes))


def _moments(units: ir.Table, timeline: Timeline, metric: Recipe) -> dict[str, ir.Scalar]:
    """A metric's moments in a cell. For a metric that grows, `changed` counts the units whose value did."""
    dialect = timeline.dialect
    values = _values(units, timeline, metric, "value")
    entered = values
    if "entering" in units.columns:
        entered = {name: when(units.entering, value) for name, value in values.items()}

    moments: dict[str, ir.Scalar] = {}
    for name, value in entered.items():
        count = moments.setdefault(MEANS[name], value.count())
        moments[name] = dialect.total(value) / count.nullif(0)
    spreads = {name: pair for name, pair in SPREADS.items() if pair.right in values}
    for name, (left, right) in spreads.items():
        u, v = entered[left], entered[right]
        moments[name] = dialect.variance(u) if left == right else dialect.covariance(u, v)

    for role, measure in zip("yx", metric.measures, strict=False) if timeline.next_since else ():
        if measure.events:
            k = timeline.measures.index(measure.count)
            used = units[f"value_{k}"]
            if "entering" in units.columns:
                used = ibis.ifelse(
                    units.entering, used, used - units[f"previous_{k}"] if measure.grows else 0
                )
            moments[f"{role}_events"] = used.sum().cast("int64")

    if metric.grows:
        previous = _values(units, timeline, metric, "previous")
        added = {name: values[name] - previous[name] for name in values}
        moments["changed"] = when(ibis.or_(*(change != 0 for change in added.values())), 1).count()
        moments |= {growth(name): dialect.total(change) for name, change in added.items()}
        for name, (left, right) in spreads.items():
            # u v - u' v', without subtracting two large products.
            moments[growth(name)] = dialect.total(added[left] * values[right] + previous[left] * added[right])
    return moments


def _values(units: ir.Table, timeline: Timeline, metric: Recipe, which: str) -> dict[str, ir.Column]:
    """Each unit's values, by the name of their mean; NULL where the unit does not count towards it."""
    measures = timeline.experiment.measures
    y, *rest = (units[f"{which if m.grows else 'value'}_{measures.index(m)}"] for m in metric.measures)
    if metric.x is None:
        return {"mean": y}
    x = rest[0]
    # Only a column of the units can be NULL: a unit without events has the value 0.
    paired_y = y if metric.x.events else when(x.notnull(), y)
    paired_x = x if metric.y.events else when(y.notnull(), x)
    return {"mean": paired_y if metric.kind == "ratio" else y, "x_mean": paired_x, "paired_mean": paired_y}
