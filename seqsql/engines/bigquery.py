"""BigQuery."""

import contextlib
import copy
import dataclasses
import datetime
import io
import json
from collections.abc import Iterator
from typing import ClassVar

import ibis.expr.types as ir

from seqsql.engines.base import Engine
from seqsql.engines.dialect import Templated
from seqsql.engines.replacement import Replacement
from seqsql.engines.table_name import TableName
from seqsql.errors import InputError
from seqsql.text import quoted


class BigQuerySql(Templated):
    HASH = "CAST('0x' || SUBSTR(TO_HEX(MD5({0})), 1, 8) AS INT64)"
    TEXT = "TRIM(CAST({0} AS STRING), ' ')"
    LOCAL_TYPE = "DATETIME"
    INSTANT_LITERAL = "TIMESTAMP {0}"
    NOW = "CURRENT_TIMESTAMP()"
    TO_LOCAL = "DATETIME({0}, {1})"
    LATER_LOCAL = "DATETIME_ADD({0}, INTERVAL {1} SECOND)"
    LATER_INSTANT = "TIMESTAMP_ADD({0}, INTERVAL {1} SECOND)"
    SERIES, SERIES_JOIN = "copies", "CROSS JOIN UNNEST(GENERATE_ARRAY(0, {0})) AS copies"
    BUCKETS: ClassVar = {
        "hour": "DATETIME_TRUNC({0}, HOUR)",
        "day": "DATE({0})",
        "week": "DATE_TRUNC(DATE({0}), ISOWEEK)",
        "month": "DATE_TRUNC(DATE({0}), MONTH)",
    }


class BigQuery(Engine):
    sql = BigQuerySql()
    EXTRA = "bigquery"
    COLUMN_TYPES = ("STRING", "INT64", "FLOAT64", "DATE", "DATETIME")
    TIMESTAMP_IS_INSTANT = True

    @contextlib.contextmanager
    def labelled(self, label: str, max_bytes: int | None) -> Iterator[None]:
        """The client's defaults reach every job, those that write included."""
        from google.cloud import bigquery

        client = self.backend.client
        before = client.default_query_job_config, client.default_load_job_config
        query = copy.deepcopy(before[0]) or bigquery.QueryJobConfig()
        load = copy.deepcopy(before[1]) or bigquery.LoadJobConfig()
        for config in (query, load):
            config.labels = {**config.labels, "tool": "seqsql", "experiment": label}
        if max_bytes:
            query.maximum_bytes_billed = min(max_bytes, query.maximum_bytes_billed or max_bytes)
        client.default_query_job_config, client.default_load_job_config = query, load
        try:
            yield
        finally:
            client.default_query_job_config, client.default_load_job_config = before

    def bytes_to_scan(self, table: ir.Table) -> int:
        from google.cloud import bigquery

        config = bigquery.QueryJobConfig(dry_run=True, use_query_cache=False)
        with self.errors():
            backend = self.backend
            job = backend.client.query(
                backend.compile(table), job_config=config, project=backend.billing_project
            )
            return int(job.total_bytes_processed or 0)

    def replace(self, change: Replacement) -> None:
        from google.cloud import bigquery

        backend, client = self.backend, self.backend.client
        name = TableName(
            change.name.name,
            change.name.schema or backend.dataset,
            change.name.catalog or backend.data_project,
        )
        if not name.schema:
            raise InputError(
                f"name the dataset of {quoted(name.name)}, as dataset.table or in the connection's URL"
            )
        change = dataclasses.replace(change, name=name)
        staged = change.staged()
        schema = [
            bigquery.SchemaField(*field) for field in zip(change.rows.column_names, change.types, strict=True)
        ]
        staging = bigquery.Table(str(staged.name), schema)
        staging.expires = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=1)  # if we are killed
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
