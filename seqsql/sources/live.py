"""Open an experiment's sources in a live connection."""

import contextlib
import glob
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import ibis.expr.operations as ops
import ibis.expr.types as ir

from seqsql.errors import EngineError, InputError
from seqsql.sources import user_sql
from seqsql.sources.engine import Engine
from seqsql.sources.files import Reader, ReadOptions, open_file, open_frame
from seqsql.sources.secrets import expanded
from seqsql.sources.tables import Typed, Wanted
from seqsql.spec.sources import FileOptions, Source
from seqsql.text import quoted

T = TypeVar("T")


class LiveOpener:
    def __init__(self, engine: Engine, folder: Path, timezone: str, *, thorough: bool = False) -> None:
        self.engine, self.folder, self.timezone, self.thorough = engine, folder, timezone, thorough
        self.dialect = engine.backend.dialect
        self.parsed_text = False
        self.cleanup = contextlib.ExitStack()

    def open(self, source: Source, key: str) -> Typed | Reader:
        if source.sql:
            query = user_sql.select(source.sql, self.dialect, f"{key}.sql")
            table, place = self.engine.query(query.sql(self.dialect)), f"the result of {key}.sql"
        elif isinstance(source.table, str):
            name = user_sql.TableName.parse(source.table)
            table, place = self.engine.table(name), f"table {quoted(name)}"
        elif isinstance(source.table, ir.Table) and not is_in_process(source.table):
            table, place = source.table, "the table"
        else:
            return self.read(source.file or source.table, source)
        return Typed(table, self.engine.schema_of(table), place)

    def read(self, data: Any, options: FileOptions) -> Reader:
        """A file, or a table in this process."""
        if self.engine.name != "duckdb":
            raise InputError(
                f"files and data frames are read with DuckDB, and cannot be used with {self.engine.name}"
            )
        self.parsed_text = True
        con = self.engine.backend.con
        reading = ReadOptions(
            options.encoding, options.decimal, options.date_format, options.sheet, self.timezone
        )
        with self.engine.errors():
            if isinstance(data, str | os.PathLike):
                scratch = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="seqsql-")))
                return open_file(
                    con, self._located(os.fspath(data)), reading, scratch, thorough=self.thorough
                )
            return open_frame(
                con,
                data.to_pyarrow() if isinstance(data, ir.Table) else data,
                reading,
                thorough=self.thorough,
            )

    def parse(self, reader: Reader, columns: Wanted, warnings: list[str]) -> tuple[ir.Table, dict[str, str]]:
        with self.engine.errors():
            selection = reader.select(columns)
        warnings += selection.warnings
        table = ops.SQLQueryResult(selection.sql, selection.schema, self.engine.backend).to_expr()
        return table, {alias: alias for alias in columns}

    def _located(self, written: str) -> str:
        path = expanded_path(written, self.folder)
        if "://" in path or os.path.isabs(path) or self.folder.absolute() == Path.cwd():
            return path
        folder = self.folder
        with contextlib.suppress(ValueError):
            folder = folder.relative_to(Path.cwd())
        # In a glob, the folder's own name must not be read as a pattern.
        return os.path.join(str(folder) if (folder / path).exists() else glob.escape(str(folder)), path)


def expanded_path(written: str, folder: Path) -> str:
    """With ${VARIABLES} and ~ filled in, unless a file has just that name. Still relative to `folder`."""
    return written if os.path.exists(folder / written) else os.path.expanduser(expanded(written))


def is_in_process(table: ir.Table) -> bool:
    return any(backend.name == "polars" for backend in table._find_backends()[0])


def with_sources(engine: Engine, folder: Path, timezone: str, work: Callable[[LiveOpener], T]) -> T:
    """Do `work`, first trusting a sample of each file. If a cell then does not fit, read files thoroughly."""
    opener = LiveOpener(engine, folder, timezone)
    try:
        with opener.cleanup:
            return work(opener)
    except EngineError:
        if not opener.parsed_text:
            raise
    opener = LiveOpener(engine, folder, timezone, thorough=True)
    with opener.cleanup:
        return work(opener)
