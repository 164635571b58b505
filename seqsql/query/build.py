"""The whole query: from the users' tables to moments."""

from typing import NamedTuple

import ibis.expr.types as ir

from seqsql.query.attribution import attributed
from seqsql.query.cells import cells
from seqsql.query.rollup import Part, rolled_up
from seqsql.query.times import Timeline
from seqsql.query.units import units
from seqsql.sources.tables import Tables


class Query(NamedTuple):
    table: ir.Table
    parts: list[Part]


def moments_query(tables: Tables, timeline: Timeline, *, for_python: bool) -> Query:
    """`for_python` adds what only a caller in Python can use: tallies for warnings, and limits."""
    rows = units(tables, timeline, for_python=for_python)
    if tables.events:
        rows = attributed(rows, tables, timeline, for_python=for_python)
    grouped = cells(rows, timeline, guarded=for_python)
    return Query(*rolled_up(grouped, timeline.experiment, tallies=for_python))
