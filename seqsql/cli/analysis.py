"""The commands that compute a result. Each imports what it needs when it runs, so that --help is quick."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import seqsql
from seqsql.cli.options import (
    ANALYSIS,
    FILES,
    LIMITS,
    OUTPUT,
    SIZES,
    WAREHOUSE,
    AsOf,
    Connect,
    Control,
    Failure,
    Shares,
    SpecFile,
    derived_of,
    split_of,
    taken,
    with_options,
)
from seqsql.errors import InputError
from seqsql.present.console import console
from seqsql.text import counted, inert, quoted

Source = Annotated[str, typer.Argument(help="A file or glob; with --connect, a table.", show_default=False)]


def _text(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, show_default=False)


def demo(
    folder: Annotated[Path, typer.Option("--dir", metavar="DIR", help="Where its files go.")] = Path(
        "seqsql-demo"
    ),
) -> None:
    """Simulate an experiment with a known effect, analyze it and write a report."""
    from seqsql import demo
    from seqsql.cli.deliver import deliver

    spec = demo.create(folder)
    report = spec.with_name("report.html")
    deliver(lambda: seqsql.run(spec), report=report)
    console().print(f"\n{demo.truth()}\n")
    print(inert(f"Report, to open in a browser: {report}"))
    print(inert(f"Spec, as a starting point for your own: {spec}"))


@with_options(ANALYSIS, OUTPUT, FILES, LIMITS)
def analyze(
    source: Source,
    arm: Annotated[str, _text("COLUMN", "The column of the arm.")],
    control: Control,
    metric: Annotated[list[str], _text("COLUMN", "A column to compare; repeat it for more.")],
    unit: Annotated[
        str | None, _text("COLUMN", "The unit's id, if it can have several rows. The first counts.")
    ] = None,
    time: Annotated[str | None, _text("COLUMN", "The exposure time, for a history.")] = None,
    bucket: Annotated[
        str | None, _text("hour|day|week|month", "The step of the history. Default: day.")
    ] = None,
    timezone: Annotated[str | None, _text("ZONE", "Of the buckets. Default: UTC.")] = None,
    segment: Annotated[list[str] | None, _text("COLUMN", "A column to slice by; repeat it for more.")] = None,
    where: Annotated[str | None, _text("SQL", "A condition that rows must meet.")] = None,
    derive: Annotated[list[str] | None, _text("NAME=SQL", "A new column; repeat it for more.")] = None,
    share: Shares = None,
    as_of: AsOf = None,
    connect: Connect = None,
    **options: Any,
) -> None:
    """Analyze a table with one row per unit."""
    from seqsql.cli.deliver import deliver

    output, arms = taken(options, OUTPUT), split_of(share)
    _check_srm(output, arms, "--share")
    options |= {"arm": arm, "control": control, "metrics": metric, "unit": unit, "time": time}
    options |= {"bucket": bucket, "timezone": timezone, "segments": segment, "where": where, "arms": arms}
    options["derive"] = derived_of(derive)
    deliver(lambda: seqsql.analyze(source, as_of=as_of, connection=connect, **options), **output)


@with_options(ANALYSIS, OUTPUT, WAREHOUSE, LIMITS)
def run(spec: SpecFile, as_of: AsOf = None, connect: Connect = None, **options: Any) -> None:
    """Analyze the experiment that a spec describes. Options replace the spec's keys."""
    from seqsql.cli.deliver import deliver
    from seqsql.job import opened
    from seqsql.pipeline import dry_run_bytes
    from seqsql.spec.load import load

    output, dry_run = taken(options, OUTPUT), options.pop("dry_run")
    writing = {name: options.pop(name) for name in ("write", "incremental", "full_refresh")}
    experiment = load(spec, options)
    _check_srm(output, experiment.arms or experiment.phases, "arms in the spec")
    if dry_run:
        with opened(experiment, as_of, connect, **writing, dry=True) as job:
            size = dry_run_bytes(job.engine, job.spec, job.timeline)
        over = ", more than max_bytes" if size > (experiment.max_bytes or size) else ""
        print(f"{size} bytes ({size / 2**30:,.2f} GiB) would be scanned{over}.")
        return

    def compute() -> seqsql.Result:
        result = seqsql.run(experiment, as_of=as_of, connection=connect, **writing)
        if writing["write"]:
            print(f"Wrote {counted(len(result), 'row')} to {quoted(writing['write'])}.", file=sys.stderr)
        return result

    deliver(compute, spec, **output)


@with_options(ANALYSIS, OUTPUT, FILES, SIZES)
def finalize(
    source: Source,
    control: Control,
    cumulative: Annotated[
        bool, typer.Option("--cumulative", help="Each row holds all units so far.")
    ] = False,
    share: Shares = None,
    connect: Connect = None,
    **options: Any,
) -> None:
    """Bounds for rows aggregated elsewhere: arm, n, mean and variance."""
    from seqsql.cli.deliver import deliver

    output, arms = taken(options, OUTPUT), split_of(share)
    _check_srm(output, arms, "--share")
    options |= {"control": control, "cumulative": cumulative, "arms": arms}
    deliver(lambda: seqsql.finalize(source, connection=connect, **options), **output)


def _check_srm(output: dict[str, Any], arms: object, cure: str) -> None:
    if Failure.srm in (output["fail_on"] or []) and not arms:
        raise InputError(f"--fail-on srm needs the planned split; give it with {cure}")
