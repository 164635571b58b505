import io
import re

import pandas as pd

import seqsql
from seqsql.present import terminal
from seqsql.result import outcome_of


def finalized(*comparisons, **columns):
    """Each comparison is a segment value and the arm's mean, against a control mean of 10."""
    rows = [
        {
            "segment": "(all)" if value == "(all)" else "country",
            "segment_value": value,
            "arm": arm,
            "n": 5000,
            "mean": mean,
            "variance": 4,
        }
        for value, treated in comparisons
        for arm, mean in (("old", 10), ("new", treated))
    ]
    return seqsql.finalize(pd.DataFrame(rows).assign(**columns), control="old")


def line(text, start):
    return next(re.split(r" {2,}", row.strip()) for row in text.splitlines() if row.strip().startswith(start))


def test_a_row_has_the_means_the_lift_its_bounds_and_the_verdict():
    text = repr(finalized(("(all)", 11), metric="revenue", experiment="checkout"))
    assert text.startswith("checkout: new against old\n")
    # The effect's bounds are 1 +/- 0.04 * sqrt(2 * 11 / 10 * ln(sqrt(11) / 0.05)) = 1 +/- 0.1215.
    assert line(text, "revenue") == [
        "revenue",
        "10,000",
        "10.00",
        "11.00",
        "+10.0%",
        "+8.7% to +11.3%",
        "Better",
    ]
    assert "Undecided" not in text


def test_undecided_is_not_no_effect():
    text = repr(finalized(("(all)", 10.01)))
    assert line(text, "metric ")[-1] == "Undecided"
    assert 'Undecided does not mean "no effect"' in text


def test_segment_findings_say_whether_they_survive_correction():
    text = repr(finalized(("(all)", 10), ("US", 9), ("FR", 10.125), *((f"x{i}", 10) for i in range(30))))
    assert (line(text, "country: US")[-1], line(text, "country: FR")[-1]) == (
        "Worse, holds",
        "Better, tentative",
    )
    assert "country: 12 more" in text


def test_long_labels_fold_within_100_columns():
    text = repr(finalized(("(all)", 11), ("y" * 150, 12), metric="x" * 150))
    assert max(map(len, text.splitlines())) <= 100
    assert text.count("x") >= 150 and "+8.7% to +11.3%" in text


def test_numbers_are_never_cut_on_a_narrow_screen():
    screen = terminal.console(file=io.StringIO(), force_terminal=True, color_system=None, width=40)
    terminal.show(outcome_of(finalized(("(all)", 11))), screen)
    assert line(screen.file.getvalue(), "metric ")[1:] == [
        "10,000",
        "10.00",
        "11.00",
        "+10.0%",
        "+8.7% to +11.3%",
        "Better",
    ]


def test_control_characters_and_markup_stay_inert():
    label = "[red]:smile:\x1b[2J\u202e"
    text = repr(finalized(("(all)", 11), (label, 12), experiment=label, metric=label))
    assert "\x1b" not in text and "\u202e" not in text
    assert text.startswith("[red]:smile:\\x1b[2J\\u202e: new")
