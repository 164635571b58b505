"""From the rows of the units table to one row per unit: its first exposure."""

import enum

import ibis
import ibis.expr.types as ir

from seqsql.engines.dialect import Dialect
from seqsql.nodes import step
from seqsql.query.columns import arm_label, capped, identifier, label, number
from seqsql.query.times import Timeline
from seqsql.sources.tables import Tables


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


def units(tables: Tables, timeline: Timeline, *, for_python: bool) -> ir.Table:
    """Columns: status, arm, segment_i, and value_k for column measures; experiment and time if there are any.

    With an id there are also id and size (1 for a unit, or a number of rows left out), and labels are
    text. Without one they are as in the table, since it is far cheaper to convert them after grouping.
    """
    experiment, dialect = timeline.experiment, timeline.dialect
    source, timed = tables.units, experiment.units.time is not None
    if timed:
        # Only a unit's first row counts, so with ids an incremental run must still see all rows.
        since = None if experiment.units.id else timeline.since
        start = experiment.start and experiment.instant(experiment.start)
        end = experiment.end and experiment.instant(experiment.end)
        source = timeline.restrict(source, max(filter(None, (start, since)), default=None), end)

    columns = {name: source[name] for name in label_columns(source)}
    reasons = []
    if experiment.units.id:
        columns = {name: label(column, dialect) for name, column in columns.items()}
        columns["arm"] = arm_label(source.arm, dialect, experiment)
        columns["id"] = identifier(source.id, tables.id_type, dialect)
        reasons = [(columns["arm"].isnull(), Status.NO_ARM), (columns["id"].isnull(), Status.NO_ID)]
    if timed:
        columns["time"] = dialect.timestamp(source.time)
        reasons.append((source.time.isnull(), Status.NO_TIME))
        if not timeline.as_of:
            reasons.append((~timeline.is_past(columns["time"]), Status.FUTURE))
    for k, measure in enumerate(experiment.measures):
        if not measure.events:
            value = number(source[f"value_{k}"], null_is_zero=measure.null_is_zero)
            columns[f"value_{k}"] = capped(value, measure.cap)
    rows = step("rows", source.select(status=status_of(reasons, Status.COUNTED.value), **columns))
    if not experiment.units.id:
        return rows
    return _first_exposures(rows, dialect, ties_apart=for_python and dialect.KEEPS_STEPS)


def label_columns(table: ir.Table) -> list[str]:
    return [name for name in table.columns if name in ("experiment", "arm") or name.startswith("segment_")]


def status_of(reasons: list[tuple[ir.Column, Status]], otherwise: ir.Column | int) -> ir.Value:
    if not reasons:
        return ibis.literal(otherwise) if isinstance(otherwise, int) else otherwise
    return ibis.cases(*((condition, status.value) for condition, status in reasons), else_=otherwise)


def _first_exposures(rows: ir.Table, dialect: Dialect, *, ties_apart: bool) -> ir.Table:
    """Rows that tie for a unit's first instant give each column's smallest value, whatever their order."""
    keys = [name for name in ("experiment", "id", "status") if name in rows.columns]
    attributes = [name for name in rows.columns if name not in (*keys, "time")]
    if "time" in rows.columns:
        grouped = _earliest(rows, keys, attributes, dialect, ties_apart=ties_apart)
    else:
        grouped = rows.aggregate(by=keys, size=rows.count(), **_extremes(rows, attributes))
    grouped = step("first_rows", grouped)

    flags = [(grouped.several_arms, Status.SEVERAL_ARMS)] if "time" in rows.columns else []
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


def _earliest(
    rows: ir.Table, keys: list[str], attributes: list[str], dialect: Dialect, *, ties_apart: bool
) -> ir.Table:
    """`ties_apart` groups only the few rows that tie, which is faster but refers to the rows twice."""
    # Without an order, DuckDB turns a window into a self-join, and scans the table twice.
    unit = ibis.window(group_by=keys, order_by="time", preceding=None, following=None)
    arm = dialect.comparable(rows.arm)
    facts = {"size": rows.count().over(unit), "several_arms": arm.min().over(unit) != arm.max().over(unit)}
    marks = {"first_time": rows.time.min().over(unit)}
    if ties_apart:
        marks["ties"] = rows.count().over(ibis.window(group_by=keys, order_by="time", range=(None, 0)))
    rows = step("ordered", rows.mutate(**facts, **marks))
    first = rows.filter((rows.time == rows.first_time) | rows.first_time.isnull())
    by = [*keys, "time", *facts]
    if not ties_apart:
        return first.aggregate(by=by, **_extremes(first, attributes))
    first = step("earliest", first)
    alone, tied = first.filter(first.ties == 1), first.filter(first.ties > 1)
    as_extremes = {alias: alone[name] for name in attributes for alias in (name, f"{name}_last")}
    return alone.select(*by, **as_extremes).union(tied.aggregate(by=by, **_extremes(tied, attributes)))


def _extremes(rows: ir.Table, names: list[str]) -> dict[str, ir.Scalar]:
    return {
        alias: extreme
        for name in names
        for alias, extreme in ((name, rows[name].min()), (f"{name}_last", rows[name].max()))
    }
