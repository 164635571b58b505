"""An experiment's sources as Ibis tables whose columns have generated names and checked types.

The units have arm, and where the spec names them id, time, experiment and segment_i. Events have id and time.
Measure k of the experiment reads value_k and where_k of its table.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import ibis
import ibis.expr.datatypes as dt
import ibis.expr.types as ir
import sqlglot as sg
import sqlglot.expressions as sge

from seqsql.errors import InputError
from seqsql.nodes import pick
from seqsql.sources import user_sql
from seqsql.sources.files import Reader, Role
from seqsql.spec.experiment import Experiment
from seqsql.spec.sources import Source
from seqsql.text import find, listed, quoted, resolve

Wanted = Mapping[str, tuple[str, Role]]
"""Columns by alias: the user's name for each, and what it is needed as."""


class Typed(NamedTuple):
    """A table whose columns have their types already."""

    table: ir.Table
    schema: ibis.Schema
    place: str

    @property
    def names(self) -> list[str]:
        return list(self.table.columns)


class Opener(Protocol):
    """Finds a source: in a connection, or from what the spec declares."""

    dialect: Any
    """The sqlglot dialect that the spec's SQL is written in."""

    def open(self, source: Source, key: str) -> Typed | Reader: ...

    def parse(self, reader: Reader, columns: Wanted, warnings: list[str]) -> tuple[ir.Table, dict[str, str]]:
        """A file's columns as a table, and their names in it by alias."""


@dataclass(frozen=True)
class Tables:
    units: ir.Table
    events: dict[str, ir.Table]
    id_type: dt.DataType | None
    """The type in which ids are compared; None for text made from them."""
    warnings: tuple[str, ...]


def bind(experiment: Experiment, opener: Opener) -> Tables:
    units, warnings = experiment.units, list[str]()
    named: dict[str, tuple[str | None, Role]] = {
        "experiment": (units.experiment, "label"),
        "id": (units.id, "id"),
        "arm": (units.arm, "label"),
        "time": (units.time, "time"),
        **{f"segment_{i}": (name, "label") for i, name in enumerate(experiment.segments)},
    }
    wanted = {alias: (name, role) for alias, (name, role) in named.items() if name}
    unit_table = _table(experiment, None, wanted, opener, warnings)
    events = {}
    for name in experiment.used_events:
        source = experiment.events[name]
        events[name] = _table(
            experiment, name, {"id": (source.id, "id"), "time": (source.time, "time")}, opener, warnings
        )
        if events[name].time.type().is_date() and not unit_table.time.type().is_date():
            warnings.append(
                f"Events {quoted(name)} have a date but no time, so those on the day of a unit's exposure "
                "are not counted unless it was at midnight."
            )
    id_type = (
        _id_type({"units": unit_table, **{f"events {quoted(k)}": v for k, v in events.items()}}, warnings)
        if units.id
        else None
    )
    return Tables(unit_table, events, id_type, tuple(dict.fromkeys(warnings)))


def _table(
    experiment: Experiment, events: str | None, keys: Wanted, opener: Opener, warnings: list[str]
) -> ir.Table:
    source: Source = experiment.events[events] if events else experiment.units
    key = f"events.{events}" if events else "units"
    wanted, conditions = dict(keys), {}
    if source.where:
        conditions["where"] = user_sql.condition(source.where, opener.dialect, f"{key}.where")
    for metric in experiment.recipes:
        for measure in (measure for measure in metric.measures if measure.events == events):
            k = experiment.measures.index(measure)
            if measure.column:
                wanted[f"value_{k}"] = (measure.column, "number")
            if measure.where:
                conditions[f"where_{k}"] = user_sql.condition(
                    measure.where, opener.dialect, f"metrics.{metric.name}.where"
                )

    return typed_columns(opener.open(source, key), wanted, conditions, opener, warnings)


def typed_columns(
    opened: Typed | Reader,
    wanted: Wanted,
    conditions: dict[str, sge.Expression],
    opener: Opener,
    warnings: list[str],
) -> ir.Table:
    """The wanted columns under their aliases. The condition `where` filters; others become columns."""
    names = opened.names
    wanted = {
        alias: (resolve(name, names, "column", opened.place), role) for alias, (name, role) in wanted.items()
    }
    mentioned: dict[str, tuple[sge.Column, str, Role]] = {}
    for column in (column for parsed in conditions.values() for column in user_sql.own_columns(parsed)):
        # R writes names like post.flair, which SQL reads as a table and a column.
        dotted = find(".".join(part.name for part in column.parts), names, "column", opened.place)
        if not dotted and column.table and find(column.parts[0].name, names, "column", opened.place):
            continue  # a field of a struct column
        role: Role = "label" if user_sql.is_compared_with_text(column) else "auto"
        name = dotted or resolve(column.name, names, "column", opened.place)
        mentioned[f"tested_{len(mentioned)}"] = (column, name, role)

    needed = wanted | {alias: (name, role) for alias, (_, name, role) in mentioned.items()}
    if isinstance(opened, Typed):
        table, schema = opened.table, opened.schema
        actual = {alias: name for alias, (name, _) in needed.items()}
    else:
        table, actual = opener.parse(opened, needed, warnings)
        schema = table.schema()
    for alias, (column, _, _) in mentioned.items():
        column.replace(sg.column(actual[alias], quoted=True))

    types = {alias: schema[actual[alias]].copy(nullable=True) for alias in wanted}
    for alias, (name, role) in wanted.items():
        _check_type(name, types[alias], role, opened.place, schema)
    selections: dict[str, sge.Expression] = {alias: sg.column(actual[alias], quoted=True) for alias in wanted}
    row_filter = conditions.pop("where", None)
    types |= dict.fromkeys(conditions, dt.boolean)
    return pick(table, selections | conditions, row_filter, ibis.schema(types))


def _fits(dtype: dt.DataType, role: Role) -> bool:
    if role == "number":
        return bool(dtype.is_numeric() or dtype.is_boolean())
    if role in ("time", "number_or_time"):
        return bool(dtype.is_timestamp() or dtype.is_date() or (role != "time" and dtype.is_numeric()))
    return not (
        dtype.is_nested() or dtype.is_json() or dtype.is_geospatial() or (dtype.is_binary() and role != "id")
    )


def _check_type(name: str, dtype: dt.DataType, role: Role, place: str, schema: ibis.Schema) -> None:
    if _fits(dtype, role):
        return
    needs = {
        "number": "a metric needs numbers",
        "time": "a time needs dates or timestamps",
        "number_or_time": "a bucket needs numbers, dates or timestamps",
    }
    choices = [other for other, its_type in schema.items() if _fits(its_type, role)]
    raise InputError(
        f"column {quoted(name)} in {place} holds {'text' if dtype.is_string() else dtype}, but "
        f"{needs.get(role, 'a label or an id needs plain values')}; cast it first"
        + (f", or choose from {listed(choices)}" if choices else "")
    )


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
