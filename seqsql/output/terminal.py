"""The latest bucket as a table for a person."""

import io
from collections.abc import Iterator
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from seqsql.output import decision, wording
from seqsql.result import Result
from seqsql.text import inert

WIDTH = 100
_MOST_VALUES = 20
_LEAST_FOR_LABELS = 14
_STYLES = {"better": "green", "worse": "red", "non_inferior": "cyan", "undecided": "none"}


def console(**options: Any) -> Console:
    """Prints text as it is: Rich would otherwise read [brackets] and :colons: in users' labels."""
    screen = Console(markup=False, emoji=False, highlight=False, **options)
    if not screen.is_terminal:
        screen.width = WIDTH
    return screen


def show(result: Result, screen: Console) -> None:
    comparisons = decision.comparisons(result)
    if not comparisons:
        screen.print(wording.NO_RESULTS)
        return
    for comparison in comparisons:
        title = f"{comparison.experiment}: {comparison.arm} against {comparison.control}"
        screen.print(Text(inert(", ".join(filter(None, (title, comparison.through)))), "bold"), end="\n\n")
        _print_table(list(_lines(comparison)), result._context.settings.alpha, screen)
        screen.print()
    rows = [row for comparison in comparisons for standing in comparison.standings for row in standing.rows]
    legend = decision.legend(result, comparisons, rows)
    for line in [wording.TENTATIVE] * any(map(wording.is_finding, rows)) + legend:
        screen.print(Text(inert(line), "dim"))


def as_text(result: Result) -> str:
    text = io.StringIO()
    screen = console(file=text, force_terminal=False, force_jupyter=False)
    show(result, screen)
    for warning in result.warnings:
        screen.print(f"Warning: {warning}")
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _print_table(lines: list[list[Text]], alpha: float, screen: Console) -> None:
    """Labels fold. Numbers are never cut: where they do not fit, the table is wider than the screen."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.add_column("Metric", overflow="fold")
    needed = _LEAST_FOR_LABELS
    titles = ("Units", "Control", "Arm", "Lift", f"{wording.confidence(alpha)} bounds", "Verdict")
    for i, title in enumerate(titles, 1):
        table.add_column(title, justify="left" if title == "Verdict" else "right", no_wrap=True)
        needed += 2 + max([len(title), *(len(line[i]) for line in lines if len(line) > 1)])
    for line in lines:
        table.add_row(*line)
    width, screen.width = screen.width, max(screen.width, needed)
    screen.print(table)
    screen.width = width


def _lines(comparison: decision.Comparison) -> Iterator[list[Text]]:
    for standing in comparison.standings:
        goal = wording.goal(standing.reading)
        name = Text.assemble((inert(standing.metric), "bold"), f" ({goal})" if goal else "")
        yield [name, *_cells(standing.overall)] if standing.overall else [name]
        for segment, rows in standing.segments.items():
            shown = {id(row) for row in decision.by_importance(rows)[:_MOST_VALUES]}
            for row in (row for row in rows if id(row) in shown):
                yield [Text(inert(f"  {segment}: {row['segment_value']}")), *_cells(row)]
            if hidden := len(rows) - len(shown):
                yield [Text(inert(f"  {segment}: {hidden:,} more in --format csv"), "dim")]


def _cells(row: decision.Row) -> list[Text]:
    texts = [
        f"{decision.units(row):,}",
        wording.number(row["mean_control"], beside=row["mean_arm"]),
        wording.number(row["mean_arm"], beside=row["mean_control"]),
        wording.percent(row["lift"]),
        wording.bounds(row),
    ]
    return [*map(Text, texts), Text(wording.verdict(row), _STYLES[row["verdict"]])]
