"""An experiment's sources as Ibis tables whose columns have generated names and checked types.

The units have arm, and where the spec names them id, time, experiment and segment_i. Events have id and time.
Value k of the experiment reads value_k and where_k of its table.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import ibis.expr.datatypes as dt
import ibis.expr.types as ir

from seqsql.engines.base import Storage
from seqsql.errors import InputError
from seqsql.sources import partitions, user_sql
from seqsql.sources.columns import Columns, Opener, Wanted
from seqsql.sources.files import Role
from seqsql.sources.partitions import Period
from seqsql.spec.experiment import Experiment, resolved
from seqsql.spec.sources import Source
from seqsql.text import inert, quoted


@dataclass(frozen=True)
class Tables:
    units: ir.Table
    events: dict[str, ir.Table]
    id_type: dt.DataType | None
    """The type in which ids are compared; None for text made from them."""
    warnings: tuple[str, ...]


def bind(experiment: Experiment, opener: Opener, periods: Mapping[str | None, Period]) -> Tables:
    """`periods` are by event table, and under None that of the units."""
    units, warnings = experiment.units, list[str]()
    named: dict[str, tuple[str | None, Role]] = {
        "experiment": (units.experiment, "label"),
        "id": (units.id, "id"),
        "arm": (units.arm, "label"),
        "time": (units.time, "time"),
        **{f"segment_{i}": (name, "label") for i, name in enumerate(experiment.segments)},
    }
    wanted = {alias: (name, role) for alias, (name, role) in named.items() if name}
    unit_table = _table(experiment, None, wanted, opener, periods[None], warnings)
    events = {}
    for name in resolved(experiment).event_tables:
        source = experiment.events[name]
        keys: Wanted = {"id": (source.id, "id"), "time": (source.time, "time")}
        events[name] = _table(experiment, name, keys, opener, periods[name], warnings)
        if events[name].time.type().is_date() and not unit_table.time.type().is_date():
            warnings.append(
                f"Events {quoted(name)} have a date but no time, so those on the day of a unit's exposure "
                "are not counted unless it was at midnight."
            )
        warnings += _mixed_zones(experiment, name, unit_table, events[name])
    by_name = {"units": unit_table, **{f"events {quoted(name)}": table for name, table in events.items()}}
    id_type = _id_type(by_name, warnings) if units.id else None
    return Tables(unit_table, events, id_type, tuple(dict.fromkeys(warnings)))


def _mixed_zones(experiment: Experiment, name: str, units: ir.Table, events: ir.Table) -> list[str]:
    """Times without a zone are very often UTC. If so, they are hours off against those that have one."""
    sources = {"units": (experiment.units, units), f"events.{inert(name)}": (experiment.events[name], events)}
    unstated = {
        key: table.time.type()
        for key, (source, table) in sources.items()
        if not source.timezone and not getattr(table.time.type(), "timezone", None)
    }
    if experiment.timezone == "UTC" or len(unstated) != 1 or next(iter(unstated.values())).is_date():
        return []
    (key,) = unstated
    return [
        f"The times of {key} have no zone, and were read as {experiment.timezone} time, beside times that "
        f"have one. If they are UTC, events are hours off and these results are wrong. Say which with "
        f"{key}.timezone."
    ]


def _table(
    experiment: Experiment,
    events: str | None,
    keys: Wanted,
    opener: Opener,
    period: Period,
    warnings: list[str],
) -> ir.Table:
    source: Source = experiment.events[events] if events else experiment.units
    key = f"events.{events}" if events else "units"
    wanted, conditions = dict(keys), {}
    if source.where:
        conditions["where"] = opener.sql(user_sql.condition, source.where, f"{key}.where")
    plain = resolved(experiment)
    for metric in plain.metrics:
        for value in (value for value in metric.values if value.events == events):
            k = plain.values.index(value)
            if value.column:
                wanted[f"value_{k}"] = (value.column, "number")
            if value.where:
                conditions[f"where_{k}"] = opener.sql(
                    user_sql.condition, value.where, f"metrics.{metric.name}.where"
                )

    columns = Columns(source, key, opener)
    storage = getattr(columns.opened, "storage", Storage())
    time, name = wanted.get("time", ("",))[0], source.partition or storage.partition or ""
    if any(sql.has_window for sql in conditions.values()):
        name = ""
    is_other = bool(time and name) and name.lower() != time.lower()
    partition: Wanted = {"partition": (name, "auto")} if is_other else {}
    columns.prepare(wanted | dict(partition), conditions, warnings)
    types, filters = columns.types(wanted | dict(partition)), []
    if partition:
        partitions.check_partition(name, types["partition"], key)
        text = columns.text(name, "auto")
        if condition := partitions.pruning(text, types["partition"], period, experiment.lookback):
            filters.append(condition)
            warnings += (
                [] if source.partition else partitions.assumption(storage, period, columns.opened.place, key)
            )
    is_filtered = any(
        sql.mentions(storage.pruned_by) for alias, sql in conditions.items() if alias == "where"
    )
    if not is_filtered and not (period.start and {time.lower(), name.lower()} & storage.pruned_by):
        warnings += partitions.whole_scan(storage, period, columns.opened.place)
    return columns.selected(wanted, conditions, types, *filters)


def _id_type(tables: Mapping[str, ir.Table], warnings: list[str]) -> dt.DataType | None:
    types = {name: table.id.type() for name, table in tables.items()}
    distinct = set(types.values())
    if all(dtype.is_string() for dtype in distinct):
        return None
    if len(distinct) == 1 and not any(dtype.is_floating() or dtype.is_boolean() for dtype in distinct):
        return distinct.pop()
    if all(dtype.is_integer() and not dtype.is_uint64() for dtype in distinct):
        return dt.int64
    said = ", ".join(f"{dtype} in {name}" for name, dtype in types.items())
    if any(dtype.is_binary() or dtype.is_temporal() for dtype in distinct):
        raise InputError(f"the id columns have types that cannot be compared ({said}); cast them to one type")
    if any(dtype.is_string() for dtype in distinct):
        warnings.append(
            f"The id columns differ in type ({said}). They were compared as text, where 007 is not 7."
        )
    if any(dtype.is_floating() for dtype in distinct):
        warnings.append(f"Ids are floating-point numbers ({said}), which cannot tell very long ids apart.")
    return None
