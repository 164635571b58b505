"""An open connection: finding its tables, and running queries with errors that are safe to show."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import ibis
import ibis.expr.datatypes as dt
import ibis.expr.operations as ops
import ibis.expr.types as ir
import pyarrow as pa

from seqsql.errors import EngineError, InputError, SeqsqlError
from seqsql.sources.secrets import redacted
from seqsql.sources.user_sql import TableName
from seqsql.text import find, inert, quoted, suggestion


class Found(NamedTuple):
    name: TableName
    """As the engine spells it."""
    table: ir.Table


@dataclass
class Engine:
    backend: ibis.BaseBackend
    secrets: frozenset[str] = field(default=frozenset(), repr=False)

    @property
    def name(self) -> str:
        return self.backend.name

    def fetch(self, table: ir.Table) -> pa.Table:
        with self.errors():
            return self.backend.to_pyarrow(table)

    def errors(self) -> contextlib.AbstractContextManager[None]:
        return engine_errors(f"{self.name} failed", self.secrets)

    def table(self, name: TableName) -> ir.Table:
        found = self.find_table(name)
        if found is None:
            names = next(filter(None, map(self._tables_beside, name.spellings())), [])
            raise InputError(f"no table {quoted(name)} in the connection; {suggestion(name.name, names)}")
        return found.table

    def find_table(self, name: TableName) -> Found | None:
        """Its name may differ in case: Snowflake stores names in upper case, PostgreSQL in lower."""
        with self.errors():
            for spelling in name.spellings():
                if found := self._open(spelling):
                    return found
            for spelling in name.spellings():
                if stored := find(name.name, self._tables_beside(spelling), "table", "the connection"):
                    return self._open(spelling._replace(name=stored))
        return None

    def schema_of(self, table: ir.Table) -> ibis.Schema:
        """Ibis reports Spark's TIMESTAMP, which is an instant, as having no zone."""
        schema = table.schema()
        if self.name != "pyspark" or not any(dtype.is_timestamp() for dtype in schema.types):
            return schema
        with self.errors():
            self.backend._run_pre_execute_hooks(table)
            in_spark = dict(self.backend.raw_sql(self.backend.compile(table)).dtypes)
        instants = {name: dt.Timestamp(timezone="UTC") for name in schema if in_spark[name] == "timestamp"}
        return ibis.schema({**schema, **instants})

    def has_schema(self, name: TableName) -> bool:
        """Whether the table's schema exists in just this spelling."""
        try:
            return name.schema in self.backend.list_databases(
                **({"catalog": name.catalog} if name.catalog else {})
            )
        except Exception:  # The catalog may not exist in this spelling.
            return False

    def query(self, sql: str) -> ir.Table:
        with self.errors():
            return ops.SQLQueryResult(sql, self.backend._get_schema_using_query(sql), self.backend).to_expr()

    def _open(self, name: TableName) -> Found | None:
        try:
            table = self.backend.table(name.name, database=name.database)
        except Exception as error:
            if _is_absence(error):
                return None
            raise
        return Found(name, table) if table.columns else None

    def _tables_beside(self, name: TableName) -> list[str]:
        try:
            return self.backend.list_tables(database=name.database)
        except (
            Exception
        ):  # The schema may not exist in this spelling; the caller reports the table as absent.
            return []


def _is_absence(error: Exception) -> bool:
    said = f"{type(error).__name__} {error}".lower()
    return any(words in said for words in ("notfound", "not_found", "does not exist", "unknown_database"))


@contextlib.contextmanager
def engine_errors(what: str, secrets: frozenset[str]) -> Iterator[None]:
    """Turn a driver's exception into ours. It is not chained, since its text may hold a password."""
    try:
        yield
    except SeqsqlError:
        raise
    except Exception as error:
        if isinstance(error, RuntimeError) and "interrupted" in str(error).lower():  # DuckDB's Ctrl-C
            raise KeyboardInterrupt from None
        lines = redacted(str(error).strip() or type(error).__name__, secrets).splitlines()
        failure = EngineError(f"{what}: " + "\n".join(inert(line.strip()[:500]) for line in lines[:4]))
    else:
        return
    raise failure from None
