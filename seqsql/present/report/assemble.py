"""The template, style, script and data, joined into one page."""

import base64
import hashlib

from markupsafe import Markup

from seqsql.checks.cautions import codes
from seqsql.outcome import Outcome
from seqsql.present import ranges, standings, templates, wording
from seqsql.present.report import charts, exposure
from seqsql.present.report.histories import Histories

# They share one scope, so each may use what those before it define.
_SCRIPTS = "dom wording axes series captions intervals history segments units main"


def page(outcome: Outcome) -> str:
    comparisons = standings.comparisons(outcome)
    style = templates.read("report/page.css")
    script = "\n".join(templates.read(f"report/script/{name}.js") for name in _SCRIPTS.split())
    experiments = list(dict.fromkeys(comparison.experiment for comparison in comparisons))
    histories = Histories(standings.as_read(outcome.rows))
    views = charts.views(outcome, comparisons, histories)
    return templates.render(
        "report/page.html",
        outcome,
        comparisons,
        experiments=experiments,
        mismatched=outcome.mismatches,
        in_doubt=any(
            "sample ratio" in codes(row) for each in comparisons for one in each.standings for row in one.rows
        ),
        as_of=outcome.as_of,
        lift_ranges={name: _lift_range(comparisons, name) for name in experiments},
        mark=charts.mark,
        shared={
            "confidence": wording.confidence(outcome.rules.alpha),
            "verdicts": list(wording.VERDICTS.values()),
            "undecided": wording.VERDICTS["undecided"],
            "caution": wording.VERDICTS["caution"],
            "wordings": histories.wordings(),
            "noAmount": wording.number(None),
            "intervals": wording.INTERVALS,
            "severalExperiments": len(experiments) > 1,
            "units": exposure.charts(outcome),
        },
        views=views,
        style=Markup(style),
        script=Markup(script),
        policy=_policy(style, script),
    )


def _lift_range(comparisons: list[standings.Comparison], experiment: str) -> ranges.Range:
    """One scale for all of an experiment's bars, so that its arms can be compared by eye."""
    own = [standing for each in comparisons if each.experiment == experiment for standing in each.standings]
    return ranges.side_by_side([standing.overall for standing in own if standing.overall], "lift")


def _policy(style: str, script: str) -> str:
    """Only this style and this script may run, and nothing may be fetched."""

    def digest(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    return (
        f"default-src 'none'; style-src {digest(style)}; script-src {digest(script)}; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )
