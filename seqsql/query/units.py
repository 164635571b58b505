"""From the rows of the units table to one row per unit: its first exposure."""

import enum

import ibis
import ibis.expr.types as ir

from seqsql.nodes import step, when
from seqsql.query.times import Timeline
from seqsql.sources.conversions import arm_label, capped, identifier, label, number
from seqsql.sources.tables import Tables
from seqsql.spec.resolved import Rules


class Status(enum.IntEnum):
    """What became of a unit or a row. It starts at 1 because ClickHouse fills unmatched rows with 0."""

    COUNTED = 1
    SEVERAL_ARMS = 2
    FIRST_ROWS_DIFFER = 3
    SEVERAL_ARMS_AND_FIRST_ROWS_DIFFER = 4
    # Left out:
    NO_ARM = 5
    NO_ID = 6
    NO_TIME = 7
    NO_EXPERIMENT = 8
    FUTURE = 9
    TIED_ARMS = 10
    UNLISTED_ARM = 11


UNIT_TALLIES = tuple(status.name.lower() for status in Status if status < Status.NO_ARM)
"""The names under which the units that count are tallied."""


def is_counted(status: ir.Column) -> ir.Column:
    return status.between(Status.COUNTED.value, Status.NO_ARM - 1)


def units(tables: Tables, timeline: Timeline) -> ir.Table:
    """Columns: status, arm, segment_i, and value_k for column values; experiment and time if there are any.

    With an id there are also id and size (1 for a unit, or a number of rows left out), and labels are
    text. Without one they are as in the table, since it is far cheaper to convert them after grouping.
    """
    experiment, dialect = timeline.experiment, timeline.dialect
    source, timed = tables.units, experiment.units.time is not None
    source = timeline.restrict(source, None) if timed else source

    columns = {name: source[name] for name in label_columns(source)}
    reasons = []
    if experiment.units.id:
        columns = {name: label(column, dialect) for name, column in columns.items()}
        columns["arm"] = arm_label(source.arm, dialect, experiment.rules)
        columns["id"] = identifier(source.id, tables.id_type, dialect)
        reasons = [(columns["arm"].isnull(), Status.NO_ARM), (columns["id"].isnull(), Status.NO_ID)]
    if timed:
        columns["time"] = timeline.time_of(source, None)
        reasons.append((source.time.isnull(), Status.NO_TIME))
        if not timeline.as_of:
            reasons.append((~timeline.is_past(columns["time"]), Status.FUTURE))
    for k, value in enumerate(experiment.values):
        if not value.events:
            columns[f"value_{k}"] = capped(
                number(source[f"value_{k}"], null_is_zero=value.null_is_zero), value.cap
            )
    rows = step("rows", source.select(status=status_of(reasons, Status.COUNTED.value), **columns))
    if not experiment.units.id:
        return rows
    return _first_exposures(rows)


def is_planned(arm: ir.Column, stratum: ir.Column | None, rules: Rules) -> ir.Column:
    if not rules.phases:
        return arm.isin(list(rules.arms or ()))
    return ibis.or_(*((stratum == i) & arm.isin(list(split)) for i, split in enumerate(rules.phases)))


def label_columns(table: ir.Table) -> list[str]:
    return [name for name in table.columns if name in ("experiment", "arm") or name.startswith("segment_")]


def status_of(reasons: list[tuple[ir.Column, Status]], otherwise: ir.Column | int) -> ir.Value:
    if not reasons:
        return ibis.literal(otherwise) if isinstance(otherwise, int) else otherwise
    return ibis.cases(*((condition, status.value) for condition, status in reasons), else_=otherwise)


def _first_exposures(rows: ir.Table) -> ir.Table:
    """Rows that tie for a unit's first instant give each column's smallest value, whatever their order."""
    keys = [name for name in ("experiment", "id", "status") if name in rows.columns]
    attributes, timed = [name for name in rows.columns if name not in (*keys, "time")], "time" in rows.columns
    # Rows without an id may be most of the table. They are added up here, and meet in no window or join.
    by = {name: rows[name] for name in keys} | ({"time": when(rows.id.notnull(), rows.time)} if timed else {})
    extremes = {name: rows[name].min() for name in attributes}
    extremes |= {f"{name}_last": rows[name].max() for name in attributes}
    grouped = step("instants", rows.group_by(**by).aggregate(size=rows.count(), **extremes))
    if timed:
        # A window over all of a unit's rows would make DuckDB scan the table twice.
        from_here = ibis.window(group_by=keys, order_by="time", rows=(0, None))
        later = grouped.mutate(
            position=ibis.row_number().over(group_by=keys, order_by="time"),
            size=grouped["size"].sum().over(from_here).cast("int64"),
            several_arms=grouped.arm.min().over(from_here) != grouped.arm_last.max().over(from_here),
        )
        later = step("first_rows", later)
        grouped = later.filter(later.position == 0)

    flags = [(grouped.several_arms, Status.SEVERAL_ARMS)] if timed else []
    others = [grouped[name] != grouped[f"{name}_last"] for name in attributes if name != "arm"]
    if others:
        differ = ibis.or_(*others)
        both = [(differ & several, Status.SEVERAL_ARMS_AND_FIRST_ROWS_DIFFER) for several, _ in flags]
        flags = [*both, *flags, (differ, Status.FIRST_ROWS_DIFFER)]
    is_unit = grouped.status == Status.COUNTED.value
    status = status_of([(grouped.arm != grouped.arm_last, Status.TIED_ARMS), *flags], Status.COUNTED.value)
    return step(
        "units",
        grouped.select(
            *(name for name in rows.columns if name != "status"),
            status=ibis.ifelse(is_unit, status, grouped.status),
            size=ibis.ifelse(is_unit, 1, grouped["size"]),
        ),
    )
