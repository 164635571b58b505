"""What a run costs, counted in rows and not in seconds."""

import json

import ibis.backends.duckdb
import pytest

import seqsql
from tests.helpers import database
from tests.worlds import DAY, METRICS, SPRING, World, tables, with_parts


@pytest.fixture
def fetched(monkeypatch):
    """The number of rows that each query brought to Python."""
    sizes, to_pyarrow = [], ibis.backends.duckdb.Backend.to_pyarrow

    def counting(self, expression):
        rows = to_pyarrow(self, expression)
        sizes.append(len(rows))
        return rows

    monkeypatch.setattr(ibis.backends.duckdb.Backend, "to_pyarrow", counting)
    return sizes


def operators(con, work, tmp_path):
    con.raw_sql(f"PRAGMA enable_profiling = 'json'; SET profiling_output = '{tmp_path}/profile.json'")
    work()
    profile = json.loads((tmp_path / "profile.json").read_text())
    pending = profile.get("children") or profile["operator"]
    while pending:
        names = {"type": "operator_type", "intermediate_rows": "operator_cardinality"}  # DuckDB 2's, and 1's
        yield {names.get(key, key): value for key, value in pending[-1].items()}
        pending += pending.pop().get("children", [])


def test_each_table_is_scanned_once_with_its_times_filtered(fetched, tmp_path):
    spec = {
        "control": "a",
        "segments": ["country", "device"],
        "start": SPRING + DAY,
        "metrics": with_parts(METRICS),
    }
    world = World(tables(1, 50), spec)
    con = database(**world.tables)
    plan = operators(
        con, lambda: seqsql.run(world.full_spec, connection=con, as_of=SPRING + 4 * DAY), tmp_path
    )
    scans = [step["extra_info"] for step in plan if step["operator_type"] == "TABLE_SCAN"]
    assert sorted(scan["Table"].rpartition(".")[2] for scan in scans) == ["exposures", "orders", "visits"]
    assert all("2025-03-10" in str(scan["Filters"]) for scan in scans)
    assert len(fetched) == 1


def test_no_step_has_a_row_for_each_unit_and_bucket(tmp_path):
    world = World(tables(1, 4000, days=200, arms="ab"), {"control": "a", "metrics": with_parts(["spent"])})
    con = database(**world.tables)
    largest = max(
        step["operator_cardinality"]
        for step in operators(con, lambda: seqsql.run(world.full_spec, connection=con), tmp_path)
    )
    assert largest < 3 * (len(world.tables["orders"]) + 4000) < 4000 * 200 / 10


@pytest.mark.parametrize("units", [1000, 100_000])
def test_only_aggregates_are_fetched(fetched, units):
    con = database()
    con.raw_sql(
        f"CREATE TABLE units AS SELECT i % 2 AS arm, i % 5 AS s, i % 7 AS y FROM range({units}) AS t(i)"
    )
    seqsql.analyze(con.table("units"), arm="arm", control=0, metrics="y", segments="s")
    assert fetched == [2 * 6 + 2]  # and each arm's count


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, '"id" has more than 10,000 values'),
        ({"max_segment_values": 10**6, "max_rows": 999}, "more than 999 rows"),
    ],
)
def test_an_oversized_result_is_refused_before_it_is_fetched(fetched, options, message):
    con = database()
    con.raw_sql("CREATE TABLE units AS SELECT i % 2 AS arm, i AS id, i % 7 AS y FROM range(10001) AS t(i)")
    with pytest.raises(seqsql.InputError, match=message):
        seqsql.analyze(con.table("units"), arm="arm", control=0, metrics="y", segments="id", **options)
    assert sum(fetched) <= 1
    assert (
        len(
            seqsql.analyze(
                con.table("units"),
                arm="arm",
                control=0,
                metrics="y",
                segments="id",
                max_segment_values=10_001,
            )
        )
        == 10_002
    )
