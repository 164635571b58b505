"""Labels come out of every engine as they went in."""

import datetime as dt
import itertools

import ibis
import pyarrow as pa
import pytest

import seqsql
from tests.engines.test_conformance import ENGINES

ODD_LABELS = ["|", "|,", "a|,b", "|_", "a|", ",", "_", "||,_", "US", "us", None]


def odd_labels(run, *, ids):
    """Each arm has 2 units of every country and device, and they are counted under just those labels."""
    units = {"table": "exposures", "arm": "arm", "time": "day"} | ({"id": "id"} if ids else {})
    spec = {
        "units": units,
        "control": "|,",
        "segments": ["country", "device"],
        "metrics": {"m": {"column": "id"}},
    }
    if ids:
        spec["events"] = {"orders": {"table": "exposures", "id": "id", "time": "day"}}
        spec["metrics"] = {"m": {"events": "orders", "aggregate": "count"}}
    sizes = {("(all)", "(all)"): 2 * len(ODD_LABELS)} | {
        (segment, label or "(missing)"): 2 for segment in spec["segments"] for label in ODD_LABELS
    }
    assert {
        (row["segment"], row["segment_value"], row["arm"]): (row["n_control"], row["n_arm"])
        for row in run(spec).to_arrow().to_pylist()
    } == {(*key, arm): (n, n) for key, n in sizes.items() for arm in "bB"}


def odd_units():
    rows = [
        {"arm": arm, "country": ODD_LABELS[i], "device": ODD_LABELS[i - shift], "day": dt.date(2025, 1, 1)}
        for arm, shift, i in itertools.product(["|,", "b", "B"], (0, 3), range(len(ODD_LABELS)))
    ]
    return pa.Table.from_pylist([row | {"id": i} for i, row in enumerate(rows)])


IGNORING_CASE = {
    "duckdb": "{} COLLATE NOCASE",
    "postgres": "{} COLLATE any_case",
    "spark": "{} COLLATE UTF8_LCASE",
}


@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.parametrize("warehouse", ENGINES, indirect=True)
def test_labels_stay_apart_whatever_their_characters_and_collation(warehouse, ids):
    warehouse.load(exposures=odd_units())
    if warehouse.dialect == "postgres":
        warehouse.execute(
            "CREATE COLLATION IF NOT EXISTS any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
        )
    country = IGNORING_CASE.get(warehouse.dialect, "{}").format("country")
    table = "`project`.`shop`.`exposures`" if warehouse.dialect == "bigquery" else "exposures"
    source = {"table": None, "sql": f"SELECT id, arm, day, device, {country} AS country FROM {table}"}
    odd_labels(lambda spec: seqsql.run(spec, connection=warehouse.con, units=spec["units"] | source), ids=ids)


@pytest.mark.parametrize("ids", [False, True])
def test_labels_stay_apart_on_an_engine_without_sql_of_its_own(ids):
    con = ibis.sqlite.connect()
    con.raw_sql(
        "CREATE TABLE exposures (arm TEXT, country TEXT COLLATE NOCASE, device TEXT, day DATE, id INT)"
    )
    con.con.executemany(
        "INSERT INTO exposures VALUES (?, ?, ?, ?, ?)",
        [[*(row | {"day": "2025-01-01"}).values()] for row in odd_units().to_pylist()],
    )
    odd_labels(lambda spec: seqsql.run(spec, connection=con), ids=ids)
