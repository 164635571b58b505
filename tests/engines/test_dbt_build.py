import json
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import ibis
import pyarrow as pa
import pytest
import yaml

import seqsql
from tests.engines.conftest import require_module
from tests.engines.servers.postgres import PASSWORD
from tests.engines.warehouses import DuckDB
from tests.helpers import assert_same
from tests.scheduling import stored
from tests.worlds import tables

EXAMPLE = Path(__file__).parents[2] / "sql"
CONTROL, OTHER = "it's {{ 1 + 1 }}", '{% raw %} "b" {# {{{ \\'


def build(project, *flags):
    """The status of each model and test, by name."""
    require_module("dbt.cli")
    command = [Path(sys.executable).with_name("dbt"), "build", "--profiles-dir", ".", "--no-version-check"]
    done = subprocess.run([*command, *flags], cwd=project, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    results = json.loads((project / "target" / "run_results.json").read_text())["results"]
    return {result["unique_id"].split(".")[2]: result["status"] for result in results}


def test_the_example_project_builds_and_equals_a_run(tmp_path):
    project = Path(
        shutil.copytree(
            EXAMPLE / "dbt", tmp_path / "dbt", ignore=shutil.ignore_patterns("target", "*.duckdb")
        )
    )
    statuses = build(project)
    assert set(statuses.values()) == {"success", "pass"} and len(statuses) == 8
    result = seqsql.run(EXAMPLE / "checkout.yml", connection=f"duckdb://{project}/shop.duckdb")
    with duckdb.connect(project / "shop.duckdb") as con:
        assert_same(con.table("checkout_results").to_arrow_table(), result)


@pytest.mark.parametrize("engine", ["duckdb", "postgres"])
def test_awkward_labels_stay_text_and_a_wrong_split_warns(engine, request, cli, tmp_path):
    data = tables(8, 400, kinds=("instant", "local"), arms=(CONTROL, OTHER))
    if engine == "duckdb":
        url = f"duckdb://{tmp_path}/shop.duckdb"
        warehouse, output = DuckDB(ibis.connect(url)), {"type": "duckdb", "path": "shop.duckdb"}
    else:
        url, warehouse = request.getfixturevalue("postgres_url"), request.getfixturevalue("postgres")
        output = {"type": "postgres", "host": "127.0.0.1", "port": request.getfixturevalue("postgres_port")}
        output |= {"user": "seqsql", "password": PASSWORD, "dbname": "postgres", "schema": "public"}
    warehouse.load(
        raw_exposures=data["exposures"].append_column(
            "Rev {{ usd }}", pa.array(range(len(data["exposures"])))
        ),
        orders=data["orders"],
    )
    if engine == "duckdb":
        warehouse.con.disconnect()
    schema = output.get("schema", "main")
    spec = {
        "name": "{{ checkout }}",
        "connection": url,
        "units": {"sql": f"select * from {schema}.raw_exposures where device <> '{{{{'", "id": "id", "arm": "arm", "time": "time"},
        "control": CONTROL,
        "arms": {CONTROL: 0.9, OTHER: 0.1},
        "segments": ["country"],
        "timezone": "America/New_York",
        "events": {"orders": {"table": "orders", "id": "id", "time": "time"}},
        "metrics": {
            "{{ ref('x') }}": {"column": "Rev {{ usd }}"},
            "revenue": {"events": "orders", "aggregate": "sum", "column": "amount", "window": "1d", "cuped": "2d"},
        },
    }  # fmt: skip
    (tmp_path / "spec.yml").write_text(yaml.safe_dump(spec))
    (tmp_path / "profiles.yml").write_text(
        yaml.safe_dump({"shop": {"target": "t", "outputs": {"t": output}}})
    )
    shutil.copy(EXAMPLE / "dbt" / "dbt_project.yml", tmp_path)
    assert cli("dbt", tmp_path / "spec.yml", "--project-dir", tmp_path).code == 0
    assert not any("s3cret" in file.read_text() for file in tmp_path.glob("*/seqsql/*"))

    statuses = build(tmp_path)
    assert {name.removeprefix("checkout_results"): status for name, status in statuses.items()} == {
        "": "success",
        "_unique_key": "pass",
        "_ordered_bounds": "pass",
        "_has_control": "pass",
        "_sample_ratio": "warn",
        "_caution": "warn",
    }
    rows = stored(ibis.connect(url), "checkout_results")
    assert {(row["experiment"], row["control"], row["arm"]) for row in rows} == {
        ("{{ checkout }}", CONTROL, OTHER)
    }
    assert_same(rows, seqsql.run(tmp_path / "spec.yml"))
    if engine == "postgres":
        warehouse.execute("DROP TABLE checkout_results")
