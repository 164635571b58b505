import pytest

import seqsql
from seqsql.engines.table_name import TableName
from tests import users_queries
from tests.engines.warehouses import DuckDB
from tests.helpers import database, only, two_arms

CSV = """arm,y,Zip Code,day,amount,bot,version,pre.y
a,1,01,31.01.2026,5.0,False,1.1,7
b,2,01,31.01.2026,5.0,False,1.1,7
b,40,1,01.02.2026,0.0,True,1.10,0
"""


@pytest.mark.parametrize(
    "where",
    [
        "\"zip code\" = '01'",
        "day < '2026-02-01'",
        "strftime(day, '%a') = 'Sat'",
        "AMOUNT > 0 -- paid",
        "amount <> '0'",
        "units.amount in (5, 6)",
        "bot != 'true'",
        "not bot",
        "pre.y = 7",
        "version = '1.1'",
        "y < 10 and arm <> 'c'",
    ],
)
def test_where_on_a_file_sees_each_column_as_the_condition_means_it(where, tmp_path):
    (tmp_path / "units.csv").write_text(CSV)
    assert (
        only(seqsql.analyze(tmp_path / "units.csv", arm="arm", control="a", metrics="y", where=where))[
            "effect"
        ]
        == 1
    )


def test_where_may_hold_a_subquery():
    con = database(units=two_arms([1], [2, 40]), outliers=two_arms([], [40]))
    result = seqsql.analyze(
        "units",
        connection=con,
        arm="arm",
        control="a",
        metrics="y",
        where="y not in (select y from outliers)",
    )
    assert only(result)["effect"] == 1


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({"table": "units", "where": "yy > 1"}, 'no column "yy" in table "units"; did you mean "y"?'),
        ({"table": "units", "where": "y >"}, "units.where: not valid SQL"),
        ({"table": "units", "where": "arm = 'a"}, "units.where: not valid SQL"),
        ({"table": "units", "where": "true; drop table units"}, "should be one piece of SQL"),
        ({"sql": "delete from units"}, "units.sql: should be one SELECT"),
        ({"sql": "select * from units; drop table units"}, "should be one piece of SQL"),
    ],
)
def test_bad_sql_is_refused_before_it_runs(units, message):
    con = database(units=two_arms([1], [2]))
    with pytest.raises(seqsql.InputError) as refused:
        seqsql.run({"units": units | {"arm": "arm"}, "control": "a", "metrics": ["y"]}, connection=con)
    assert message in str(refused.value)
    assert con.table("units").count().execute() == 2


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("orders", ("orders", None, None)),
        ("my-project.shop.order lines", ("order lines", "shop", "my-project")),
        ("`my-project.shop.orders`", ("orders", "shop", "my-project")),
        ('shop."v1.2 ""x"""', ('v1.2 "x"', "shop", None)),
    ],
)
def test_table_names(text, parts):
    assert TableName.parse(text) == parts


@pytest.mark.parametrize(("dialect", "name"), users_queries.cases("duckdb"))
def test_a_query_means_the_same_alone_and_inside(dialect, name, cli, tmp_path):
    users_queries.check(DuckDB(database()), name, cli, tmp_path)


@pytest.mark.parametrize(
    ("opening", "closing"),
    [("(", ")"), ("coalesce(", ")"), ("not not ", ""), ("case when ", " then true end")],
)
def test_nesting_has_a_limit(opening, closing):
    def analyze(depth):
        where = opening * depth + "y < 9" + closing * depth
        return seqsql.analyze(two_arms([1], [2, 40]), arm="arm", control="a", metrics="y", where=where)

    assert only(analyze(100))["effect"] == 1
    with pytest.raises(seqsql.InputError, match="nested more than 100 levels"):
        analyze(3000)
