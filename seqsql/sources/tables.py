"""An experiment's sources as Ibis tables whose columns have generated names and checked types.

The units have arm, and where the spec names them id, time, experiment and segment_i. Events have id and time.
Value k of the experiment reads value_k and where_k of its table.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import ibis
import ibis.expr.datatypes as dt
import ibis.expr.types as ir
import sqlglot as sg

from seqsql.engines.base import Engine
from seqsql.errors import InputError
from seqsql.nodes import STEP_PREFIX, pick
from seqsql.sources import user_sql
from seqsql.sources.files import Reader, Role
from seqsql.sources.user_sql import Span, UserSql
from seqsql.spec.experiment import Experiment, resolved
from seqsql.spec.sources import Source
from seqsql.text import find, listed, quoted, resolve

_SOURCE = STEP_PREFIX + "source"

Wanted = Mapping[str, tuple[str, Role]]
"""Columns by alias: the user's name for each, and what it is needed as."""


class Typed(NamedTuple):
    """A table whose columns have their types already."""

    table: ir.Table
    schema: ibis.Schema
    place: str
    name: str = _SOURCE
    """By which a subquery in `where` can refer to it."""

    @property
    def names(self) -> list[str]:
        return list(self.table.columns)


class Opener(Protocol):
    """Finds a source: in a connection, or from what the spec declares."""

    dialect: Any
    """The sqlglot dialect that the query is written in."""
    target: type[Engine]

    def condition(self, text: str, place: str) -> UserSql:
        """In that dialect."""

    def open(self, source: Source, key: str) -> Typed | Reader: ...

    def parse(self, reader: Reader, columns: Wanted, warnings: list[str]) -> tuple[Typed, dict[str, str]]:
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
    for name in resolved(experiment).event_tables:
        source = experiment.events[name]
        events[name] = _table(
            experiment, name, {"id": (source.id, "id"), "time": (source.time, "time")}, opener, warnings
        )
        if events[name].time.type().is_date() and not unit_table.time.type().is_date():
            warnings.append(
                f"Events {quoted(name)} have a date but no time, so those on the day of a unit's exposure "
                "are not counted unless it was at midnight."
            )
    by_name = {"units": unit_table, **{f"events {quoted(name)}": table for name, table in events.items()}}
    id_type = _id_type(by_name, warnings) if units.id else None
    return Tables(unit_table, events, id_type, tuple(dict.fromkeys(warnings)))


def _table(
    experiment: Experiment, events: str | None, keys: Wanted, opener: Opener, warnings: list[str]
) -> ir.Table:
    source: Source = experiment.events[events] if events else experiment.units
    key = f"events.{events}" if events else "units"
    wanted, conditions = dict(keys), {}
    if source.where:
        conditions["where"] = opener.condition(source.where, f"{key}.where")
    plain = resolved(experiment)
    for metric in plain.metrics:
        for value in (value for value in metric.values if value.events == events):
            k = plain.values.index(value)
            if value.column:
                wanted[f"value_{k}"] = (value.column, "number")
            if value.where:
                conditions[f"where_{k}"] = opener.condition(value.where, f"metrics.{metric.name}.where")
    return typed_columns(opener.open(source, key), wanted, conditions, opener, warnings)


def typed_columns(
    opened: Typed | Reader,
    wanted: Wanted,
    conditions: dict[str, UserSql],
    opener: Opener,
    warnings: list[str],
) -> ir.Table:
    """The wanted columns under their aliases. The condition `where` filters; others become columns."""
    wanted = {
        alias: (resolve(name, opened.names, "column", opened.place), role)
        for alias, (name, role) in wanted.items()
    }
    mentions = [(key, *found) for key, sql in conditions.items() for found in _mentioned(sql, opened, opener)]
    needed = wanted | {f"tested_{i}": (name, role) for i, (_, _, name, role) in enumerate(mentions)}
    if isinstance(opened, Typed):
        typed, actual = opened, {alias: name for alias, (name, _) in needed.items()}
    else:
        typed, actual = opener.parse(opened, needed, warnings)
    source = typed.name if typed.name.isidentifier() else _SOURCE

    def column(alias: str) -> str:
        # On BigQuery, a table's name by itself is the whole row.
        table = source if actual[alias].lower() == source.lower() else None
        return sg.column(actual[alias], table, quoted=True).sql(opener.dialect)

    types = {alias: typed.schema[actual[alias]].copy(nullable=True) for alias in wanted}
    for alias, (name, role) in wanted.items():
        _check_type(name, types[alias], role, opened.place, typed.schema)
    selections = {alias: column(alias) for alias in wanted}
    for key, sql in conditions.items():
        edits = {span: column(f"tested_{i}") for i, (its, span, _, _) in enumerate(mentions) if its == key}
        selections[key], types[key] = f"({sql.edited(edits)})", dt.boolean
    row_filter = selections.pop("where", None)

    prefix = STEP_PREFIX if opener.target.sql.ALIASES_HIDE_COLUMNS else ""
    schema = ibis.schema({prefix + alias: types[alias] for alias in selections})
    table = pick(typed.table, source, {prefix + k: v for k, v in selections.items()}, row_filter, schema)
    return table.rename({alias: prefix + alias for alias in selections}) if prefix else table


def _mentioned(sql: UserSql, opened: Typed | Reader, opener: Opener) -> Iterator[tuple[Span, str, Role]]:
    """Where a condition names a column, that column, and how a file's must be read for it."""
    names, own_name = opened.names, getattr(opened, "name", None)
    for column, span in sql.own_columns():
        # R writes names like post.flair, which SQL reads as a table and a column.
        dotted = column.table and find(".".join(p.name for p in column.parts), names, "column", opened.place)
        qualifiers = (find(part.name, names, "column", opened.place) for part in column.parts[:-1][:2])
        if not dotted and any(qualifiers) and not (len(column.parts) == 2 and column.table == own_name):
            continue  # a field of a struct column
        stored = column.name if column.this.quoted else opener.target.fold(column.name)
        name = dotted or (stored if stored in names else resolve(column.name, names, "column", opened.place))
        yield span, name, "label" if user_sql.is_compared_with_text(column) else "auto"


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
