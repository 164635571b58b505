"""Where the rows are: the units or exposures, and the event tables."""

import os
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, WithJsonSchema, model_validator

from seqsql.spec.base import Record, refuse
from seqsql.spec.values import Completeness, Name, Zone


class FileOptions(Record):
    encoding: str | None = None
    """Of a text file that does not mark its own, such as cp1252."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers written as text."""
    date_format: str | None = None
    """How times are written as text, in strptime codes: %d/%m/%Y."""
    sheet: Name | None = None
    """The sheet of an xlsx file."""


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class Source(FileOptions):
    table: Annotated[Any, WithJsonSchema({"type": "string"})] = None
    """Of the connection: name, schema.name or catalog.schema.name. From Python, also a table object."""
    file: Annotated[str, BeforeValidator(_path)] | None = None
    """A file or glob, relative to the spec."""
    sql: str | None = None
    """One SELECT, in the connection's dialect."""
    where: str | None = None
    """A SQL condition that rows must meet."""
    derive: dict[Name, str] | None = None
    """New columns, as SQL expressions. Each may use those before it."""
    partition: Name | None = None
    """A column to prune on besides the time: a date, a time, or yyyymmdd as text or a number."""
    timezone: Zone | None = None
    """The zone of this source's times that have none; by default the spec's."""
    columns: dict[Name, str] | None = None
    """Column names and types, which let `compile` and `dbt` work without a connection."""

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if sum(origin is not None for origin in (self.table, self.file, self.sql)) != 1:
            refuse("needs exactly one of table, file and sql")
        for key in ("partition", "timezone"):
            if getattr(self, key) and not getattr(self, "time", None):
                refuse("needs a time column beside it", key)
        return self


class Units(Source):
    """One row per unit, or an exposure log."""

    arm: Name
    """The column of the arm."""
    id: Name | None = None
    """The column that identifies a unit. Without it, each row is a unit."""
    time: Name | None = None
    """The column of the exposure time. Without it, the result has no history."""
    experiment: Name | None = None
    """The column of the experiment's name, to analyze every experiment of the table."""


class Events(Source):
    """Any number of rows per unit."""

    id: Name
    """The column that identifies the unit."""
    time: Name
    """The column of the event's time."""
    complete_until: Completeness | None = None
    """How far the table is loaded: a time, a lag such as 2d, or last_event. No window closes later."""


def origin(data: Any, connection: Any) -> dict[str, Any]:
    """The key for what a user passed as their table: text is a file, or with a connection a table."""
    if isinstance(data, os.PathLike) or (isinstance(data, str) and connection is None):
        return {"file": data}
    return {"table": data}
