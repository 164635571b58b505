"""How long a large report takes to write and to open: python -m benchmarks.report"""

import argparse
import contextlib
import datetime as dt
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import seqsql

# Chromium calls home at every start unless told not to. The last flag leaves it no host to find.
_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]
_PAINTED = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def find_chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextlib.contextmanager
def chromium() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=_OFFLINE)


def simulated(metrics: int, values: int, days: int, experiments: int = 1) -> seqsql.Result:
    """Every segment value gets 50 units per arm and day."""
    keys = {
        "metric": [f"metric {i + 1}" for i in range(metrics)],
        "bucket": [dt.date(2025, 1, 1) + dt.timedelta(i) for i in range(days)],
        "arm": ["control", "green"],
        "segment_value": [f"city {i + 1}" for i in range(values)],
    }
    cities = pd.MultiIndex.from_product(list(keys.values()), names=list(keys)).to_frame(index=False)
    means = np.random.default_rng(1).normal(10 + 0.2 * (cities.arm == "green"), 5 / 50**0.5)
    cities = cities.assign(segment="city", n=50, mean=means, variance=25.0)
    whole = cities.groupby(["metric", "bucket", "arm"], as_index=False, sort=False)["mean"].mean()
    whole = whole.assign(segment="(all)", segment_value="(all)", n=50 * values, variance=25.5)
    rows = [part.assign(experiment=f"test {i + 1}") for i in range(experiments) for part in (whole, cities)]
    return seqsql.finalize(pd.concat(rows, ignore_index=True), control="control")


def seconds_in_browser(report: Path) -> tuple[float, float]:
    """To open the page, and to switch the metric: each until the charts are painted, in a new browser."""
    with chromium() as browser:
        page = browser.new_page()
        start = time.perf_counter()
        page.goto(report.as_uri())
        if page.is_visible("#overview"):
            page.click("#overview a")
        page.wait_for_selector("#history .band", state="attached")
        page.evaluate(_PAINTED)
        opened = time.perf_counter()
        page.select_option("#metric", index=page.locator("#metric option").count() - 1)
        page.evaluate(_PAINTED)
        return opened - start, time.perf_counter() - opened


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"metrics": 20, "values": 200, "days": 90, "experiments": 1, "runs": 5}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    if not find_chromium():
        parser.error("there is no chromium on PATH")
    result = simulated(options.metrics, options.values, options.days, options.experiments)
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.html"
        start = time.perf_counter()
        result.to_html(report)
        writing = time.perf_counter() - start
        print(f"{len(result):,} rows, {report.stat().st_size / 1e6:.1f} MB, written in {writing:.1f} s")
        runs = [seconds_in_browser(report) for _ in range(options.runs)]
    for name, seconds in zip(("open", "switch metric"), zip(*runs, strict=True), strict=True):
        print(f"{name}: median {statistics.median(seconds):.2f} s, slowest {max(seconds):.2f} s")


if __name__ == "__main__":
    main()
