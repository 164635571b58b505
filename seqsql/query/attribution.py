"""From each unit's events to its values."""

import ibis
import ibis.expr.types as ir

from seqsql.metrics.aggregates.base import UnitEvents
from seqsql.nodes import numbers, step, when
from seqsql.query.events import StackedEvents, stacked
from seqsql.query.times import Timeline
from seqsql.query.units import is_counted
from seqsql.sources.conversions import capped
from seqsql.sources.tables import Tables
from seqsql.spec.resolved import UnitValue

Values = dict[int, UnitValue]


def attributed(units: ir.Table, tables: Tables, timeline: Timeline, *, tallies: bool) -> ir.Table:
    """The units, with value_k for every value that is made of events, and the events' `tallies`.

    If a value grows, a unit has a row on which it enters (`entering`), and one more for each later
    bucket (`step`) in which it has events, where previous_k is its value until then.
    """
    values = {k: value for k, value in enumerate(timeline.values) if value.events}
    events = stacked(tables, timeline, tallies=tallies)
    # The units' own columns are carried along, since a second reference could scan their table again.
    edges = _edges(units, events, tables, timeline, values)
    windows, theirs = step("windows", units.mutate(**edges)), events.table
    if (
        tallies
    ):  # A full join only in order to count events that have no id; other unmatched ones are not ours.
        spread = ibis.ifelse(is_counted(windows.status), "", "left out")
        joined = windows.outer_join(theirs, [windows.id == theirs.event_id, spread == theirs.event_spread])
        joined = joined.filter((joined.status > 0) | joined.event_id.isnull())
    else:
        counted = windows.filter(is_counted(windows.status))
        joined = counted.left_join(theirs, counted.id == theirs.event_id)
    rows = step("attributed", joined)
    grows = any(value.grows for value in values.values())
    if grows:
        rows = _with_steps(rows, events, timeline, values)

    keys = [*units.columns, *(["entering", "step"] if grows else [])]
    totals = _totals(rows, events, timeline, values) | _tallies(rows, events, timeline, values)
    totals = step("unit_totals", rows.aggregate(by=keys, **totals))
    totals = _running(totals, values) if grows else totals
    columns = {}
    for k, value in values.items():
        assert value.aggregate
        for name in [f"value_{k}", f"previous_{k}"] if value.grows else [f"value_{k}"]:
            columns[name] = capped(value.aggregate.value(totals[name]), value.cap)
    return step("unit_values", totals.mutate(**columns))


def _edges(
    units: ir.Table, events: StackedEvents, tables: Tables, timeline: Timeline, values: Values
) -> dict[str, ir.Column]:
    """The period in which each value's events count, worked out once for a unit and not for each event."""
    edges = {}
    for k, value in values.items():
        assert value.events
        if value.grows:
            edges["first_bucket"] = timeline.bucket(units.time)
        period = {"opens": timeline.later(units.time, -value.before) if value.before else units.time}
        if not value.grows:
            period["closes"] = timeline.later(units.time, value.window) if value.window else units.time
        if events.times[value.events] == "event_local":
            period = {edge: timeline.local(time) for edge, time in period.items()}
        if value.before and tables.events[value.events].time.type().is_date():
            # Events dated the day of exposure may have come after it, and would bias the adjustment.
            period["closes"] = timeline.dialect.timestamp(timeline.dialect.bucket(period["closes"], "day"))
        edges |= {f"{edge}_{_same_period(k, values)}": time for edge, time in period.items()}
    return edges


def _same_period(k: int, values: Values) -> int:
    """The first value whose events count in the same period."""
    periods = {i: (value.events, value.window, value.before) for i, value in values.items()}
    return next(i for i in periods if periods[i] == periods[k])


def _inside(rows: ir.Table, k: int, events: StackedEvents, timeline: Timeline, values: Values) -> ir.Column:
    k, end = _same_period(k, values), timeline.experiment.end
    time = rows[events.times[str(values[k].events)]]
    opened = time >= rows[f"opens_{k}"]
    if not values[k].grows:
        return opened & (time < rows[f"closes_{k}"])
    return opened & timeline.before(time, end) if end else opened


def _with_steps(rows: ir.Table, events: StackedEvents, timeline: Timeline, values: Values) -> ir.Table:
    """Every event is there when its unit enters. One that changes a value in a later bucket comes again."""
    rows = rows.cross_join(numbers("copy", 2)).select(*rows.columns, "copy")
    growing = [_inside(rows, k, events, timeline, values) for k, value in values.items() if value.grows]
    entering, is_later = rows.copy == 0, ibis.or_(*growing) & (rows.event_bucket > rows.first_bucket)
    bucket = ibis.ifelse(entering, rows.first_bucket, rows.event_bucket)
    return step("steps", rows.filter(entering | is_later).mutate(entering=entering, step=bucket))


def _totals(
    rows: ir.Table, events: StackedEvents, timeline: Timeline, values: Values
) -> dict[str, ir.Scalar]:
    totals = {}
    for k, value in values.items():
        assert value.aggregate and value.events
        counts = _inside(rows, k, events, timeline, values)
        if value.grows:
            counts &= rows.event_bucket <= rows.step
        amount, opens = when(counts, rows[events.amounts[k]]), rows[f"opens_{_same_period(k, values)}"]
        time = when(amount.notnull(), rows[events.times[value.events]])
        totals[f"value_{k}"] = value.aggregate.total(UnitEvents(amount, time, timeline.local(time), opens))
    return totals


def _tallies(
    rows: ir.Table, events: StackedEvents, timeline: Timeline, values: Values
) -> dict[str, ir.Scalar]:
    counted = {name: rows.event_kind == kind for name, kind in events.kinds.items()}
    # For incremental runs: events that should no longer change, but are still read for a window's sake.
    for i, name in enumerate(timeline.experiment.event_tables if timeline.next_since else (), 1):
        windows = {value.window: k for k, value in values.items() if value.events == name and value.window}
        for what, edge in (("settled", timeline.since), ("settling", timeline.next_since)):
            if edge and windows:
                time, window = rows[events.times[name]], max(windows)
                is_near = timeline.before(time, edge) & ~timeline.before(time, edge - window)
                is_used = (rows.event_table == i) & _inside(rows, windows[window], events, timeline, values)
                counted[f"tally_{i}_{what}"] = is_used & is_near
    once = [rows.entering] if "entering" in rows.columns else []
    return {name: when(ibis.and_(condition, *once), 1).count() for name, condition in counted.items()}


def _running(totals: ir.Table, values: Values) -> ir.Table:
    unit = [name for name in ("experiment", "id", "status") if name in totals.columns]
    until_now, until_then = (ibis.window(group_by=unit, order_by="step", rows=(None, end)) for end in (0, -1))
    columns = {"size": ibis.ifelse(totals.entering, totals["size"], 0)}
    for k, value in values.items():
        assert value.aggregate
        total = totals[f"value_{k}"]
        if value.grows:
            columns[f"value_{k}"] = value.aggregate.so_far(total).over(until_now)
            previous = value.aggregate.so_far(total).over(until_then)
            columns[f"previous_{k}"] = ibis.ifelse(totals.entering, total, previous)
        elif value.before:  # The covariate is needed beside each change.
            columns[f"value_{k}"] = when(totals.entering, total).max().over(until_now)
    return step("running_totals", totals.mutate(**columns))
