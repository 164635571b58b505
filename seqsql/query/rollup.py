"""Roll cells up into moments, a row per metric, segment value, bucket and arm; and into tallies."""

from collections.abc import Mapping
from typing import NamedTuple

import ibis
import ibis.expr.types as ir

from seqsql.moments import ALL, COUNTS, MEANS, SPREADS, value_columns
from seqsql.nodes import numbers, step
from seqsql.query.cells import Cells
from seqsql.query.columns import as_float, when
from seqsql.query.units import is_counted
from seqsql.spec.experiment import Experiment


class Part(NamedTuple):
    """What a row is about. The query carries its position in the list of parts, not its names."""

    subject: str | None
    """A metric or an event table."""
    tally: str | None = None
    """None for a metric's moments. Otherwise the row is a count, in `n`, for the whole population."""


USED_EVENTS = ("y_events", "x_events")
"""Tallies of the events behind a metric's two values, by the bucket in which they enter it."""

STATUS = Part(None, "status")
"""Always the last part. A row's number beyond its position is the `Status` of the units that it counts."""


def rolled_up(cells: Cells, experiment: Experiment, *, tallies: bool) -> tuple[ir.Table, list[Part]]:
    """Columns: part, segment (0 for all), segment_value, arm, the values; experiment and bucket if any."""
    metrics = experiment.recipes
    names = value_columns(
        paired=any(metric.x for metric in metrics), growing=any(metric.grows for metric in metrics)
    )
    long, parts = _unpivoted(cells, experiment, names, tallies)
    keys = [name for name in long.columns if name not in (*names, "changed")]
    means = {name: count for name, count in MEANS.items() if name in names}

    # Deviations are taken from the group's own mean, so that nothing large is ever squared.
    group = ibis.window(group_by=keys)
    sizes = {count: long[count].sum().over(group).nullif(0) for count in set(means.values())}
    centres = {
        f"{name}_centre": ((long[count] * long[name]).sum().over(group) / sizes[count]).fill_null(0.0)
        for name, count in means.items()
    }
    rows = step("centred", long.mutate(**centres))

    def average(value: ir.Column, count: str) -> ir.Scalar:
        return ((rows[count] * value).sum() / rows[count].sum().nullif(0)).fill_null(0.0)

    deviations = {name: rows[name] - rows[f"{name}_centre"] for name in means}
    # What rounding left between the centre and the true mean.
    residuals = {name: average(deviations[name], count) for name, count in means.items()}
    merged = {}
    for name in names:
        if name in means:
            merged[name] = rows[f"{name}_centre"].max() + residuals[name]
        elif name in SPREADS:
            left, right = SPREADS[name]
            spread = average(rows[name] + deviations[left] * deviations[right], MEANS[left])
            spread -= residuals[left] * residuals[right]
            merged[name] = spread.abs() if left == right else spread
        else:
            merged[name] = rows[name].sum()
    return step("moments", rows.aggregate(by=keys, **merged)), parts


def _unpivoted(
    cells: Cells, experiment: Experiment, names: list[str], tallies: bool
) -> tuple[ir.Table, list[Part]]:
    """A row for each cell, part and segment. A cross join keeps this to one reference to the cells."""
    metrics = experiment.recipes
    counts = _tallies(cells, experiment) if tallies else {}
    parts = [*(Part(metric.name) for metric in metrics), *counts, STATUS]
    layout = numbers("part", len(parts)).cross_join(numbers("segment", len(experiment.segments) + 1))
    layout = step("layout", layout.filter((layout.part < len(metrics)) | (layout.segment == 0)))
    table = cells.table
    part, segment = layout.part, layout.segment

    columns = {"experiment": table.experiment} if experiment.units.experiment else {}
    columns["part"] = part + _by(part, {len(parts) - 1: table.status}, 0)
    columns["segment"] = segment
    segments = {i + 1: table[f"segment_{i}"] for i in range(len(experiment.segments))}
    columns["segment_value"] = _by(segment, segments, ibis.literal(ALL))
    if cells.buckets:
        entering = {metric.name: table[cells.buckets[metric.window]] for metric in metrics if metric.window}
        windows = {
            i: entering[subject]
            for i, (subject, tally) in enumerate(parts)
            if subject in entering and tally in (None, *USED_EVENTS)
        }
        columns["bucket"] = _by(part, windows, table[cells.buckets[None]])
    columns["arm"] = table.arm
    for name in (*names, "changed"):
        values = {i: table[f"m{i}_{name}"] for i in range(len(metrics)) if f"m{i}_{name}" in table.columns}
        if name == "n":
            values |= dict(enumerate([*counts.values(), table["size"]], len(metrics)))
        if values:
            # Counts become floats, whose products cannot overflow or turn into decimals.
            columns[name] = (
                _by(part, values).cast("float64") if name in COUNTS else _by(part, values)
            ).fill_null(0)
        elif name in names:
            columns[name] = as_float(0)
    pairs = table.cross_join(layout)
    if any(cells.batches):
        pairs = table.join(layout, table.batch == _by(segment, dict(enumerate(cells.batches, 1)), 0))
    crossed = step("crossed", pairs.select(counted=is_counted(table.status), **columns))

    wanted = crossed.counted
    if len(cells.buckets) > 1:
        wanted &= crossed.bucket.notnull()
    if tallies:
        wanted |= crossed.part >= len(metrics)
    moved = (crossed.n > 0) | (crossed.changed > 0) if "changed" in columns else crossed.n > 0
    return crossed.filter(wanted, moved).select(*columns), parts


def _tallies(cells: Cells, experiment: Experiment) -> dict[Part, ir.Column]:
    table = cells.table
    counted = is_counted(table.status)
    counts = {}
    for i, metric in enumerate(experiment.recipes):
        closed = counted
        if metric.window:
            bucket = table[cells.buckets[metric.window]]
            counts[Part(metric.name, "open_window")] = when(counted & bucket.isnull(), table["size"])
            closed = counted & bucket.notnull()
        for tally in (tally for tally in USED_EVENTS if f"m{i}_{tally}" in table.columns):
            counts[Part(metric.name, tally)] = when(closed, table[f"m{i}_{tally}"])
        if not all(measure.events for measure in metric.measures):
            counts[Part(metric.name, "no_value")] = when(closed, table["size"] - table[f"m{i}_n"])
        if metric.kind == "cuped" and not metric.y.events:
            counts[Part(metric.name, "no_covariate")] = when(counted, table[f"m{i}_n"] - table[f"m{i}_x_n"])
    for name in table.columns:
        if name.startswith("tally_"):
            _, number, tally = name.split("_", 2)
            counts[Part(experiment.used_events[int(number) - 1], f"events_{tally}")] = table[name]
    return counts


def _by(
    number: ir.Column, values: Mapping[int, ir.Value], otherwise: ir.Value | int | None = None
) -> ir.Value:
    return number.cases(*values.items(), else_=otherwise) if values else otherwise
