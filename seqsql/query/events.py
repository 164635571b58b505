"""Attribute events to units, with one reference to each table."""

import datetime as dt
from collections.abc import Iterable

import ibis
import ibis.expr.types as ir

from seqsql.nodes import call, numbers, step
from seqsql.query.columns import as_float, capped, identifier, number, when
from seqsql.query.dialects import INSTANT, LOCAL
from seqsql.query.times import Timeline, is_instant
from seqsql.query.units import is_counted
from seqsql.sources.tables import Tables
from seqsql.spec.metrics import Measure

EVENT_TALLIES = ("matched", "no_id", "no_time", "future", "no_amount")
"""Counted for each event table, as the columns tally_<table's number>_<name>."""

# Covers a change of the clocks between a time and the end of its window.
_SLACK = dt.timedelta(hours=3)


def attributed(units: ir.Table, tables: Tables, timeline: Timeline, *, tallies: bool) -> ir.Table:
    """The units, with value_k for every event measure.

    If a measure grows, a unit has a row on which it enters (`entering`), and one more for each later
    bucket (`step`) in which it has events, where previous_k is its value until then.
    """
    experiment = timeline.experiment
    measures = {k: measure for k, measure in enumerate(experiment.measures) if measure.events}
    grows = any(measure.grows for measure in measures.values())
    # Two instants compare exactly. Otherwise both sides are local, since local -> instant is ambiguous.
    scales = {
        name: "instant" if is_instant(units.time) and is_instant(table.time) else "local"
        for name, table in tables.events.items()
    }
    # Measures that differ only in their window or cap share a column of the joined rows.
    shared = {_reads(measure): k for k, measure in reversed(measures.items())}
    events = _stacked(tables, timeline, {k: measures[k] for k in shared.values()}, scales, grows, tallies)
    edges = _with_edges(units, tables, timeline, scales)

    # A full join only in order to count events that have no id; other unmatched events are not ours.
    joined = edges.join(events, edges.key == events.event_id, how="outer" if tallies else "left")
    if tallies:
        joined = joined.filter((joined.status > 0) | joined.event_id.isnull())
    seen = step("attributed", joined)

    totals, growing = {}, []
    for k, measure in measures.items():
        assert measure.events
        time = seen[f"event_{scales[measure.events]}"]
        inside = time >= seen[f"opens_{k}"]
        if not measure.grows:
            inside &= time < seen[f"closes_{k}"]
        elif experiment.end:
            inside &= timeline.before(time, experiment.instant(experiment.end))
        totals[f"value_{k}"] = when(inside, seen[f"amount_{shared[_reads(measure)]}"]).sum().fill_null(0.0)
        growing += [inside] if measure.grows else []
    if tallies:
        totals |= _tallies(seen, tables, timeline, measures.values())
    keys = {name: seen[name] for name in units.columns}
    if grows:
        is_later = ibis.or_(*growing) & (seen.event_bucket > seen.first_bucket)
        keys["step"] = ibis.ifelse(is_later, seen.event_bucket, seen.first_bucket)
    summed = step("unit_totals", seen.group_by(**keys).aggregate(**totals))
    if grows:
        return _changes(summed, timeline, measures)
    values = {f"value_{k}": _value(summed[f"value_{k}"], measure) for k, measure in measures.items()}
    return step("unit_values", summed.mutate(**values))


def _reads(measure: Measure) -> tuple[str | None, ...]:
    return measure.events, measure.where, measure.column


def _value(total: ir.Column, measure: Measure) -> ir.Column:
    return capped(
        (total > 0).cast("int32").cast("float64") if measure.aggregate == "any" else total, measure.cap
    )


def _stacked(
    tables: Tables,
    timeline: Timeline,
    measures: dict[int, Measure],
    scales: dict[str, str],
    grows: bool,
    tallies: bool,
) -> ir.Table:
    """All event tables, one below the other, with amount_k for what a row adds to measure k."""
    branches = []
    for i, (name, table) in enumerate(tables.events.items(), 1):
        table = timeline.restrict(table, *_period(name, timeline))
        time = timeline.dialect.timestamp(table.time)
        columns = {"event_id": identifier(table.id, tables.id_type, timeline.dialect)}
        for scale, dtype in (("instant", INSTANT), ("local", LOCAL)):
            if scale == scales[name]:
                columns[f"event_{scale}"] = _retyped(
                    time if scale == "instant" else timeline.local(time), dtype
                )
            elif scale in scales.values():
                columns[f"event_{scale}"] = ibis.null(dtype)
        if grows:
            columns["event_bucket"] = timeline.bucket(time)
        unusable = []
        for k, measure in measures.items():
            if measure.events != name:
                columns[f"amount_{k}"] = ibis.null("float64")
                continue
            amount = number(table[f"value_{k}"]) if measure.column else as_float(1)
            wanted = [table[f"where_{k}"]] if measure.where else []
            if measure.column:
                unusable.append(ibis.and_(amount.isnull(), *wanted))
            if not timeline.as_of:
                wanted.append(timeline.is_past(time))
            columns[f"amount_{k}"] = when(ibis.and_(*wanted), amount) if wanted else amount
        if tallies:
            problems = {"no_id": columns["event_id"].isnull(), "no_time": table.time.isnull()}
            problems |= {} if timeline.as_of else {"future": ~timeline.is_past(time)}
            problems |= {"no_amount": ibis.or_(*unusable)} if unusable else {}
            columns["event_kind"] = ibis.cases(
                *((condition, _kind(i, tally)) for tally, condition in problems.items()),
                else_=_kind(i, "matched"),
            ).cast("int32")
        branches.append(table.select(**columns))
    return step("events", ibis.union(*branches))


def _retyped(time: ir.Column, dtype: object) -> ir.Column:
    """The same SQL under one Ibis type, since a union refuses timestamps of different precision."""
    return time if time.type() == dtype else call("{0}", dtype, time)


def _kind(table: int, tally: str) -> int:
    return table * len(EVENT_TALLIES) + EVENT_TALLIES.index(tally)


def _tallies(
    seen: ir.Table, tables: Tables, timeline: Timeline, measures: Iterable[Measure]
) -> dict[str, ir.Scalar]:
    summed = {measure.events for measure in measures if measure.column}
    return {
        f"tally_{i}_{tally}": when(seen.event_kind == _kind(i, tally), 1).count()
        for i, name in enumerate(tables.events, 1)
        for tally in EVENT_TALLIES
        if not (tally == "future" and timeline.as_of) and not (tally == "no_amount" and name not in summed)
    }


def _period(events: str, timeline: Timeline) -> tuple[dt.datetime | None, dt.datetime | None]:
    """The times of the events that any metric can need from one table."""
    experiment = timeline.experiment
    none = dt.timedelta()
    slack = none if experiment.timezone == "UTC" else _SLACK
    starts, ends = [], []
    for metric in experiment.recipes:
        exposed = [experiment.instant(experiment.start)] if experiment.start else []
        if timeline.since and metric.window:
            exposed.append(timeline.since - metric.window)
        for measure in metric.measures:
            if measure.events == events:
                starts.append(max(exposed) - (measure.before or none) - slack if exposed else None)
                ends.append((measure.window or none) + slack)
    start = None if None in starts else min(filter(None, starts))
    return start, experiment.end and experiment.instant(experiment.end) + max(ends)


def _with_edges(units: ir.Table, tables: Tables, timeline: Timeline, scales: dict[str, str]) -> ir.Table:
    """The units with the period [opens_k, closes_k) of each measure, worked out once and not per event."""
    edges = {"key": when(is_counted(units.status), units.id)}
    for k, measure in enumerate(timeline.experiment.measures):
        if not measure.events:
            continue
        if measure.grows:
            edges["first_bucket"] = timeline.bucket(units.time)
        period = {"opens": timeline.later(units.time, -measure.before) if measure.before else units.time}
        if not measure.grows:
            period["closes"] = timeline.later(units.time, measure.window) if measure.window else units.time
        if scales[measure.events] == "local":
            period = {edge: timeline.local(time) for edge, time in period.items()}
        if measure.before and tables.events[measure.events].time.type().is_date():
            # Events dated the day of exposure may have come after it, and would bias the adjustment.
            period["closes"] = timeline.dialect.timestamp(timeline.dialect.bucket(period["closes"], "day"))
        edges |= {f"{edge}_{k}": time for edge, time in period.items()}
    return step("windows", units.mutate(**edges))


def _changes(summed: ir.Table, timeline: Timeline, measures: dict[int, Measure]) -> ir.Table:
    unit = [name for name in ("experiment", "id", "status") if name in summed.columns]
    so_far = ibis.cumulative_window(group_by=unit, order_by="step")
    whole = ibis.window(group_by=unit, order_by="step", preceding=None, following=None)
    totals = {
        f"total_{k}": summed[f"value_{k}"].sum().over(so_far if measure.grows else whole)
        for k, measure in measures.items()
    }
    running = step("running_totals", summed.mutate(position=ibis.row_number().over(so_far), **totals))

    # A unit's first row is needed twice: to enter, and as a change if its events came in a later bucket.
    both = running.cross_join(numbers("copy", 2))
    rows = step("entries", both.filter((both.copy == 0) | (both.position == 0)))
    entering = rows.copy == 1
    is_later = rows.step > timeline.bucket(rows.time)
    columns = {name: rows[name] for name in summed.columns}
    columns |= {name: ibis.ifelse(entering, 0, rows[name]) for name in columns if name.startswith("tally_")}
    for k, measure in measures.items():
        total = rows[f"total_{k}"]
        if measure.grows:
            previous = ibis.ifelse(is_later, total - rows[f"value_{k}"], total)
            columns[f"previous_{k}"] = _value(previous, measure)
            total = ibis.ifelse(entering, previous, total)
        columns[f"value_{k}"] = _value(total, measure)
    columns["size"] = ibis.ifelse(entering, rows["size"], 0)
    return step("unit_values", rows.select(entering=entering, **columns))
