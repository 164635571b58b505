"""A unit's arm and segments as one text, while they travel with its events.

Most engines join, group and sort one such column faster than several. DuckDB does not, and needs more memory.
"""

import ibis.expr.types as ir

from seqsql.engines.dialect import Dialect
from seqsql.nodes import step
from seqsql.query.times import Timeline

PACKED = "labels"
_MARK, _ESCAPED, _SEPARATOR = "|", "|_", "|,"


def _names(timeline: Timeline) -> list[str]:
    return ["arm", *(f"segment_{i}" for i in range(len(timeline.experiment.segments)))]


def packed(units: ir.Table, timeline: Timeline) -> ir.Table:
    """A label is never empty, so empty text can stand for NULL."""
    names = _names(timeline)
    if len(names) == 1:
        return units
    labels = [units[name].replace(_MARK, _ESCAPED).fill_null("") for name in names]
    text = timeline.dialect.joined(labels, _SEPARATOR)
    return step(
        "packed", units.select(*(name for name in units.columns if name not in names), **{PACKED: text})
    )


def unpacked(rows: ir.Table, timeline: Timeline) -> ir.Table:
    """Cheapest once the rows are grouped."""
    if PACKED not in rows.columns:
        return rows
    labels = {name: _label(rows[PACKED], i, timeline.dialect) for i, name in enumerate(_names(timeline), 1)}
    return step("unpacked", rows.select(*(name for name in rows.columns if name != PACKED), **labels))


def _label(text: ir.Column, position: int, dialect: Dialect) -> ir.Column:
    return dialect.part(text, _SEPARATOR, position).replace(_ESCAPED, _MARK).nullif("")
