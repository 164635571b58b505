"""Google's real client against an emulator on loopback. The SQL itself is checked in the conformance suite."""

import json
import socket
import subprocess
import time
from pathlib import Path

import ibis
import pytest
import yaml

import seqsql
from tests import scheduling
from tests.engines.conftest import require, require_module
from tests.engines.servers.postgres import free_port
from tests.helpers import assert_same, database
from tests.scheduling import UNITS, spec, stored

PYTHON = Path(__file__).parents[2] / ".venv-bigquery" / "bin" / "python"
URL = "bigquery://test-project/shop"


@pytest.fixture(scope="module")
def ports():
    require_module("google.cloud.bigquery")
    require(PYTHON.exists(), "bqemulator")
    ports = free_port(), free_port()
    script = Path(__file__).parent / "servers" / "bigquery_emulator.py"
    with subprocess.Popen(
        [PYTHON, "-P", script, *map(str, ports)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", ports[0])) == 0:
                        break
                assert server.poll() is None, "the emulator did not start"
                time.sleep(0.1)
            yield ports
        finally:
            server.kill()


@pytest.fixture
def requests(ports, monkeypatch):
    """Sends every client that Ibis makes to the emulator, and lists the bodies of its requests."""
    import grpc
    from google.auth.credentials import AnonymousCredentials
    from google.cloud import bigquery, bigquery_storage_v1
    from google.cloud.bigquery_storage_v1.services.big_query_read.transports import BigQueryReadGrpcTransport

    sent = []

    class Client(bigquery.Client):
        def __init__(self, **options):
            super().__init__(**options, client_options={"api_endpoint": f"http://127.0.0.1:{ports[0]}"})
            self._http.trust_env = False  # no proxy

        def _call_api(self, *arguments, **options):
            sent.append(options.get("data") or {})
            return super()._call_api(*arguments, **options)

    reader = bigquery_storage_v1.BigQueryReadClient
    channel = grpc.insecure_channel(f"127.0.0.1:{ports[1]}", options=[("grpc.enable_http_proxy", 0)])
    monkeypatch.setattr("pydata_google_auth.default", lambda *a, **k: (AnonymousCredentials(), None))
    monkeypatch.setattr(bigquery, "Client", Client)
    # The emulator cannot serve a query's result through the Storage API, so rows come by REST.
    monkeypatch.setattr(bigquery.table.RowIterator, "_should_use_bqstorage", lambda *_: False)
    monkeypatch.setattr(
        bigquery_storage_v1,
        "BigQueryReadClient",
        lambda **_: reader(transport=BigQueryReadGrpcTransport(channel=channel)),
    )
    return sent


@pytest.fixture
def con(requests):
    from google.cloud import bigquery

    con = ibis.connect(URL)
    con.client.delete_dataset("shop", delete_contents=True, not_found_ok=True)
    con.client.create_dataset("shop")
    schema = [
        bigquery.SchemaField(*field) for field in [("arm", "STRING"), ("day", "DATE"), ("y", "FLOAT64")]
    ]
    con.client.create_table(bigquery.Table("test-project.shop.units", schema))
    assert (
        con.client.insert_rows_json("shop.units", json.loads(json.dumps(UNITS.to_pylist(), default=str)))
        == []
    )
    requests.clear()
    return con


def queries(requests):
    """The settings of each query, whichever of the two APIs carried it."""
    bodies = [body.get("configuration", body) for body in requests]
    return [
        body | body["query"] if isinstance(body["query"], dict) else body
        for body in bodies
        if "query" in body
    ]


def test_a_run_from_a_url_gives_the_rows_of_duckdb(con):
    assert_same(seqsql.run(spec(connection=URL)), seqsql.run(spec(), connection=database(units=UNITS)))


def test_a_write_replaces_only_its_own_rows_and_leaves_no_staging_table(con):
    scheduling.check_replacing(con)
    assert sorted(con.list_tables()) == ["results", "units"]


def test_every_job_is_capped_and_labelled_and_the_client_is_left_as_it_was(con, requests):
    for as_of in ("2025-01-04", None):
        result = seqsql.run(
            spec("My test", max_bytes=10**9, lookback="1d"),
            connection=con,
            as_of=as_of,
            write="results",
            incremental=True,
        )
    jobs = queries(requests)
    assert sum(job["query"].startswith("MERGE") for job in jobs) == 4
    for job in jobs:
        assert int(job["maximumBytesBilled"]) == 10**9
        assert job["labels"] == {"tool": "seqsql", "experiment": "my_test"}
    assert con.client.default_query_job_config.maximum_bytes_billed is None
    assert_same(stored(con, "results"), result)
    assert_same(result, seqsql.run(spec("My test"), connection=con))


def test_a_dry_run_prints_the_bytes_and_runs_nothing(con, requests, cli, tmp_path, monkeypatch):
    # The emulator does not estimate, so the figure is put where the service would put it.
    monkeypatch.setattr("google.cloud.bigquery.QueryJob.total_bytes_processed", 3 * 2**30)
    (tmp_path / "one.yml").write_text(yaml.safe_dump(spec(connection=URL)))
    code, out, _ = cli("run", tmp_path / "one.yml", "--dry-run", "--write", "results", "--max-bytes", 1000)
    assert (code, out) == (0, "3221225472 bytes (3.00 GiB) would be scanned, more than max_bytes.\n")
    jobs = [job for job in queries(requests) if job["query"] != "SELECT 1"]  # Ibis's own, which is free
    assert [(job["dryRun"], "sq_moments" in job["query"]) for job in jobs] == [(True, True)]
    assert con.list_tables() == ["units"]
