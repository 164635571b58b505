"""Pruning changes what is read, and never the result."""

import pytest

import seqsql
from tests.helpers import assert_same, database
from tests.worlds import DAY, SPRING, World, tables, with_parts

COLUMNS = {
    "a date, furthest west": "(time - INTERVAL 12 HOUR)::DATE",
    "a time of arrival, at the lookback": "time + INTERVAL 3 DAY",
    "text, furthest east": "strftime(time + INTERVAL 14 HOUR, '%Y%m%d')",
    "a number": "strftime(time, '%Y%m%d')::INT",
}


def shop(column):
    data = tables(3, 400, kinds=("instant", "instant"), days=40)
    con = database(**data)
    for name in data:
        con.con.sql(f"CREATE OR REPLACE TABLE {name} AS SELECT *, {column} AS part FROM {name}")
    keys = {
        "control": "a",
        "timezone": "America/New_York",
        "start": SPRING + 10 * DAY,
        "end": SPRING + 20 * DAY,
    }
    spec = World(data, keys | {"metrics": with_parts(["revenue", "spent", "score"])}).full_spec
    pruned = spec | {
        "units": spec["units"] | {"partition": "part"},
        "events": {"orders": spec["events"]["orders"] | {"partition": "part"}},
    }
    return con, spec, pruned


@pytest.mark.parametrize(
    "column",
    [
        *COLUMNS.values(),
        "strftime(time, '%Y-%m-%d')",
        "strftime(time, '%Y%m')::INT",
        "NULL::DATE",
        "date_trunc('month', time)::DATE",
        "date_trunc('week', time)::DATE",
        "date_trunc('week', time + INTERVAL 1 DAY)::DATE - 1",
        "strftime(time, '%Y0101')",
        "strftime(time, '%Y/%-m/%-d')",
        "strftime(time, '%Y-W%V')",
    ],
)
def test_the_rows_are_those_without_it(column):
    con, spec, pruned = shop(column)
    assert_same(seqsql.run(pruned, connection=con), seqsql.run(spec, connection=con))


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("shift", ["- INTERVAL 40 DAY", "+ INTERVAL 40 DAY"])
def test_other_partitions_are_not_read(kind, shift):
    con, _, pruned = shop(
        COLUMNS[kind]
        .replace("(time", f"(time {shift}")
        .replace("time + INTERVAL 3", f"time {shift} + INTERVAL 3")
    )
    assert con.con.sql(seqsql.compile(pruned, connection=con, moments=True)).fetchall() == []
    with pytest.raises(seqsql.InputError, match=r"no units.*partition"):
        seqsql.run(pruned, connection=con)


def test_an_incremental_run_prunes_from_its_lookback():
    con, _, pruned = shop("time::DATE")
    pruned |= {"end": None, "metrics": with_parts(["converted"])}
    options = {"connection": con, "write": "results", "incremental": True}
    seqsql.run(pruned, as_of=SPRING + 30 * DAY, **options)
    expected = seqsql.run(pruned, connection=con, as_of=SPRING + 31 * DAY)
    con.con.sql(f"UPDATE orders SET time = '{SPRING + 29 * DAY}' WHERE part < '{SPRING + 24 * DAY}'")
    assert_same(seqsql.run(pruned, as_of=SPRING + 31 * DAY, **options), expected)


def test_a_window_in_a_metrics_condition_sees_the_rows_before_the_start():
    con, spec, pruned = shop("time::DATE")
    first = {
        "events": "orders",
        "aggregate": "any",
        "window": "3d",
        "where": "time = min(time) over (partition by id)",
    }
    results = (seqsql.run(each | {"metrics": {"first": first}}, connection=con) for each in (pruned, spec))
    assert_same(*results)
