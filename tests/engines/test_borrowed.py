import contextlib

import ibis
import pytest

import seqsql
from tests.engines.test_writing import fresh
from tests.helpers import assert_same
from tests.scheduling import UNITS, spec, stored

QUERY = {"sql": "select * from units", "arm": "arm", "time": "day"}


def test_postgres_keeps_its_transaction_zone_and_temporary_tables(postgres):
    con = fresh(postgres)
    temporary = "SELECT relname FROM pg_class WHERE relpersistence = 't'"
    postgres.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
    try:
        postgres.execute(
            "SET LOCAL TIME ZONE 'Asia/Tokyo'; SET LOCAL jit = on; INSERT INTO units VALUES ('a', '2025-01-01', 5)"
        )
        before = postgres.select(temporary)
        for units in ({"table": "nowhere.nothing"}, {"sql": "select arm::int as arm, y from units"}):
            with pytest.raises(seqsql.SeqsqlError, match=r"no table|invalid input syntax"):
                seqsql.run(spec(units=units | {"arm": "arm"}), connection=con)
        seqsql.run(spec(units={"table": ibis.memtable(UNITS), "arm": "arm"}), connection=con)
        result = seqsql.run(spec(units=QUERY), connection=con, write="results", incremental=True)
        assert result.counts["units"] == 81
        assert postgres.select(temporary) == before
        assert postgres.select("SHOW TIME ZONE") == [{"timezone": "Asia/Tokyo"}]
        assert postgres.select("SHOW jit") == [{"jit": "on"}]
        unless_compiled = QUERY | {"where": "current_setting('jit') = 'off'"}
        assert seqsql.run(spec(units=unless_compiled), connection=con).counts["units"] == 81
    finally:
        postgres.execute("ROLLBACK")
    assert len(postgres.select("SELECT * FROM units")) == 80 and "results" not in con.list_tables()


def test_snowflake_does_not_commit_an_open_transaction(snowflake):
    con = fresh(snowflake)
    before = seqsql.run(spec(), connection=con, write="results")
    snowflake.execute("BEGIN")
    try:
        snowflake.execute("INSERT INTO units VALUES ('a', '2025-01-01', 5)")
        with pytest.raises(seqsql.InputError, match="would commit the connection's open transaction"):
            seqsql.run(spec(), connection=con, write="nightly")
        assert seqsql.run(spec(), connection=con, write="results").counts["units"] == 81
    finally:
        snowflake.execute("ROLLBACK")
    assert len(snowflake.select("SELECT * FROM units")) == 80
    assert_same(stored(con, "results"), before)


def test_a_spark_session_keeps_its_settings_and_views(spark):
    con = fresh(spark)
    with spark.other_session_zone():
        before = spark.select("SET"), spark.select("SHOW VIEWS")
        seqsql.run(spec(), connection="spark://?spark.sql.shuffle.partitions=3", write="results")
        with contextlib.suppress(seqsql.SeqsqlError):
            seqsql.run(spec(units={"table": ibis.memtable(UNITS), "arm": "arm"}), connection=con)
        assert (spark.select("SET"), spark.select("SHOW VIEWS")) == before


def test_a_file_of_a_spark_table_is_not_overwritten(spark, cli):
    fresh(spark)
    file = spark.con.raw_sql("SELECT * FROM units").inputFiles()[0].removeprefix("file://")
    flags = ["--arm", "arm", "--control", "a", "--metric", "y", "--output", file]
    assert "it is an input of this run" in cli("analyze", "units", "--connect", "spark://", *flags).err


@pytest.mark.parametrize("warehouse", ["postgres", "spark", "clickhouse", "snowflake"], indirect=True)
def test_rows_that_stand_twice_are_healed(warehouse):
    con = fresh(warehouse)
    archived = seqsql.run(spec("archived", bucket="hour"), connection=con, write="results")
    warehouse.execute("INSERT INTO results SELECT * FROM results")
    seqsql.run(spec(), connection=con, write="results")
    assert_same(stored(con, "results", "archived"), archived, rel=0, absolute=0)
