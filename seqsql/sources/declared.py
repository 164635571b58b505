"""An experiment's sources for SQL that runs elsewhere: only their names and column types matter."""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ibis
import ibis.expr.operations as ops
import ibis.expr.types as ir
import sqlglot.expressions as sge
from ibis.backends.sql import compilers

from seqsql.errors import InputError
from seqsql.sources import user_sql
from seqsql.sources.column_types import compiler_of, declared_type
from seqsql.sources.connect import backend_name, backend_of, connect, connect_for
from seqsql.sources.files import Reader
from seqsql.sources.live import LiveOpener
from seqsql.sources.secrets import expanded
from seqsql.sources.tables import Typed, Wanted
from seqsql.sources.user_sql import TableName
from seqsql.spec.experiment import Experiment
from seqsql.spec.sources import Source
from seqsql.text import quoted

Rename = Callable[[TableName], TableName]


def home_of(experiment: Experiment, connection: Any = None) -> str | None:
    """The engine that the spec was written for, if it says."""
    if connection is None:
        connection = backend_of(experiment.sources) or experiment.connection
    if connection is None:
        return "duckdb" if any(source.file for source in experiment.sources) else None
    if not isinstance(connection, str | Path):
        return str(getattr(connection, "name", "duckdb"))
    name = backend_name(str(connection))
    with contextlib.suppress(InputError):  # A variable that is not set: the SQL needs no credentials.
        name = backend_name(expanded(name if "://" in str(connection) else str(connection)))
    return name if hasattr(compilers, name) else None


class DeclaredOpener(contextlib.ExitStack):
    """Connects only for a source that does not declare its `columns`, and only to read their types."""

    def __init__(
        self, experiment: Experiment, target: str, connection: Any, rename: Rename | None = None
    ) -> None:
        super().__init__()
        self.experiment, self.target, self.connection, self.rename = experiment, target, connection, rename
        self.home = home_of(experiment, connection) or target
        self.dialect = compiler_of(self.home).dialect
        self._live: dict[bool, LiveOpener] = {}
        self._file_tables: dict[int, TableName] = {}

    def open(self, source: Source, key: str) -> Typed | Reader:
        if source.table is not None and not isinstance(source.table, str):
            if not isinstance(source.table, ir.Table) or source.table.op().find(ops.InMemoryTable):
                raise InputError(f"{key}.table is in memory, where SQL that runs elsewhere cannot reach it")
            if self.rename:
                raise InputError(f"{key}.table should be a name")
            if not source.table._find_backends()[0]:
                return Typed(source.table, source.table.schema(), "the table")
            return self._opener(for_files=False).open(source, key)
        if source.file and not self._reads_files:
            self._check_stands_for_a_table(source, key)
        if source.file and (self._reads_files or not source.columns):
            reader = self._opener(for_files=True).read(source.file, source)
            self._file_tables[id(reader)] = _table_name(source)
            return reader

        exact = not source.columns and self.home == self.target
        schema, place = self._types(source, key)
        if source.sql:
            query = self._renamed(user_sql.select(source.sql, self.dialect, f"{key}.sql"))
            sql = query.sql(compiler_of(self.target).dialect)
            table = ops.SQLQueryResult(sql, schema if exact else self._folded(schema), None).to_expr()
        else:
            name = _table_name(source)
            if exact and (stored := self._opener(for_files=False).engine.find_table(name)):
                name = stored.name
            table = self._table(name, schema, exact=exact)
        return Typed(table, table.schema(), place)

    def _check_stands_for_a_table(self, source: Source, key: str) -> None:
        name = _table_name(source).name
        files = {
            s.file for s in self.experiment.sources if s.file and _table_name(s).name.lower() == name.lower()
        }
        if len(files) > 1 or not name or re.search(r"[*?\[$]", name):
            raise InputError(
                f"{key}.file: here a file stands for the table of its name, and {quoted(name)} does not name "
                "just this one; use table"
            )

    def _types(self, source: Source, key: str) -> tuple[ibis.Schema, str]:
        """The source's column types, and where they come from."""
        if source.columns:
            # Where the spec names its engine, `timestamp` means what it does there.
            home, place = home_of(self.experiment, self.connection), f"{key}.columns"
            types = {
                name: declared_type(text, home, f"{place}.{name}") for name, text in source.columns.items()
            }
            return ibis.schema(types), place
        if self.connection is None and not self.experiment.connection:
            raise InputError(
                f"{key}: the column types are unknown; give the spec a connection, or list them under columns"
            )
        found = self._opener(for_files=False).open(source, key)
        assert isinstance(found, Typed)
        return found.schema, found.place

    def parse(self, reader: Reader, columns: Wanted, warnings: list[str]) -> tuple[ir.Table, dict[str, str]]:
        live = self._opener(for_files=True)
        with live.engine.errors():
            selection = reader.select(columns)
        warnings += selection.warnings
        if self._reads_files:
            if not selection.portable:
                raise InputError(
                    f"DuckDB cannot read {reader.place} by itself; save it as UTF-8 CSV or as Parquet"
                )
            return ops.SQLQueryResult(selection.sql, selection.schema, None).to_expr(), {
                k: k for k in columns
            }
        # A column that is read both as text and as something else is not text in a table.
        types = {name: selection.schema[alias] for alias, (name, _) in columns.items()}
        types |= {
            name: selection.schema[k]
            for k, (name, _) in columns.items()
            if not selection.schema[k].is_string()
        }
        table = self._table(self._file_tables[id(reader)], ibis.schema(types))
        return table, {alias: self._fold(name) for alias, (name, _) in columns.items()}

    def _renamed(self, query: sge.Expression) -> sge.Expression:
        """Users' SQL, with its tables renamed."""
        steps = {cte.alias.lower() for cte in query.find_all(sge.CTE)}
        for table in list(query.find_all(sge.Table)) if self.rename else ():
            if isinstance(table.this, sge.Identifier) and (table.db or table.name.lower() not in steps):
                assert self.rename
                name = self.rename(TableName(table.name, table.db or None, table.catalog or None))
                alias = table.args.get("alias") or sge.TableAlias(this=table.this)
                table.replace(sge.Table(this=sge.to_identifier(name.name, quoted=True), alias=alias))
        return query

    @property
    def _reads_files(self) -> bool:
        return self.target == "duckdb" and not self.rename

    def _opener(self, *, for_files: bool) -> LiveOpener:
        if for_files not in self._live:
            engine = self.enter_context(
                connect(None) if for_files else connect_for(self.experiment, self.connection)
            )
            # Thorough, since the query cannot be tried again with other formats where it runs.
            opener = LiveOpener(engine, self.experiment._folder, self.experiment.timezone, thorough=True)
            self.enter_context(opener.cleanup)
            self._live[for_files] = opener
        return self._live[for_files]

    def _table(self, name: TableName, schema: ibis.Schema, *, exact: bool = False) -> ir.Table:
        name = self.rename(name) if self.rename else name if exact else name.cased(self._fold)
        schema = schema if exact else self._folded(schema)
        return ibis.table(schema, name=name.name, catalog=name.catalog, database=name.schema)

    def _fold(self, name: str) -> str:
        """Snowflake stores a plain lower-case name in upper case."""
        plain = name.isascii() and name.isidentifier() and name.islower()
        return name.upper() if self.target == "snowflake" and plain else name

    def _folded(self, schema: ibis.Schema) -> ibis.Schema:
        return ibis.schema({self._fold(name): dtype for name, dtype in schema.items()})


def _table_name(source: Source) -> TableName:
    """Outside DuckDB, a file stands for a table of the same name."""
    return (
        TableName(Path(source.file).name.partition(".")[0]) if source.file else TableName.parse(source.table)
    )
