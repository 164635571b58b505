"""The template, style, script and data, joined into one page."""

import base64
import hashlib
from importlib import resources

from markupsafe import Markup

from seqsql.output import decision, ranges, templates, wording
from seqsql.output.report import charts, exposure
from seqsql.result import Result

# They share one scope, so each may use what those before it define.
_SCRIPTS = (
    "dom",
    "wording",
    "axes",
    "series",
    "captions",
    "intervals",
    "history",
    "segments",
    "units",
    "main",
)


def page(result: Result) -> str:
    comparisons = decision.comparisons(result)
    style = _read("page.css")
    script = "\n".join(_read(f"script/{name}.js") for name in _SCRIPTS)
    experiments = list(dict.fromkeys(comparison.experiment for comparison in comparisons))
    mismatched = set(result._context.mismatches)
    context = result._context
    return templates.render(
        _read("page.html"),
        result,
        comparisons,
        experiments=experiments,
        mismatched=mismatched,
        as_of=context.as_of,
        lift_ranges={name: _lift_range(comparisons, name) for name in experiments},
        mark=charts.mark,
        shared={
            "confidence": wording.confidence(context.settings.alpha),
            "verdicts": list(wording.VERDICTS.values()),
            "severalExperiments": len(experiments) > 1,
            "units": exposure.charts(result),
        },
        views=charts.views(result, comparisons, mismatched),
        style=Markup(style),
        script=Markup(script),
        policy=_policy(style, script),
    )


def _lift_range(comparisons: list[decision.Comparison], experiment: str) -> ranges.Range:
    """One scale for all of an experiment's bars, so that its arms can be compared by eye."""
    standings = [
        standing for each in comparisons if each.experiment == experiment for standing in each.standings
    ]
    return ranges.side_by_side([standing.overall for standing in standings if standing.overall], "lift")


def _read(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _policy(style: str, script: str) -> str:
    """Only this style and this script may run, and nothing may be fetched."""

    def digest(text: str) -> str:
        return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"

    return (
        f"default-src 'none'; style-src {digest(style)}; script-src {digest(script)}; img-src data:; "
        "base-uri 'none'; form-action 'none'"
    )
