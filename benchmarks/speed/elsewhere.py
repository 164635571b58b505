"""The units and events workloads on PostgreSQL and on local Spark, each against its floor on that engine."""

import functools
from collections.abc import Callable
from typing import Any
from urllib.parse import quote

import ibis

from benchmarks.speed import tables
from benchmarks.speed.measure import Setup, check, medians, ratio
from benchmarks.speed.on_duckdb import COLUMNS, MILLION, TO_DATE, Lines, analysis, database, event_run
from tests.engines import warehouses
from tests.engines.servers import postgres as server

_LABELS = "user_id bigint, arm text, ts timestamp, country text, device text, plan text"
_TABLES = {
    "units": f"{_LABELS}, converted int, revenue float8, visits int",
    "exposures": _LABELS,
    "events": "user_id bigint, ts timestamp, amount float8",
}


def _source(setup: Setup, ending: str) -> Any:
    rows = setup.rows(10 * MILLION)
    copies = (f"copy {name} to '{setup.folder / name}.{ending}'" for name in _TABLES)
    return database(
        setup,
        ";".join([f"create table units as {tables.units(rows)}", tables.exposures_and_events(rows), *copies]),
    )


def _against_floors(setup: Setup, con: Any, source: Any, run: Callable[[str], object], first: str) -> Lines:
    double = "float8" if con.name == "postgres" else "double"
    units, events = analysis("units", connection=con), event_run(con, {"revenue": TO_DATE})
    check(units(), source.con, "units", COLUMNS, tables.SEGMENTS)
    floor = functools.partial(run, tables.units_floor(double=double))
    mine, least = medians(setup.repeats, units, floor)
    yield f"10M units on {con.name}", ratio(mine, least)
    check(events(), source.con, tables.per_unit("sum(amount)"), {"revenue": "y"}, tables.SEGMENTS)
    floor = functools.partial(run, tables.events_floor(first))
    mine, least = medians(setup.repeats, events, floor)
    yield f"Revenue to date on {con.name}", ratio(mine, least)


def postgres(setup: Setup) -> Lines:
    source = _source(setup, "csv")
    with server.running() as port:
        con = ibis.connect(f"postgres://seqsql:{quote(server.PASSWORD, safe='')}@127.0.0.1:{port}/postgres")
        for name, columns in _TABLES.items():
            con.raw_sql(f"create unlogged table {name} ({columns})")
            with (
                con.con.cursor().copy(f"copy {name} from stdin (format csv, header)") as copy,
                (setup.folder / f"{name}.csv").open("rb") as file,
            ):
                while chunk := file.read(2**20):
                    copy.write(chunk)
            con.raw_sql(f"vacuum analyze {name}")
        yield from _against_floors(
            setup, con, source, lambda sql: con.raw_sql(sql).fetchall(), "(array_agg({} order by ts))[1]"
        )


def spark(setup: Setup) -> Lines:
    source = _source(setup, "parquet")
    with warehouses.spark(for_benchmark=True) as warehouse:
        con = warehouse.con
        for name in _TABLES:
            con.raw_sql(f"create table {name} using parquet location '{setup.folder / name}.parquet'")
        yield from _against_floors(
            setup, con, source, lambda sql: con.raw_sql(sql).collect(), "min_by({}, ts)"
        )
