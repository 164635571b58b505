"""From each unit's events to its values."""

import datetime as dt
import functools
import itertools

import ibis
import ibis.expr.types as ir

from seqsql.nodes import numbers, step, when
from seqsql.query import activity, bins, growth
from seqsql.query.completeness import with_last_events
from seqsql.query.events import stacked
from seqsql.query.packing import packed
from seqsql.query.periods import Periods
from seqsql.query.status import Status, is_counted, unit_keys
from seqsql.query.times import Timeline
from seqsql.sources.tables import Tables

_IN_WINDOW = -1
"""A window's copy of an event from a later bucket. Copy 0 is of all events, and the others are parts."""


def attributed(units: ir.Table, tables: Tables, timeline: Timeline, *, tallies: bool) -> ir.Table:
    """The units, with value_k for every value that is made of events, and the events' `tallies`.

    If a value grows, a unit has a row on which it enters (`entering`), and one more for each later
    bucket (`step`) in which it has events, where previous_k is its value until then. For a quantile of
    events, it has a row for each of its bins too. With an activation, its exposure's time is `assigned`.
    """
    events, experiment = stacked(tables, timeline, tallies=tallies), timeline.experiment
    periods = Periods(events, timeline)
    units = with_last_events(packed(units, timeline), tables, timeline)
    # The units' own columns are carried along, since a second reference could scan their table again.
    rows = activity.with_first_experiment(units)
    keys = list(dict.fromkeys(["id", *units.columns]))  # An engine that sorts by them rarely looks further.
    if experiment.activation:
        rows, keys = _activated(_joined(rows, events.table, tallies), periods), [*keys, "assigned"]
        rows = step("windows", rows.mutate(**periods.edges(rows)))
    else:
        rows = _joined(step("windows", rows.mutate(**periods.edges(rows))), events.table, tallies)
    rows = _with_copies(_with_marks(rows, periods), periods)

    keys += [name for name in ("entering", "step", "part", "value_bin") if name in rows.columns]
    once = [rows.copy == 0] if "copy" in rows.columns else []
    totals = _totals(rows, periods) | _settling(rows, periods, once) | bins.of_a_unit(rows)
    totals |= activity.totals(rows, periods, once)
    if tallies and timeline.members:  # The counts of matched events are of all experiments together.
        for i in range(1, len(tables.events) + 1):
            totals[f"tally_{i}_own"] = when(rows.event_table == i, 1).count()
    groups = timeline.dialect.grouped_twice("unit_totals", rows, keys, activity.keys(rows), totals)
    groups = growth.running(groups, periods) if "step" in keys else groups
    totals = bins.with_clusters(activity.separated(groups, events, timeline))
    columns = {}
    for k, value in periods.values.items():
        assert value.aggregate
        days = (value.closes - value.opens) / dt.timedelta(days=1)
        for name in [f"value_{k}", f"previous_{k}"] if value.grows else [f"value_{k}"]:
            columns[name] = timeline.finished(totals, value.aggregate.value(totals[name], days), value)
    if tallies:
        columns |= _clipped(totals, columns, periods)
    return step("unit_values", totals.mutate(**columns))


def _clipped(totals: ir.Table, values: dict[str, ir.Column], periods: Periods) -> dict[str, ir.Column]:
    """For a percentile from before the start, which may be of quite other values than the units'."""
    is_unit = [is_counted(totals.status), *([totals.entering] if "entering" in totals.columns else [])]
    is_unit += [totals.part == 0] if "part" in totals.columns else []
    tallies = {}
    for k, value in periods.values.items():
        if value.percentile and value.window:
            table, own = (
                periods.timeline.experiment.event_tables.index(str(value.events)) + 1,
                totals[f"value_{k}"],
            )
            for what, met in (("valued", own != 0), ("clipped", own > values[f"value_{k}"])):
                tallies[f"tally_{table}_{what}_{k}"] = when(ibis.and_(*is_unit, met), 1)
    return tallies


def _joined(units: ir.Table, events: ir.Table, tallies: bool) -> ir.Table:
    """A full join, since events of other units show that their table is still being loaded."""
    if not tallies:
        counted = units.filter(is_counted(units.status))
        return step("attributed", counted.outer_join(events, counted.id == events.event_id))
    spread = ibis.ifelse(is_counted(units.status), 0, -1).cast("int64")
    joined = units.outer_join(events, [units.id == events.event_id, spread == events.event_spread])
    return step("attributed", joined.mutate(has_unit=joined.status.fill_null(0) > 0))


def _over_unit(rows: ir.Table, reduction: ir.Scalar) -> ir.Column:
    """Events without a unit may be most of the table, so their hour keeps them apart."""
    unit = unit_keys(rows)
    stray = when(rows.status.fill_null(0) == 0, rows.event_hour)
    # Without an order, DuckDB would scan the tables twice.
    return reduction.over(ibis.window(group_by=[*unit, stray], order_by="event_table", rows=(None, None)))


def _activated(rows: ir.Table, periods: Periods) -> ir.Table:
    """With the time of each unit's first such event in place of that of its exposure."""
    events, timeline = periods.events, periods.timeline
    activation = timeline.experiment.activation
    assert activation
    time, known = (rows[columns[str(activation.events)]] for columns in (events.times, events.known))
    exposed = (
        timeline.local(rows.time) if events.times[str(activation.events)] == "event_local" else rows.time
    )
    is_one = rows[events.amounts[timeline.values.index(activation)]].notnull() & (time >= exposed)
    first = _over_unit(rows, when(ibis.and_(is_one, *timeline.before_the_end(rows, known)), known).min())
    rows = step("activations", rows.mutate(assigned=rows.time, time=first))
    is_waiting = is_counted(rows.status) & rows.time.isnull()
    return rows.mutate(status=ibis.ifelse(is_waiting, Status.NOT_ACTIVATED.value, rows.status))


def _with_marks(rows: ir.Table, periods: Periods) -> ir.Table:
    for depth in itertools.count(1):
        marks = {
            f"mark_{k}_{depth}_{i}": _over_unit(rows, reduction)
            for k, value in periods.values.items()
            if value.aggregate
            for i, reduction in enumerate(value.aggregate.marks(periods.unit_events(rows, k)))
        }
        if not marks:
            break
        rows = step(f"marks_{depth}", rows.mutate(**marks))
    return rows


def _with_copies(rows: ir.Table, periods: Periods) -> ir.Table:
    """An event comes again if it is binned; or if it is a later change, and a window needs it on entry."""
    parts, values = periods.timeline.experiment.parts, periods.values
    growing = [k for k, value in values.items() if value.grows]
    windowed = [k for k, value in values.items() if value.window and growing]
    binned = {parts[value]: k for k, value in values.items() if value.binned == "events"}
    if not growing and not binned:
        return rows

    def is_later(rows: ir.Table) -> ir.Column:
        return ibis.or_(*(periods.inside(rows, k) for k in growing)) & (rows.event_bucket > rows.first_bucket)

    if windowed or binned:
        copies = numbers("copy", [0, *[_IN_WINDOW] * bool(windowed), *binned])
        rows = rows.cross_join(copies).select(*rows.columns, "copy")
        needed = [
            (rows.copy == part) & periods.unit_events(rows, k).amount.notnull() for part, k in binned.items()
        ]
        if windowed:
            is_inside = ibis.or_(*(periods.inside(rows, k) for k in windowed))
            needed.append((rows.copy == _IN_WINDOW) & is_inside & is_later(rows))
        rows = rows.filter(ibis.or_(rows.copy == 0, *needed))
    columns = {}
    if growing:
        moves = is_later(rows) & (rows.copy == 0) if "copy" in rows.columns else is_later(rows)
        columns["entering"] = ibis.ifelse(moves, False, True)
        columns["step"] = ibis.ifelse(moves, rows.event_bucket, rows.first_bucket)
    if binned:
        columns["part"] = ibis.ifelse(rows.copy > 0, rows.copy, 0)
        columns["binned"] = rows.copy.cases(
            *((part, rows[periods.events.amounts[k]]) for part, k in binned.items())
        )
        columns["value_bin"] = bins.bin_of(columns["binned"])
    return step("steps", rows.mutate(**columns))


def _totals(rows: ir.Table, periods: Periods) -> dict[str, ir.Scalar]:
    return {
        f"value_{k}": value.aggregate.total(
            periods.unit_events(rows, k, *([rows.event_bucket <= rows.step] if value.grows else []))
        )
        for k, value in periods.values.items()
        if value.aggregate
    }


def _settling(rows: ir.Table, periods: Periods, once: list[ir.Column]) -> dict[str, ir.Scalar]:
    """For incremental runs: events that should no longer change, but are still read for a window's sake."""
    events, timeline, counted = periods.events, periods.timeline, {}

    def is_near(own: Timeline, name: str, which: str) -> ir.Column | None:
        edge, k = getattr(own, which), periods.longest(name, own.experiment)
        if not edge or k is None:
            return None
        is_early = timeline.before(rows[events.times[name]], edge - periods.values[k].closes)
        return periods.inside(rows, k) & timeline.before(rows[events.known[name]], edge) & ~is_early

    for i, name in enumerate(timeline.experiment.event_tables if timeline.next_since else (), 1):
        for what, which in (("settled", "since"), ("settling", "next_since")):
            near = timeline.each(rows, functools.partial(is_near, name=name, which=which))
            if near is not None:
                counted[f"tally_{i}_{what}"] = when(ibis.and_(rows.event_table == i, near, *once), 1).count()
    return counted
