"""Lay a compiled query out for a reader. Nothing here changes what it returns."""

import re
from typing import Any

import sqlglot.expressions as sge
from sqlglot.errors import ErrorLevel

from seqsql.nodes import STEP_PREFIX, THEIRS

_WIDTH = 110

_REMARKS = {
    "layout": "Every pair of a part (a metric, or last the count of units) and a segment (0 is everyone).",
    "rows": "The rows of the units table. Status 1 to 4 counts; a higher one is a reason to leave a row out.",
    "first_rows": "Each unit's first exposure. Ties take the smallest value; a tie between arms is left out.",
    "events": "The event tables, with what each row adds to a unit's values.",
    "windows": "The period in which each value's events count.",
    "running_totals": "A growing value changes only in the buckets in which the unit has events.",
    "cells": "The one GROUP BY over units: by arm, bucket and all segment columns. m0 is the first metric.",
    "crossed": "A row for each cell, part and segment.",
    "moments": "Count, mean and variance of the units that enter in each bucket.",
    "numbered": "From here to the grid, buckets and arms without units get empty rows.",
    "running_counts": "Moments so far, as deviations from the first mean so that nothing large is squared.",
    "cumulative": "Rounding error is not variance.",
    "ratios": "Ratio metrics, linearized.",
    "covariate_mean": "CUPED, with one slope pooled within arms.",
    "tuning": "Newton's method for the rho2 that tune_for asks for.",
    "split_totals": "The sample-ratio check.",
    "pairs_and_control": "Each arm beside control.",
    "variances": "The bounds are effect +/- sqrt(effect_variance) * beta.",
    "lift_scale": "Fieller's bounds on the lift: the roots of a quadratic.",
    "segment_tests": "Benjamini-Hochberg across segments.",
}


def laid_out(query: sge.Select, dialect: Any, *, bare_columns: bool) -> str:
    """`bare_columns` drops the table from column names, where an alias cannot hide a column."""
    generator = dialect().generator(unsupported_level=ErrorLevel.RAISE)
    query = query.copy()  # Ibis uses one node in several places, and a change must reach only one.
    for node in query.walk():  # Ibis leaves some children in tuples, which sqlglot does not walk into.
        for key, children in list(node.args.items()):
            if isinstance(children, tuple):
                node.set(key, [child.copy() for child in children])
    nodes = list(query.walk(prune=lambda node: THEIRS in node.meta))
    for case in (node for node in nodes if isinstance(node, sge.Case)):
        if isinstance(case.args.get("default"), sge.Null):
            case.set("default", None)
    for window in (node for node in nodes if isinstance(node, sge.Window)):
        spec = window.args.get("spec")
        is_whole = spec and spec.args.get("start") == spec.args.get("end") == "UNBOUNDED"
        if is_whole and (not window.args.get("order") or isinstance(window.this, sge.RowNumber)):
            window.set("spec", None)
    ours = [n for n in nodes if isinstance(n, sge.Select) and not n.meta.get(THEIRS) and _source_alias(n)]
    for select in ours:
        if (
            bare_columns
            and not select.args.get("joins")
            and not select.args.get("laterals")
            and select is not query
        ):
            _unqualify(select, generator)
    for select in ours:
        _pack(select, generator)
    for text in query.find_all(sge.Var):  # Indenting the lines of a string would change it.
        if text.meta.get(THEIRS) and any("\n" in token.text for token in dialect().tokenize(text.name)):
            text.set("this", text.name.replace("\n", generator.SENTINEL_LINE_BREAK))
    sql = query.sql(
        dialect, pretty=True, max_text_width=_WIDTH, copy=False, unsupported_level=ErrorLevel.RAISE
    )
    return sql + "\n"


def annotate(query: sge.Select) -> None:
    for cte in query.ctes:
        if remark := _REMARKS.get(cte.alias.removeprefix(STEP_PREFIX)):
            select = cte.this.unnest()
            select.add_comments([f" {remark} "])


def _source(select: sge.Select) -> sge.Expression | None:
    clause = select.args.get("from_") or select.args.get("from")
    return clause and clause.this


def _source_alias(select: sge.Select) -> sge.Identifier | None:
    """Ibis's alias of what the SELECT reads; None for a SELECT of the user's."""
    source = _source(select)
    alias = source and source.args.get("alias")
    name = alias and (alias if isinstance(alias, sge.Identifier) else alias.this)
    return (
        name
        if isinstance(name, sge.Identifier) and name.quoted and re.fullmatch(r"t\d+", name.name)
        else None
    )


def _own_nodes(select: sge.Select) -> list[sge.Expression]:
    clauses = [*select.expressions, *filter(None, (select.args.get(key) for key in ("where", "group")))]
    return [
        node for clause in clauses for node in clause.walk(prune=lambda node: isinstance(node, sge.Query))
    ]


def _unqualify(select: sge.Select, generator: Any) -> None:
    alias = _source_alias(select)
    assert alias
    prefix = generator.generate(alias) + "."
    for node in _own_nodes(select):
        if isinstance(node, sge.Column) and node.table == alias.name:
            node.set("table", None)
        elif isinstance(node, sge.Var):  # an engine's own function, which is text already
            node.set("this", node.name.replace(prefix, ""))
    source = _source(select)
    if isinstance(source, sge.Alias) and isinstance(source.this, sge.Table):
        source.replace(source.this)
    elif isinstance(source, sge.Table):
        source.set("alias", None)


def _pack(select: sge.Select, generator: Any) -> None:
    """Keep on one line what fits on one. sqlglot would break at every parenthesis, and after every column."""

    def flatten(node: sge.Expression) -> None:
        if isinstance(node, sge.Condition | sge.Paren | sge.Alias) and not isinstance(
            node, sge.If | sge.Literal
        ):
            text = generator.generate(node)
            if len(text) <= _WIDTH - 10 and "\n" not in text:
                node.replace(sge.Var(this=text))
                return
        if not isinstance(node, sge.Query):
            for child in list(node.iter_expressions()):
                flatten(child)

    lines: list[sge.Expression] = []
    passing = False
    for column in select.expressions:
        bare = column.this if isinstance(column, sge.Alias) and column.alias == column.this.name else column
        was_passing, passing = passing, isinstance(bare, sge.Column)
        text = (
            generator.generate(column if isinstance(bare, sge.Column) and bare.table else bare)
            if passing
            else ""
        )
        if passing and was_passing and len(lines[-1].name) + len(text) < _WIDTH - 10:
            lines[-1] = sge.Var(this=f"{lines[-1].name}, {text}")
        else:
            lines.append(sge.Var(this=text) if passing else column)
    select.set("expressions", lines)
    for clause in (*select.expressions, select.args.get("where")):
        if clause is not None:
            flatten(clause)
    if (group := select.args.get("group")) and all(key.is_int for key in group.expressions):
        group.set("expressions", [sge.Var(this=", ".join(key.name for key in group.expressions))])
