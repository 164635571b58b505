"""The package as users get it: from a wheel and from a git URL, outside the checkout.

The dependencies are borrowed from this environment, so that no test reaches a registry.
"""

import site
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo(source, tmp_path):
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, ROOT], check=True)
        (package,) = tmp_path.glob("*.whl")
    venv.create(tmp_path / "env", symlinks=True)
    python = tmp_path / "env" / "bin" / "python"
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(site.getsitepackages()[0])
    subprocess.run([python, *PIP[1:], "install", *OFFLINE, "--ignore-installed", package], check=True)

    where = subprocess.check_output(
        [python, "-c", "import seqsql; print(seqsql.__file__)"], cwd=tmp_path, text=True
    )
    assert Path(where.strip()).parent == packages / "seqsql"
    assert (packages / "seqsql" / "py.typed").exists()
    out = subprocess.check_output([python.with_name("seqsql"), "demo"], cwd=tmp_path, text=True)
    assert "true lift" in out and "Better" in out
    assert "Ship green" in (tmp_path / "seqsql-demo" / "report.html").read_text()
