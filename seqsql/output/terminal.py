"""The latest bucket as a table for a person."""

import io
import itertools
from collections.abc import Iterator
from typing import Any

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from seqsql.moments import ALL
from seqsql.output import wording
from seqsql.result import Result
from seqsql.text import counted, inert

WIDTH = 100
_MOST_VALUES = 20
_STYLES = {"better": "green", "worse": "red", "non_inferior": "cyan", "undecided": "none"}

Row = dict[str, Any]


def console(**options: Any) -> Console:
    """Prints text as it is: Rich would otherwise read [brackets] and :colons: in users' labels."""
    screen = Console(markup=False, emoji=False, highlight=False, **options)
    if not screen.is_terminal:
        screen.width = WIDTH
    return screen


def show(result: Result, screen: Console) -> None:
    for block in _blocks(result):
        screen.print(block)


def as_text(result: Result) -> str:
    screen = console(file=io.StringIO(), force_terminal=False, force_jupyter=False)
    show(result, screen)
    for warning in result.warnings:
        screen.print(f"Warning: {warning}")
    return "\n".join(line.rstrip() for line in screen.file.getvalue().splitlines())  # type: ignore[attr-defined]


def _blocks(result: Result) -> Iterator[RenderableType]:
    rows = result.latest().to_arrow().to_pylist()
    if not rows:
        yield "No results yet: no unit has a value for any metric."
        return
    comparisons: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        comparisons.setdefault((row["experiment"], row["arm"]), []).append(row)
    for (experiment, arm), group in comparisons.items():
        title = f"{experiment}: {arm} against {group[0]['control']}"
        if group[0]["bucket"] is not None:
            size = getattr(result._context.settings, "bucket", "bucket")
            last = wording.bucket(max(row["bucket"] for row in group))
            title += (
                f", through {last}"
                if size == "day"
                else f", through the {size} {'' if size == 'bucket' else 'of '}{last}"
            )
        yield Text(inert(title), "bold")
        yield ""
        yield _table(group, result)
        yield ""
    yield from (Text(line, "dim") for line in _legend(rows, result))


def _table(rows: list[Row], result: Result) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("Metric", overflow="fold")
    for title in ("Units", "Control", "Arm", "Lift"):
        table.add_column(title, justify="right", overflow="fold", no_wrap=True)
    table.add_column(f"{wording.confidence(rows[0]['alpha'])} bounds", justify="right", no_wrap=True)
    table.add_column("Verdict", no_wrap=True)
    for metric, of_metric in itertools.groupby(rows, lambda row: row["metric"]):
        goal = wording.goal(result._context.readings[metric])
        name = Text.assemble((inert(metric), "bold"), f" ({goal})" if goal else "")
        for i, (segment, of_segment) in enumerate(itertools.groupby(of_metric, lambda row: row["segment"])):
            values = list(of_segment)
            if segment == ALL:
                table.add_row(name, *_cells(values[0]))
                continue
            if i == 0:
                table.add_row(name)
            shown = _worth_showing(values)
            for row in shown:
                table.add_row(Text(inert(f"  {segment}: {row['segment_value']}")), *_cells(row))
            if len(shown) < len(values):
                table.add_row(Text(inert(f"  {segment}: {len(values) - len(shown):,} more"), "dim"))
    return table


def _worth_showing(values: list[Row]) -> list[Row]:
    """Of a long segment: the values whose findings survive correction, then the largest."""
    ranked = sorted(values, key=lambda row: (not wording.survives(row), -row["n_control"] - row["n_arm"]))
    kept = {id(row) for row in ranked[:_MOST_VALUES]}
    return [row for row in values if id(row) in kept]


def _cells(row: Row) -> list[Text]:
    verdict = wording.VERDICTS[row["verdict"]]
    if _is_segment_finding(row):
        verdict += ", holds" if wording.survives(row) else ", tentative"
    texts = [
        f"{row['n_control'] + row['n_arm']:,}",
        wording.number(row["mean_control"], beside=row["mean_arm"]),
        wording.number(row["mean_arm"], beside=row["mean_control"]),
        wording.percent(row["lift"]),
        wording.bounds(row),
    ]
    return [*map(Text, texts), Text(verdict, _STYLES[row["verdict"]])]


def _is_segment_finding(row: Row) -> bool:
    return row["segment"] != ALL and row["verdict"] in ("better", "worse")


def _legend(rows: list[Row], result: Result) -> Iterator[str]:
    yield "The bounds stay valid however often you look. Units are those of both arms."
    verdicts = {row["verdict"] for row in rows}
    if "undecided" in verdicts:
        yield wording.UNDECIDED
    if "non_inferior" in verdicts:
        yield "Within margin: any harm is smaller than the margin that was set for the metric."
    if any(map(_is_segment_finding, rows)):
        yield "A segment's finding holds if it survives correction for all segments; a tentative one may be chance."
    if notes := sorted({row["note"] for row in rows if row["note"] and row["effect_lower"] is not None}):
        yield f"diff. gives bounds on arm minus control, where the lift has none: {'; '.join(notes)}."
    if absent := [name for name in result._context.readings if all(row["metric"] != name for row in rows)]:
        yield inert(f"No unit has a value yet for {counted(len(absent), 'metric')}: {', '.join(absent)}.")
