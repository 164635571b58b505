"""Replace some experiments' rows in a table, all at once or not at all, on each engine.

No writer drops, renames or truncates the table, so other experiments' rows, views and grants stay.
"""

import contextlib
import datetime as dt
import io
import json
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa

from seqsql.errors import InputError
from seqsql.output.warehouse.statements import Replacement
from seqsql.sources.user_sql import TableName
from seqsql.text import quoted


@contextlib.contextmanager
def _transaction(execute: Callable[[str], Any]) -> Iterator[None]:
    execute("BEGIN")
    try:
        yield
    except BaseException:
        with contextlib.suppress(Exception):
            execute("ROLLBACK")
        raise
    execute("COMMIT")


# DuckDB's file lock keeps out other processes. Within one, two inserts would not conflict, and would double.
_DUCKDB_WRITER = threading.Lock()


def _duckdb(change: Replacement) -> None:
    con = change.backend.con
    with _DUCKDB_WRITER:
        con.register("seqsql_new_rows", change.rows)
        try:
            with _transaction(con.execute):
                con.execute(change.create)
                con.execute(change.delete)
                con.execute(f"INSERT INTO {change.into} SELECT * FROM seqsql_new_rows")
        finally:
            con.unregister("seqsql_new_rows")


def _postgres(change: Replacement) -> None:
    con = change.backend.con
    with con.transaction(), con.cursor() as cursor:
        # Writers take turns, and each must see what the one before it committed.
        cursor.execute("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
        cursor.execute("SELECT pg_advisory_xact_lock(hashtext(%s))", [f"seqsql {change.name.name.lower()}"])
        if not change.exists:
            cursor.execute(change.create)
        cursor.execute(change.delete)
        with cursor.copy(f"COPY {change.into} FROM STDIN") as copy:
            for batch in change.rows.to_batches(10_000):
                for row in zip(*batch.to_pydict().values(), strict=True):
                    copy.write_row(row)


def _snowflake(change: Replacement) -> None:
    with contextlib.closing(change.backend.con.cursor()) as cursor:
        if not change.exists:  # outside the transaction, which any DDL would commit
            cursor.execute(change.create)
        with _transaction(cursor.execute):
            cursor.execute(change.delete)
            for insert in change.inserts():
                cursor.execute(insert)


def _bigquery(change: Replacement) -> None:
    from google.cloud import bigquery

    backend, client = change.backend, change.backend.client
    name = TableName(
        change.name.name, change.name.schema or backend.dataset, change.name.catalog or backend.data_project
    )
    if not name.schema:
        raise InputError(
            f"name the dataset of {quoted(name.name)}, as dataset.table or in the connection's URL"
        )
    change = replace(change, name=name)
    staged = change.staged()
    schema = [
        bigquery.SchemaField(*field) for field in zip(change.rows.column_names, change.types, strict=True)
    ]
    staging = bigquery.Table(str(staged.name), schema)
    staging.expires = dt.datetime.now(dt.UTC) + dt.timedelta(days=1)  # in case this run is killed
    if not change.exists:
        client.create_table(bigquery.Table(str(name), schema), exists_ok=True)
    client.create_table(staging)
    try:
        # As JSON, since a Parquet timestamp loads as TIMESTAMP where the column is a DATETIME.
        lines = "".join(json.dumps(row, default=str) + "\n" for row in change.rows.to_pylist())
        config = bigquery.LoadJobConfig(schema=schema, source_format="NEWLINE_DELIMITED_JSON")
        if lines:
            client.load_table_from_file(io.BytesIO(lines.encode()), staging, job_config=config).result()
        backend.raw_sql(change.merge(staged))
    finally:
        client.delete_table(staging, not_found_ok=True)


def _databricks(change: Replacement) -> None:
    staged = change.staged()
    with change.backend.con.cursor() as cursor:
        if not change.exists:
            cursor.execute(change.create)
        cursor.execute(staged.create)
        try:
            for statement in (*staged.inserts(), change.merge(staged)):
                cursor.execute(statement)
        finally:
            cursor.execute(f"DROP TABLE IF EXISTS {staged.table}")


def _spark(change: Replacement) -> None:
    """Plain Spark tables have no DELETE. A dynamic overwrite swaps partitions in once they are written."""
    session, key = change.backend._session, change.columns[0]
    session.sql(
        f"{change.create} USING {session.conf.get('spark.sql.sources.default')} PARTITIONED BY ({key})"
    )
    partitions = [column.name for column in session.catalog.listColumns(change.table) if column.isPartition]
    _require_partitioned(change, partitions)
    fields = ", ".join(map(" ".join, zip(change.columns, change.types, strict=True)))
    rows = session.createDataFrame([tuple(row.values()) for row in change.rows.to_pylist()], fields)
    rows = rows.select(*session.table(change.table).columns).coalesce(1)
    setting = "spark.sql.sources.partitionOverwriteMode"
    before = session.conf.get(setting)
    session.conf.set(setting, "dynamic")
    try:
        rows.write.insertInto(change.table, overwrite=True)
    finally:
        session.conf.set(setting, before)
    for experiment in set(change.experiments) - set(change.rows.column(0).to_pylist()):
        session.sql(
            f"ALTER TABLE {change.table} DROP IF EXISTS PARTITION ({key} = {change.literal(experiment)})"
        )


def _clickhouse(change: Replacement) -> None:
    client, staged, key = change.backend.con, change.staged(), change.columns[0]
    if not change.exists:
        create = change.create.replace(f"{key} Nullable(String)", f"{key} String", 1)
        client.command(f"{create} ENGINE = MergeTree PARTITION BY {key} ORDER BY tuple()")
    database = change.literal(change.name.schema) if change.name.schema else "currentDatabase()"
    found = f"FROM system.tables WHERE database = {database} AND name = {change.literal(change.name.name)}"
    _require_partitioned(change, list(client.query(f"SELECT partition_key {found}").first_row))
    client.command(f"CREATE TABLE {staged.table} AS {change.table}")
    try:
        rows = change.rows
        for i, field in enumerate(rows.schema):  # A column without a zone is read and shown in the server's.
            if pa.types.is_timestamp(field.type):
                rows = rows.set_column(i, field.name, rows.column(i).cast(pa.string()))
        client.insert_arrow(staged.table, rows, settings={"max_partitions_per_insert_block": 0})
        present = set(change.rows.column(0).to_pylist())
        steps = [
            f"REPLACE PARTITION {change.literal(name)} FROM {staged.table}"
            if name in present
            else f"DROP PARTITION {change.literal(name)}"
            for name in change.experiments
        ]
        for action in steps:
            client.command(f"ALTER TABLE {change.table} {action}")
    finally:
        client.command(f"DROP TABLE IF EXISTS {staged.table}")


def _require_partitioned(change: Replacement, partitions: list[str]) -> None:
    if [name.lower() for name in partitions] != ["experiment"]:
        raise InputError(
            f"table {quoted(change.name)} is not partitioned by experiment, so one experiment's rows cannot "
            "be replaced safely; write to a new table"
        )


WRITERS: dict[str, Callable[[Replacement], None]] = {
    "duckdb": _duckdb,
    "postgres": _postgres,
    "bigquery": _bigquery,
    "snowflake": _snowflake,
    "pyspark": _spark,
    "databricks": _databricks,
    "clickhouse": _clickhouse,
}
