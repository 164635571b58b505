"""The event tables, one below the other, with one reference to each."""

from typing import NamedTuple

import ibis
import ibis.expr.types as ir

from seqsql.engines.dialect import INSTANT, LOCAL
from seqsql.nodes import as_float, step, when
from seqsql.query.identities import identified, known_at
from seqsql.query.times import Timeline, is_instant, retyped
from seqsql.sources.conversions import number
from seqsql.sources.tables import Tables

KINDS = ("usable", "no_id", "no_time", "future", "no_amount", "repeated", "no_link", "tied_link")
"""The values of event_kind are positions in this."""


class StackedEvents(NamedTuple):
    table: ir.Table
    """Columns: event_id, _table, _hour, the times and amounts below, and as needed event_bucket and _kind."""
    times: dict[str, str]
    """For each event table, its column: event_instant or event_local."""
    amounts: dict[int, str]
    """For each value made of events, the column of what a row adds to it."""
    known: dict[str, str]
    """For each table, the column of when a row is known to be its unit's. Only a link makes that later."""
    unowned: list[str]
    """The kinds of row here that have no event_id."""
    day_zones: dict[str, list[str]]
    """For each table, the zones whose midnight may stand for a whole day. For instants, UTC is one."""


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

    known = times | {
        name: f"{times[name]}_linked" for name, links in tables.links.items() if "time" in links.columns
    }

    branches, unowned = [], dict[str, None]()
    for i, name in enumerate(tables.events, 1):
        table, owner, reasons = identified(tables, timeline, name)
        unowned |= dict.fromkeys(reasons)
        time = timeline.time_of(table, name)
        columns = {"event_id": owner}
        for column in dict.fromkeys([*times.values(), *known.values()]):
            columns[column] = timeline.dialect.null(INSTANT if "instant" in column else LOCAL)
        own = retyped(time, INSTANT) if "instant" in times[name] else retyped(timeline.local(time), LOCAL)
        columns[times[name]], columns[known[name]] = own, known_at(table, own, timeline)
        if any(value.grows for value in values.values()):
            columns["event_bucket"] = timeline.bucket(columns[known[name]])

        columns["event_table"] = ibis.literal(i, "int32")
        # An instant's hour is that of UTC here, and becomes local once there is a row for each hour.
        hour = timeline.dialect.bucket(timeline.dialect.local(own, "UTC") if is_instant(own) else own, "hour")
        columns["event_hour"] = retyped(hour if timeline.as_of else when(timeline.is_past(time), hour), LOCAL)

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
            problems = reasons | {"no_time": table.time.isnull()}
            problems |= {} if timeline.as_of else {"future": ~timeline.is_past(time)}
            problems |= {"no_amount": ibis.or_(*unusable)} if unusable else {}
            cases = ((condition, KINDS.index(what)) for what, condition in problems.items())
            columns["event_kind"] = ibis.cases(*cases, else_=0).cast("int32")
            # Events without an id may be most of the table. This key spreads them over the join's partitions.
            spread = timeline.dialect.text(table.time).fill_null("none")
            columns["event_spread"] = ibis.ifelse(owner.isnull(), spread, "")
        branch = table.select(**columns)
        branches.append(branch if tallies else branch.filter(branch.event_id.notnull()))
    zones = {
        name: list(dict.fromkeys([timeline.zone_of(name), *["UTC"] * is_instant(table.time)]))
        for name, table in tables.events.items()
    }
    return StackedEvents(step("events", ibis.union(*branches)), times, amounts, known, list(unowned), zones)
