import shutil
from pathlib import Path

import pytest
import yaml

EXAMPLE = Path(__file__).parents[3] / "sql"


@pytest.fixture
def project(tmp_path):
    return Path(
        shutil.copytree(
            EXAMPLE / "dbt",
            tmp_path / "dbt",
            ignore=shutil.ignore_patterns("target", "logs", "*.duckdb", "seqsql"),
        )
    )


def written(project):
    return {str(file.relative_to(project)): file.read_text() for file in project.glob("*/seqsql/*")}


def variant(project, old, new):
    (project / "spec.yml").write_text((EXAMPLE / "checkout.yml").read_text().replace(old, new))
    return project / "spec.yml"


def test_the_example_project_is_current_and_can_be_written_again(cli, project):
    for _ in range(2):
        assert cli("dbt", EXAMPLE / "checkout.yml", "--project-dir", project).code == 0
        assert written(project) == written(EXAMPLE / "dbt"), "run make generated"
    model = written(project)["models/seqsql/checkout_results.sql"]
    assert "FROM {{ ref('exposures') }}" in model and "FROM {{ ref('orders') }}" in model


@pytest.mark.parametrize(
    ("table", "call", "declares"),
    [
        ("raw.orders", "source('checkout_results_raw', 'orders')", True),  # not the model of the same name
        ("main.orders", "ref('orders')", False),
        ("landing.ORDERS_V2", "source('shop', 'sales')", False),
        ("elsewhere", "source('checkout_results', 'elsewhere')", True),
    ],
)
def test_a_table_becomes_a_ref_or_a_source(cli, project, table, call, declares):
    (project / "models" / "sources.yml").write_text(
        "sources: [{name: shop, schema: landing, tables: [{name: sales, identifier: orders_v2}]}]"
    )
    out = cli("dbt", variant(project, "table: orders", f"table: {table}"), "--project-dir", project).out
    files = written(project)
    assert (
        f"{table} is read as {call}" in out
        and f"{{{{ {call} }}}}" in files["models/seqsql/checkout_results.sql"]
    )
    assert ("sources" in yaml.safe_load(files["models/seqsql/checkout_results.yml"])) == declares


@pytest.mark.parametrize("how", ["foreign", "edited", "other experiment"])
def test_no_file_that_it_did_not_write_is_overwritten(cli, project, how):
    cli("dbt", EXAMPLE / "checkout.yml", "--project-dir", project)
    test = project / "tests" / "seqsql" / "checkout_results_sample_ratio.sql"
    if how != "other experiment":
        test.write_text(test.read_text() + "and 1 = 1" if how == "edited" else "select 1")
    before = written(project)
    spec = variant(
        project,
        *(("name: checkout", "name: Checkout!") if how == "other experiment" else ("cap: 500", "cap: 9")),
    )
    code, _, err = cli("dbt", spec, "--project-dir", project)
    assert code == 2 and "Nothing was written" in err
    assert written(project) == before


def test_a_folder_that_is_no_project(cli, tmp_path):
    code, _, err = cli("dbt", EXAMPLE / "checkout.yml", "--project-dir", tmp_path)
    assert code == 2 and "no readable dbt_project.yml" in err
    assert list(tmp_path.iterdir()) == []


def test_a_model_declares_its_own_sources_even_if_another_generated_file_has_them(cli, project):
    spec = variant(project, "table: orders", "table: raw.orders")
    cli("dbt", spec, "--project-dir", project)
    spec.write_text(spec.read_text().replace("name: checkout", "name: search"))
    cli("dbt", spec, "--project-dir", project)
    assert "checkout" not in written(project)["models/seqsql/search_results.sql"]


def test_dropping_a_source_that_another_model_uses_warns(cli, project):
    cli("dbt", variant(project, "table: orders", "table: raw.orders"), "--project-dir", project)
    (project / "models" / "older.sql").write_text("from {{ source('checkout_results_raw', 'orders') }}")
    assert "older.sql" in cli("dbt", EXAMPLE / "checkout.yml", "--project-dir", project).err


@pytest.mark.parametrize(
    ("dialect", "written_as", "becomes"),
    [
        ("snowflake", "orders at(offset => -60) o", "{{ ref('orders') }} at(offset => -60) o"),
        ("bigquery", "`my-p.raw.orders` for system_time as of x()", "'orders') }} for system_time as of x()"),
        ("bigquery", "my-p.raw.events_* e, e.items", "'events_*') }} e, e.items"),
        ("spark", "orders version as of 3", "{{ ref('orders') }} version as of 3"),
        ("clickhouse", "orders final", "{{ ref('orders') }} as orders final"),
        ("postgres", "Raw.Sales where raw.sales.amount > 0", "'sales') }} as sales where sales.amount > 0"),
        ("duckdb", "'exports/orders.parquet'", "from 'exports/orders.parquet'"),
    ],
)
def test_only_the_name_of_a_table_is_replaced(cli, project, dialect, written_as, becomes):
    spec = variant(project, "table: orders", f'sql: "select * from {written_as}"')
    assert cli("dbt", spec, "--project-dir", project, "--dialect", dialect).code == 0
    model = written(project)["models/seqsql/checkout_results.sql"]
    assert "".join(becomes.split()) in "".join(model.lower().split())
