"""The two promises of compatibility, against files that a release wrote. They are never written again."""

import json
import shutil
from pathlib import Path

import jinja2
import pyarrow.parquet
import pytest

import seqsql
from tests.helpers import assert_same, database, keyed
from tests.released.write_fixtures import interface
from tests.scheduling import stored

RELEASE = Path(__file__).parent / "edfebd5"
SPEC = RELEASE / "shop.yml"


def table(name):
    return pyarrow.parquet.read_table(RELEASE / f"{name}.parquet")


def unchanged(rows):
    """The lift's bounds have been corrected since."""
    return rows.drop_columns(["lift_lower", "lift_upper"])


@pytest.fixture
def con():
    con = database()
    con.con.execute((RELEASE / "tables.sql").read_text()).fetchall()
    return con


def test_every_name_argument_flag_and_key_is_still_there():
    now = interface()
    for kind, owners in json.loads((RELEASE / "interface.json").read_text()).items():
        for owner, names in owners.items():
            assert set(names) <= set(now[kind][owner]), (kind, owner)


def test_its_spec_gives_its_rows_with_its_columns_first(con):
    rows, then = seqsql.run(SPEC, connection=con, as_of="2025-01-09").to_arrow(), table("first_night")
    assert list(rows.schema)[: then.num_columns] == list(then.schema)
    assert_same(rows, unchanged(then))


def test_its_moments_finalize_to_its_rows():
    result = seqsql.finalize(RELEASE / "moments.csv", control="a", arms={"a": 1, "b": 1}, min_units=5)
    assert_same(result, unchanged(table("first_night")))


def test_its_state_carries_on_and_its_result_table_is_healed(con):
    for name in ("results", "results_state"):
        con.con.from_arrow(table(name)).create(name)
    with pytest.raises(AssertionError, match="appears twice"):
        keyed(table("results"))
    con.con.sql("DELETE FROM exposures WHERE test = 'ended'")
    expected = seqsql.run(SPEC, connection=con, as_of="2025-01-13")
    con.con.sql(
        "DELETE FROM orders WHERE time < '2025-01-02'"
    )  # so the first buckets must come from the state
    for day in (11, 12, 13):
        result = seqsql.run(SPEC, connection=con, as_of=f"2025-01-{day}", write="results", incremental=True)
        assert not any("rebuilt" in warning or "missing" in warning for warning in result.warnings)
    assert_same(stored(con, "results", "live"), expected)
    ended = [row for row in table("first_night").to_pylist() if row["experiment"] == "ended"]
    assert_same(stored(con, "results", "ended"), ended)


def test_its_dbt_files_are_recognized_and_written_again_to_the_same_effect(con, cli, tmp_path):
    project = Path(shutil.copytree(RELEASE / "dbt", tmp_path / "dbt"))

    def built():
        model = jinja2.Template((project / "models/seqsql/shop_results.sql").read_text())
        sql = model.render(config=lambda **_: "", execute=False, source=lambda _, name: name)
        return con.con.sql(sql).to_arrow_table()

    then = built()
    assert cli("dbt", SPEC, "--project-dir", project, "--dialect", "duckdb").code == 0
    assert_same(built(), unchanged(then))
