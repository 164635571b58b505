"""Jinja, set up for the report and the notebook: users' labels can only ever be text."""

from typing import Any

import jinja2
from markupsafe import Markup

from seqsql.output import decision, wording
from seqsql.result import Result
from seqsql.text import inert

# A verdict has a shape of its own, so that it does not depend on colour.
SIGNS = {"better": "\u2713", "worse": "\u2717", "non_inferior": "\u2248", "undecided": "?"}


def _as_text(value: object) -> object:
    """Escaping leaves alone the characters that reverse text, which could turn the numbers beside it."""
    return inert(value) if isinstance(value, str) and not isinstance(value, Markup) else value


_ENVIRONMENT = jinja2.Environment(
    autoescape=True, finalize=_as_text, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_ENVIRONMENT.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
_ENVIRONMENT.filters["thousands"] = "{:,}".format
_ENVIRONMENT.globals.update(wording=wording, decision=decision, signs=SIGNS)


def render(template: str, result: Result, comparisons: list[decision.Comparison], **values: Any) -> str:
    mismatches = list(result._context.mismatches.values())
    return _ENVIRONMENT.from_string(template).render(
        comparisons=comparisons,
        settings=result._context.settings,
        confidence=wording.confidence(result._context.settings.alpha),
        mismatches=mismatches,
        warnings=[warning for warning in result.warnings if warning not in mismatches],
        legend=decision.legend(result, comparisons),
        **values,
    )
