"""From each unit's events to its values."""

import ibis
import ibis.expr.types as ir

from seqsql.metrics.aggregates.base import UnitEvents
from seqsql.nodes import numbers, step, when
from seqsql.query import activity
from seqsql.query.completeness import is_loaded, with_last_events
from seqsql.query.events import StackedEvents, stacked
from seqsql.query.status import is_counted
from seqsql.query.times import Timeline, is_instant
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
    units = with_last_events(units, tables, timeline)
    # The units' own columns are carried along, since a second reference could scan their table again.
    windows = activity.with_first_experiment(units)
    windows = step("windows", windows.mutate(**_edges(windows, events, timeline, values)))
    # A full join, since events of other units show that their table is still being loaded.
    theirs = events.table
    if tallies:
        spread = ibis.ifelse(is_counted(windows.status), "", "left out")
        joined = windows.outer_join(theirs, [windows.id == theirs.event_id, spread == theirs.event_spread])
        joined = joined.mutate(has_unit=joined.status.fill_null(0) > 0)
    else:
        counted = windows.filter(is_counted(windows.status))
        joined = counted.outer_join(theirs, counted.id == theirs.event_id)
    rows = step("attributed", joined)
    grows = any(value.grows for value in values.values())
    if grows:
        rows = _with_steps(rows, events, timeline, values)

    keys = [*units.columns, *(["entering", "step"] if grows else [])]
    totals = _totals(rows, events, timeline, values) | _tallies(rows, events, timeline, values)
    totals |= activity.totals(rows, *_delays(rows, events, timeline, values))
    groups = timeline.dialect.grouped_twice("unit_totals", rows, keys, activity.keys(rows), totals)
    totals = activity.separated(groups, events, timeline)
    totals = _running(totals, values) if grows else totals
    columns = {}
    for k, value in values.items():
        assert value.aggregate
        for name in [f"value_{k}", f"previous_{k}"] if value.grows else [f"value_{k}"]:
            columns[name] = capped(value.aggregate.value(totals[name]), value.cap)
    return step("unit_values", totals.mutate(**columns))


def _edges(
    units: ir.Table, events: StackedEvents, timeline: Timeline, values: Values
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
        for i, zone in enumerate(events.day_zones[value.events] if value.before else ()):
            period[f"midnight_{i}"] = _midnight(period["closes"], zone, timeline)
        edges |= {f"{edge}_{_same_period(k, values)}": time for edge, time in period.items()}
    return edges


def _midnight(exposed: ir.Column, zone: str, timeline: Timeline) -> ir.Column:
    """The time that a daily table gives to the day of exposure, whose events may have come after it."""
    dialect = timeline.dialect
    if not is_instant(exposed) and zone == timeline.experiment.timezone:
        return dialect.timestamp(dialect.bucket(exposed, "day"))
    instant = exposed if is_instant(exposed) else dialect.instant(exposed, timeline.experiment.timezone)
    midnight = dialect.instant(dialect.timestamp(dialect.bucket(dialect.local(instant, zone), "day")), zone)
    return midnight if is_instant(exposed) else timeline.local(midnight)


def _same_period(k: int, values: Values) -> int:
    """The first value whose events count in the same period."""
    periods = {i: (value.events, value.window, value.before) for i, value in values.items()}
    return next(i for i in periods if periods[i] == periods[k])


def _inside(rows: ir.Table, k: int, events: StackedEvents, timeline: Timeline, values: Values) -> ir.Column:
    k, end, until = _same_period(k, values), timeline.experiment.end, values[k].until or ()
    time, known = (rows[columns[str(values[k].events)]] for columns in (events.times, events.known))
    opened = time >= rows[f"opens_{k}"]
    for i in range(len(events.day_zones[str(values[k].events)]) if values[k].before else 0):
        opened &= time != rows[f"midnight_{i}_{k}"]
    if not values[k].grows:
        return opened & (known < rows[f"closes_{k}"])
    opened = ibis.and_(opened, *(is_loaded(rows, known, name, timeline, what="event") for name in until))
    return opened & timeline.before(known, end) if end else opened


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


def _delays(
    rows: ir.Table, events: StackedEvents, timeline: Timeline, values: Values
) -> tuple[ir.Column | None, ir.Column | None]:
    """Whether an event is in the longest window on its table, and how long after exposure it came."""
    inside, delays = [], []
    for i, name in enumerate(timeline.experiment.event_tables, 1):
        if windows := {
            value.window: k for k, value in values.items() if value.events == name and value.window
        }:
            k, own = _same_period(windows[max(windows)], values), rows.event_table == i
            inside.append(own & _inside(rows, k, events, timeline, values))
            delays.append(
                (own, timeline.seconds(rows[events.times[name]]) - timeline.seconds(rows[f"opens_{k}"]))
            )
    return (ibis.or_(*inside), ibis.cases(*delays)) if inside else (None, None)


def _tallies(
    rows: ir.Table, events: StackedEvents, timeline: Timeline, values: Values
) -> dict[str, ir.Scalar]:
    """For incremental runs: events that should no longer change, but are still read for a window's sake."""
    counted = {}
    for i, name in enumerate(timeline.experiment.event_tables if timeline.next_since else (), 1):
        windows = {value.window: k for k, value in values.items() if value.events == name and value.window}
        for what, edge in (("settled", timeline.since), ("settling", timeline.next_since)):
            if edge and windows:
                time, window = rows[events.times[name]], max(windows)
                is_near = timeline.before(rows[events.known[name]], edge) & ~timeline.before(
                    time, edge - window
                )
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
