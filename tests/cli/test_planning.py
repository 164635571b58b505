import csv
import io
import json
import subprocess
import sys

import pytest

PLAN = ("plan", "--baseline", "0.1", "--mde", "10%", "--split", "0.5,0.5", "--units-per-day", "4000")


def test_a_plan_has_the_same_numbers_in_every_format(cli):
    (row,) = json.loads(cli(*PLAN, "--format", "json").out)
    (text,) = csv.DictReader(io.StringIO(cli(*PLAN, "--format", "csv").out))
    shown = dict(line.split()[:2] for line in cli(*PLAN).out.splitlines()[3:])
    assert row["n_fixed_horizon"] == pytest.approx(29_500, rel=1e-3)
    assert len(shown) == 10
    for name, value in shown.items():
        assert int(value.replace(",", "")) == int(text[name]) == row[name]


def test_a_plan_warns_and_fails_on_standard_error(cli):
    rough = cli("plan", "--baseline", "0.1", "--mde", "0.5", "--format", "json")
    assert rough.code == 0 and rough.err.startswith("warning: These sizes are rough")
    assert json.loads(rough.out)[0]["mde"] == 0.5
    failed = cli("plan", "--baseline", "25", "--mde", "1")
    assert (failed.code, failed.out) == (2, "") and "--sd" in failed.err


def test_a_plan_imports_no_engine():
    script = (
        "import atexit, sys; from seqsql.cli.main import main; "
        "atexit.register(lambda: print({'ibis', 'scipy', 'pandas', 'pyarrow'} & set(sys.modules))); "
        f"main({list(PLAN)})"
    )
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert ran.stdout.splitlines()[-1] == "set()"


def test_aa_reports_each_metric(cli, tmp_path):
    (tmp_path / "u.csv").write_text(
        "arm,[x],flat\n" + "".join(f"{'ab'[i % 2]},{i % 7},1\n" for i in range(400))
    )
    spec = tmp_path / "shop.yml"
    spec.write_text('units: {file: u.csv, arm: arm}\ncontrol: a\nmetrics: ["[x]", flat]\n')
    command = ("aa", spec, "--runs", 10, "--share", "a=0.7", "--share", "b=0.3")
    shown = cli(*command)
    # With no alarm in 10 runs, the exact upper bound is 1 - 0.025^(1/10).
    assert "0.0% (0.0% to 30.8%)" in shown.out and "[x]" in shown.out
    assert "flat: no run had bounds" in shown.out
    assert shown.err == "warning: The units have no time column, so each run had a single look.\n"
    rows = json.loads(cli(*command, "--format", "json").out)
    assert [(row["experiment"], row["seqsql_rate"]) for row in rows] == [("shop", 0), ("shop", None)]
