"""python -m benchmarks.speed: every workload, each in a process of its own, as a Markdown table."""

import argparse
import multiprocessing
import os
import platform
import sys

import duckdb

from benchmarks.speed.workloads import WORKLOADS, run


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--scale", type=float, default=1.0, help="a share of the stated sizes, for a trial")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"DuckDB {duckdb.__version__}"
    )
    print(
        f"Medians of {options.repeats}, at {options.scale:.0%} of the stated sizes.\n\n"
        "| Work | Measured |\n| --- | --- |",
        flush=True,
    )
    failed = []
    for name in options.only:
        process = multiprocessing.get_context("spawn").Process(
            target=run, args=(name, options.scale, options.repeats)
        )
        process.start()
        process.join()
        failed += [name] if process.exitcode else []
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
