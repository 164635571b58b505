"""A table that seqsql writes to: checked before the query is paid for, and then written."""

from collections.abc import Collection

import ibis.expr.types as ir
import pyarrow as pa

from seqsql.errors import InputError
from seqsql.output.warehouse.statements import Replacement
from seqsql.output.warehouse.writers import WRITERS
from seqsql.sources.engine import Engine
from seqsql.sources.user_sql import TableName
from seqsql.text import listed, quoted


class Destination:
    def __init__(self, engine: Engine, name: TableName, columns: Collection[str], what: str) -> None:
        """Refuses an existing table that has other columns; `what` says what it should have been."""
        if engine.name not in WRITERS:
            raise InputError(f"seqsql cannot write to {engine.name}; save the rows with --output instead")
        self.engine = engine
        found = engine.find_table(name)
        self.existing: ir.Table | None = None
        if found is None:
            # A new table is named as it would be without quotes, so that it can be queried without them.
            case = {"snowflake": str.upper, "postgres": str.lower}.get(engine.name, str)
            self.name = name._replace(name=case(name.name)) if engine.has_schema(name) else name.cased(case)
            self._stored = {column: case(column) for column in columns}
            return
        self.name = found.name
        self._stored = {column.lower(): column for column in found.table.columns}
        if differing := set(columns) ^ set(self._stored):
            lacking = [column for column in columns if column in differing]
            detail = (
                f"it lacks the columns {listed(lacking, 3)}"
                if lacking
                else f"it has the columns {listed(sorted(differing), 3)} too"
            )
            raise InputError(f"table {quoted(self.name)} is not {what}: {detail}. Nothing was written")
        self.existing = found.table.rename(self._stored)

    def replace(self, rows: pa.Table, experiments: list[str]) -> None:
        rows = rows.rename_columns([self._stored[name] for name in rows.column_names])
        change = Replacement(self.engine.backend, self.name, self.existing is not None, rows, experiments)
        with self.engine.errors():
            WRITERS[self.engine.name](change)
