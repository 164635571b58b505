"""Clean CSV and Parquet files, and frames."""

import glob
import uuid
from collections.abc import Mapping
from pathlib import Path

import duckdb
import ibis
import pandas as pd
import pyarrow as pa
from ibis.backends.sql.datatypes import DuckDBType

from seqsql.errors import InputError
from seqsql.sources.files.options import ReadOptions, Role, Selection


class Reader:
    def __init__(self, con: duckdb.DuckDBPyConnection, place: str, source: str, portable: bool) -> None:
        self._con, self.place, self._source, self._portable = con, place, source, portable
        self._types = {row[0]: row[1] for row in con.execute(f"DESCRIBE FROM {source}").fetchall()}
        self.names = list(self._types)

    def select(self, columns: Mapping[str, tuple[str, Role]]) -> Selection:
        items = [f'{self._read(name, role)} AS "{alias}"' for alias, (name, role) in columns.items()]
        sql = f"SELECT {', '.join(items)} FROM {self._source}"
        rows = self._con.execute(f"DESCRIBE {sql}").fetchall()
        schema = ibis.schema({row[0]: DuckDBType.from_string(row[1]) for row in rows})
        return Selection(sql, schema, (), self._portable)

    def _read(self, name: str, role: Role) -> str:
        column = '"' + name.replace('"', '""') + '"'
        if self._types[name] != "VARCHAR" and not self._types[name].startswith("ENUM"):
            return column
        text = f"NULLIF(TRIM(CAST({column} AS VARCHAR)), '')"
        if role in ("label", "id"):
            return text
        kinds = {"number": ["DOUBLE"], "time": ["TIMESTAMP"]}.get(role, ["DOUBLE", "TIMESTAMP"])
        for kind in kinds:
            misfits = (
                f"SELECT 1 FROM {self._source} WHERE {text} NOTNULL AND TRY_CAST({text} AS {kind}) ISNULL"
            )
            if not self._con.execute(f"{misfits} LIMIT 1").fetchall():
                return f"CAST({text} AS {kind})"
        if role == "auto":
            return text
        raise InputError(f"column {column} in {self.place} does not hold {role}s")


def open_file(
    con: duckdb.DuckDBPyConnection, path: str, options: ReadOptions, scratch: Path, *, thorough: bool
) -> Reader:
    if not glob.glob(path):
        raise InputError(f"no file {path}")
    literal = "'" + path.replace("'", "''") + "'"
    if path.endswith(".parquet"):
        return Reader(con, path, f"read_parquet({literal})", True)
    return Reader(con, path, f"read_csv({literal}, all_varchar = true, header = true)", True)


def open_frame(
    con: duckdb.DuckDBPyConnection, frame: object, options: ReadOptions, *, thorough: bool
) -> Reader:
    name = f"seqsql_frame_{uuid.uuid4().hex}"
    if hasattr(frame, "collect_schema") and hasattr(frame, "collect"):
        frame = frame.collect()
    con.register(name, frame if isinstance(frame, pd.DataFrame) else pa.table(frame))
    return Reader(con, "the table", name, False)
