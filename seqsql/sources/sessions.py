"""Label a run's queries, and cap what they may cost."""

import contextlib
import copy
import re
from collections.abc import Iterator

import ibis.expr.types as ir

from seqsql.sources.engine import Engine
from seqsql.spec.experiment import Experiment


@contextlib.contextmanager
def labelled(engine: Engine, experiment: Experiment) -> Iterator[None]:
    """The connection may be the user's, so it is left as it was found."""
    # What BigQuery allows in a label's value.
    name = re.sub(r"[^a-z0-9_-]+", "_", experiment.name.lower())[:63]
    with contextlib.ExitStack() as stack:
        if engine.name == "bigquery":
            stack.enter_context(_bigquery_defaults(engine, name, experiment.max_bytes))
        elif engine.name == "snowflake":
            stack.enter_context(_snowflake_tag(engine, name))
        yield


@contextlib.contextmanager
def _bigquery_defaults(engine: Engine, name: str, max_bytes: int | None) -> Iterator[None]:
    """The client's defaults reach every job, those that write included."""
    from google.cloud import bigquery

    client = engine.backend.client
    before = client.default_query_job_config, client.default_load_job_config
    query = copy.deepcopy(before[0]) or bigquery.QueryJobConfig()
    load = copy.deepcopy(before[1]) or bigquery.LoadJobConfig()
    for config in (query, load):
        config.labels = {**config.labels, "tool": "seqsql", "experiment": name}
    if max_bytes:
        query.maximum_bytes_billed = min(max_bytes, query.maximum_bytes_billed or max_bytes)
    client.default_query_job_config, client.default_load_job_config = query, load
    try:
        yield
    finally:
        client.default_query_job_config, client.default_load_job_config = before


@contextlib.contextmanager
def _snowflake_tag(engine: Engine, name: str) -> Iterator[None]:
    """A tag that the session has already stays."""
    with engine.errors():
        cursor = engine.backend.con.cursor()
    with contextlib.closing(cursor):
        own = None
        # Stored procedures with owner's rights may neither read nor set session parameters.
        with contextlib.suppress(Exception):
            own = cursor.execute("SHOW PARAMETERS LIKE 'QUERY_TAG' IN SESSION").fetchone()[1]
        if not own:
            with contextlib.suppress(Exception):
                cursor.execute(f"ALTER SESSION SET QUERY_TAG = 'seqsql:{name}'")
        try:
            yield
        finally:
            if not own:
                with contextlib.suppress(Exception):
                    cursor.execute("ALTER SESSION UNSET QUERY_TAG")


def bytes_to_scan(engine: Engine, query: ir.Table) -> int:
    from google.cloud import bigquery

    config = bigquery.QueryJobConfig(dry_run=True, use_query_cache=False)
    with engine.errors():
        backend = engine.backend
        job = backend.client.query(backend.compile(query), job_config=config, project=backend.billing_project)
        return int(job.total_bytes_processed or 0)
