"""The event tables, one below the other, with one reference to each."""

from typing import NamedTuple

import ibis
import ibis.expr.datatypes as types
import ibis.expr.types as ir

from seqsql.engines.dialect import INSTANT, LOCAL
from seqsql.nodes import as_float, call, step, when
from seqsql.query.times import Timeline, is_instant
from seqsql.sources.conversions import identifier, number
from seqsql.sources.tables import Tables

KINDS = ("usable", "no_id", "no_time", "future", "no_amount")
"""The values of event_kind are positions in this."""


class StackedEvents(NamedTuple):
    table: ir.Table
    """Columns: event_id, _table, _hour, the times and amounts below, and as needed event_bucket and _kind."""
    times: dict[str, str]
    """For each event table, its column: event_instant or event_local."""
    amounts: dict[int, str]
    """For each value made of events, the column of what a row adds to it."""


def stacked(tables: Tables, timeline: Timeline, *, tallies: bool) -> StackedEvents:
    values = {k: value for k, value in enumerate(timeline.values) if value.events}
    # Two instants compare exactly. Otherwise both sides are local, since local -> instant is ambiguous.
    exposed = timeline.time_of(tables.units, None)
    times = {
        name: "event_instant"
        if is_instant(exposed) and is_instant(timeline.time_of(table, name))
        else "event_local"
        for name, table in tables.events.items()
    }
    # Values that differ only in their window or cap share a column.
    first = {(m.events, m.where, m.column): k for k, m in reversed(values.items())}
    conditions = {(m.events, m.where): k for k, m in reversed(values.items())}
    amounts = {k: f"amount_{first[m.events, m.where, m.column]}" for k, m in values.items()}

    branches = []
    for i, (name, table) in enumerate(tables.events.items(), 1):
        table = timeline.restrict(table, name)
        time = timeline.time_of(table, name)
        columns = {"event_id": identifier(table.id, tables.id_type, timeline.dialect)}
        for column, dtype in (("event_instant", INSTANT), ("event_local", LOCAL)):
            if column == times[name]:
                columns[column] = _retyped(time if dtype == INSTANT else timeline.local(time), dtype)
            elif column in times.values():
                columns[column] = timeline.dialect.null(dtype)
        if any(value.grows for value in values.values()):
            columns["event_bucket"] = timeline.bucket(time)

        columns["event_table"] = ibis.literal(i, "int32")
        own = columns[times[name]]
        # An instant's hour is that of UTC here, and becomes local once there is a row for each hour.
        hour = timeline.dialect.bucket(timeline.dialect.local(own, "UTC") if is_instant(own) else own, "hour")
        columns["event_hour"] = _retyped(
            hour if timeline.as_of else when(timeline.is_past(time), hour), LOCAL
        )

        unusable = []
        for k in sorted(first.values()):
            if values[k].events != name:
                columns[amounts[k]] = ibis.null("float64")
                continue
            amount = number(table[f"value_{k}"]) if values[k].column else as_float(1)
            wanted = [table[f"where_{conditions[name, values[k].where]}"]] if values[k].where else []
            unusable += [ibis.and_(amount.isnull(), *wanted)] if values[k].column else []
            wanted += [] if timeline.as_of else [timeline.is_past(time)]
            columns[amounts[k]] = when(ibis.and_(*wanted), amount) if wanted else amount

        if tallies:
            problems = {"no_id": columns["event_id"].isnull(), "no_time": table.time.isnull()}
            problems |= {} if timeline.as_of else {"future": ~timeline.is_past(time)}
            problems |= {"no_amount": ibis.or_(*unusable)} if unusable else {}
            cases = ((condition, KINDS.index(what)) for what, condition in problems.items())
            columns["event_kind"] = ibis.cases(*cases, else_=0).cast("int32")
            # Events without an id may be most of the table. This key spreads them over the join's partitions.
            spread = timeline.dialect.text(table.time).fill_null("none")
            columns["event_spread"] = ibis.ifelse(problems["no_id"], spread, "")
        branch = table.select(**columns)
        branches.append(branch if tallies else branch.filter(branch.event_id.notnull()))
    return StackedEvents(step("events", ibis.union(*branches)), times, amounts)


def _retyped(time: ir.Column, dtype: types.DataType) -> ir.Column:
    """The same SQL under one Ibis type, since a union refuses timestamps of different precision."""
    return time if time.type() == dtype else call("{0}", dtype, time)
