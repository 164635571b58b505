import os
from pathlib import Path

import duckdb
import pyarrow.parquet
import pytest
import yaml

from tests.scheduling import UNITS


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for wave in (1, 2):
        Path(f"data/wave={wave}").mkdir(parents=True)
        pyarrow.parquet.write_table(UNITS, f"data/wave={wave}/part.parquet")
    for name in ("data/wave=2/u.csv", "u.csv", "export.html"):
        UNITS.to_pandas().to_csv(name, index=False)
    Path("link.csv").symlink_to("u.csv")
    Path("linked").symlink_to("data")
    os.link("u.csv", "hard.csv")
    with duckdb.connect("shop.duckdb") as con:
        con.sql("CREATE VIEW units AS FROM 'u.csv'")
        con.sql("CREATE TABLE stored AS FROM 'u.csv'")

    def contents():
        return {
            file: file.read_bytes() for file in Path().rglob("*.*") if file.suffix not in (".yml", ".duckdb")
        }

    return contents


def run(cli, units, *flags):
    spec = {"name": "s", "connection": "duckdb://shop.duckdb", "units": units | {"arm": "arm"}}
    Path("s.yml").write_text(yaml.safe_dump(spec | {"control": "a", "metrics": ["y"]}))
    return cli("run", "s.yml", *flags)


@pytest.mark.parametrize(
    ("units", "flag", "path"),
    [
        ({"file": "data"}, "--output", "data/wave=2/part.parquet"),
        ({"file": "data/**/*.csv"}, "--output", "linked/wave=2/u.csv"),
        ({"file": "link.csv"}, "--output", "u.csv"),
        ({"file": "u.csv"}, "--output", "hard.csv"),
        ({"file": "export.html"}, "--report", "export.html"),
        ({"sql": "from 'u.csv'"}, "--output", "link.csv"),
        ({"sql": "from read_csv('u' || '.csv')"}, "--output", "u.csv"),
        (
            {"sql": "from read_parquet('data/*/*.parquet') where wave = 1"},
            "--output",
            "data/wave=2/part.parquet",
        ),
        ({"table": "units"}, "--output", "u.csv"),
        ({"table": "stored", "where": "y in (select y from units)"}, "--output", "u.csv"),
    ],
)
def test_a_file_that_is_read_is_not_overwritten_and_no_table_is_written(cli, files, units, flag, path):
    before = files()
    code, _, err = run(cli, units, flag, path, "--write", "results")
    assert (code, err) == (2, f'error: cannot write "{path}": it is an input of this run\n')
    assert files() == before
    with duckdb.connect("shop.duckdb") as con:
        assert con.sql("SHOW TABLES").fetchall() == [("stored",), ("units",)]


def test_a_file_that_is_not_read_is_replaced(cli, files):
    assert (
        run(
            cli,
            {"sql": "from read_csv('export.html', nullstr = '*') where arm <> 'u.csv'"},
            "--output",
            "u.csv",
        ).code
        == 0
    )
    assert Path("u.csv").read_text().startswith("experiment,metric,")
