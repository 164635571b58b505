"""The first workload on PostgreSQL and on local Spark, each against the floor on the same engine."""

from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import ibis

from benchmarks.speed import tables
from benchmarks.speed.measure import Setup, check, medians, python_peak, ratio
from benchmarks.speed.on_duckdb import COLUMNS, MILLION, Lines, analysis, database
from tests.engines import warehouses
from tests.engines.servers import postgres as server


def _against_floor(setup: Setup, con: Any, source: Any, floor: Callable[[], object]) -> str:
    ours = analysis("units", connection=con)
    check(ours(), source.con, "units", COLUMNS, tables.SEGMENTS)
    floor()
    mine, least = medians(setup.repeats, ours, floor)
    return f"{ratio(mine, least)}; {python_peak(ours)}"


def _source(setup: Setup, file: str) -> Any:
    units = tables.units(setup.rows(10 * MILLION))
    return database(setup, f"create table units as {units}; copy units to '{setup.folder / file}'")


def postgres(setup: Setup) -> Lines:
    source = _source(setup, "units.csv")
    with server.running() as port:
        con = ibis.connect(f"postgres://seqsql:{quote(server.PASSWORD, safe='')}@127.0.0.1:{port}/postgres")
        con.raw_sql(
            "create unlogged table units (user_id bigint, arm text, ts timestamp, country text, device text, "
            "plan text, converted int, revenue float8, visits int)"
        )
        with (
            con.con.cursor().copy("copy units from stdin (format csv, header)") as copy,
            (setup.folder / "units.csv").open("rb") as file,
        ):
            while chunk := file.read(2**20):
                copy.write(chunk)
        con.raw_sql("vacuum analyze units")
        floor = tables.units_floor(double="float8")
        yield (
            "10M units on PostgreSQL",
            _against_floor(setup, con, source, lambda: con.raw_sql(floor).fetchall()),
        )


def spark(setup: Setup) -> Lines:
    source = _source(setup, "units.parquet")
    with warehouses.spark(cores="*") as warehouse:
        con = warehouse.con
        con.raw_sql(f"create table units using parquet location '{setup.folder / 'units.parquet'}'")
        floor = tables.units_floor()
        yield (
            "10M units on local Spark",
            _against_floor(setup, con, source, lambda: con.raw_sql(floor).collect()),
        )
