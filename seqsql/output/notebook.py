"""A result as a notebook shows it."""

from importlib import resources

from seqsql.output import decision, templates
from seqsql.result import Result

_MOST_COMPARISONS = 12
_MOST_FINDINGS = 5


def summary(result: Result) -> str:
    """The latest verdicts and the segments' findings. No script or style sheet: notebooks strip them."""
    template = resources.files(__package__).joinpath("notebook.html").read_text(encoding="utf-8")
    return templates.render(
        template,
        result,
        decision.comparisons(result),
        size=len(result),
        most_comparisons=_MOST_COMPARISONS,
        most_findings=_MOST_FINDINGS,
    )
