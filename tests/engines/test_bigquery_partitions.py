"""What is sent for tables that BigQuery has partitioned, evaluated by Google's reference evaluator."""

import datetime as dt
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pytest

import seqsql
from tests.helpers import assert_same, database

TIMES = pa.array([dt.datetime(2025, 1, 25, 22, tzinfo=dt.UTC) + dt.timedelta(hours=7 * i) for i in range(80)])
ROWS = pa.table({"arm": ["a", "b"] * 40, "time": TIMES, "y": [i % 7 * 1.0 for i in range(80)]})
LARGE = {"numBytes": str(2**40)}


def spec(table="units", **keys):
    return {
        "name": "s",
        "units": {"table": table, "arm": "arm", "time": "time"},
        "control": "a",
        "metrics": ["y"],
    } | keys


@pytest.mark.parametrize(
    ("name", "column", "values", "by", "condition", "warns"),
    [
        (
            "units",
            "event_date",
            TIMES.cast(pa.date32()),
            {"type": "DAY", "field": "event_date"},
            "`event_date` >= '2025-02-04'",
            True,
        ),
        (
            "units",
            "_PARTITIONTIME",
            pc.floor_temporal(TIMES, unit="day"),
            {"type": "DAY"},
            "`_PARTITIONTIME` >= '2025-02-04'",
            False,
        ),
        (
            "units",
            "_PARTITIONTIME",
            pc.floor_temporal(TIMES, unit="month"),
            {"type": "MONTH"},
            "`_PARTITIONTIME` = '2025-02-01'",
            False,
        ),
        (
            "units",
            "month",
            pc.floor_temporal(TIMES, unit="month").cast(pa.date32()),
            {"type": "MONTH", "field": "month"},
            "`month` = '2025-02-01'",
            True,
        ),
        (
            "units_*",
            "_TABLE_SUFFIX",
            pc.strftime(TIMES, "%Y0101"),
            None,
            "`_TABLE_SUFFIX` = '20250101'",
            True,
        ),
        (
            "units_*",
            "_TABLE_SUFFIX",
            pc.strftime(TIMES, "%Y%m%d"),
            None,
            "`_TABLE_SUFFIX` >= '20250204'",
            True,
        ),
    ],
)
def test_the_partition_column_comes_from_the_metadata(bigquery, name, column, values, by, condition, warns):
    bigquery.load(**{name: ROWS.append_column(column, values)})
    bigquery.stored[name] = LARGE | ({"timePartitioning": by} if by else {})
    result = seqsql.run(spec(name, start="2025-02-05"), connection=bigquery.con)
    assert condition in bigquery.sent[-1]
    assert_same(result, seqsql.run(spec(start="2025-02-05"), connection=database(units=ROWS)))
    assert ["confirm it as units.partition" in warning for warning in result.warnings] == [True] * warns
    assert any("Set start" in warning for warning in seqsql.run(spec(name), connection=bigquery.con).warnings)


def test_only_a_large_table_that_cannot_be_pruned_is_warned_of(bigquery):
    def warnings(stored):
        bigquery.load(units=ROWS)
        bigquery.stored["units"] = stored
        return seqsql.run(spec(start="2025-02-05"), connection=bigquery.con).warnings

    assert warnings(LARGE) == [
        'The columns used of table "units" (1,024 GiB) are read from its beginning on every run. Partition it by its time column.'
    ]
    assert (
        warnings({"numBytes": "1000000"})
        == warnings(LARGE | {"timePartitioning": {"type": "DAY", "field": "time"}})
        == []
    )


def test_a_table_partitioned_by_a_range_of_numbers_is_pruned_without_a_warning(bigquery):
    bigquery.load(units=ROWS.append_column("day", pc.strftime(TIMES, "%Y%m%d").cast(pa.int64())))
    by = {"field": "day", "range": {"start": "20250101", "end": "20260101", "interval": "1"}}
    bigquery.stored["units"] = LARGE | {"rangePartitioning": by}
    pruned = spec(start="2025-02-05", units=spec()["units"] | {"partition": "day"})
    assert seqsql.run(pruned, connection=bigquery.con).warnings == []


def test_the_compiled_example_runs_on_timestamp_columns(bigquery):
    example, ids = Path(__file__).parents[2] / "sql", list(range(80))
    tables = {
        "exposures": pa.table(
            {
                "user_id": ids,
                "variant": ["control", "green"] * 40,
                "exposed_at": TIMES,
                "device": ["ios"] * 80,
            }
        ),
        "orders": pa.table({"user_id": ids, "ordered_at": TIMES, "amount": ROWS["y"]}),
    }
    bigquery.load(**tables)
    rows = bigquery.select((example / "compiled" / "bigquery.sql").read_text())
    assert_same(rows, seqsql.run(example / "checkout.yml", connection=database(**tables)))
