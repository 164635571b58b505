"""Add up each unit's events."""

import ibis
import ibis.expr.types as ir

from seqsql.nodes import numbers, step
from seqsql.query.columns import capped, when
from seqsql.query.events import Events, stacked
from seqsql.query.times import Timeline
from seqsql.query.units import is_counted
from seqsql.sources.tables import Tables
from seqsql.spec.metrics import Measure

Measures = dict[int, Measure]


def attributed(units: ir.Table, tables: Tables, timeline: Timeline, *, for_python: bool) -> ir.Table:
    """The units, with value_k for every event measure; `for_python` adds the events' tallies.

    If a measure grows, a unit has a row on which it enters (`entering`), and one more for each later
    bucket (`step`) in which it has events, where previous_k is its value until then.
    """
    measures = {k: measure for k, measure in enumerate(timeline.measures) if measure.events}
    events = stacked(tables, timeline, tallies=for_python)
    rejoined = for_python and timeline.dialect.KEEPS_STEPS
    rows = (_joined_twice if rejoined else _joined_once)(units, events, tables, timeline, measures)
    if any(measure.grows for measure in measures.values()):
        return _changes(rows, timeline, measures)
    values = {f"value_{k}": _value(rows[f"value_{k}"], measure) for k, measure in measures.items()}
    return step("unit_values", rows.mutate(**values))


def _joined_once(
    units: ir.Table, events: Events, tables: Tables, timeline: Timeline, measures: Measures
) -> ir.Table:
    """The units' own columns are carried along, since a second reference could scan their table again."""
    edges = _edges(units, events, tables, timeline, measures)
    windows = step("windows", units.mutate(key=when(is_counted(units.status), units.id), **edges))
    # A full join only in order to count events that have no id; other unmatched events are not ours.
    joined = windows.join(
        events.table, windows.key == events.table.event_id, how="outer" if events.kinds else "left"
    )
    if events.kinds:
        joined = joined.filter((joined.status > 0) | joined.event_id.isnull())
    seen = step("attributed", joined)
    keys = {name: seen[name] for name in units.columns}
    summed = _summed(seen, keys, events, timeline, measures)
    return _running(summed, [name for name in ("experiment", "id", "status") if name in keys], measures)


def _joined_twice(
    units: ir.Table, events: Events, tables: Tables, timeline: Timeline, measures: Measures
) -> ir.Table:
    """The same rows, where a step is computed once: narrow rows are grouped and sorted twice as fast."""
    unit = [name for name in ("experiment", "id") if name in units.columns]
    counted = units.filter(is_counted(units.status))
    edges = _edges(counted, events, tables, timeline, measures)
    windows = step("windows", counted.select(*unit, **edges))
    joined = events.table.left_join(windows, events.table.event_id == windows.id)
    seen = step("attributed", joined.filter(joined.id.notnull() | joined.event_id.isnull()))
    # Events that count for nothing are only tallied, and fall into one group without a unit.
    counts = ibis.or_(*_inside(seen, events, timeline, measures).values())
    keys = {f"their_{name}": when(counts, seen[name]) for name in unit}
    totals = _running(_summed(seen, keys, events, timeline, measures, counts), list(keys), measures)

    keyed = step("keyed_units", units.mutate(key=when(is_counted(units.status), units.id)))
    same = [totals.their_id == keyed.key, *(totals[f"their_{name}"] == keyed[name] for name in unit[:-1])]
    both = totals.outer_join(keyed, same)
    columns = {name: both[name].fill_null(0) for name in totals.columns if name not in (*keys, "step")}
    if "step" in totals.columns:
        columns["step"] = both.step.fill_null(timeline.bucket(both.time))
    return step("rejoined", both.select(*units.columns, **columns))


def _edges(
    units: ir.Table, events: Events, tables: Tables, timeline: Timeline, measures: Measures
) -> dict[str, ir.Column]:
    """The period in which each measure's events count, worked out once for a unit and not for each event."""
    edges = {}
    for k, measure in measures.items():
        assert measure.events
        if measure.grows:
            edges["first_bucket"] = timeline.bucket(units.time)
        period = {"opens": timeline.later(units.time, -measure.before) if measure.before else units.time}
        if not measure.grows:
            period["closes"] = timeline.later(units.time, measure.window) if measure.window else units.time
        if events.times[measure.events] == "event_local":
            period = {edge: timeline.local(time) for edge, time in period.items()}
        if measure.before and tables.events[measure.events].time.type().is_date():
            # Events dated the day of exposure may have come after it, and would bias the adjustment.
            period["closes"] = timeline.dialect.timestamp(timeline.dialect.bucket(period["closes"], "day"))
        edges |= {f"{edge}_{_same_period(k, measures)}": time for edge, time in period.items()}
    return edges


def _same_period(k: int, measures: Measures) -> int:
    """The first measure whose events count in the same period."""
    periods = {i: (measure.events, measure.window, measure.before) for i, measure in measures.items()}
    return next(i for i, period in periods.items() if period == periods[k])


def _inside(seen: ir.Table, events: Events, timeline: Timeline, measures: Measures) -> dict[int, ir.Column]:
    """Whether an event is in each distinct period."""
    experiment, found = timeline.experiment, {}
    for k in dict.fromkeys(_same_period(k, measures) for k in measures):
        time = seen[events.times[str(measures[k].events)]]
        found[k] = time >= seen[f"opens_{k}"]
        if not measures[k].grows:
            found[k] &= time < seen[f"closes_{k}"]
        elif experiment.end:
            found[k] &= timeline.before(time, experiment.instant(experiment.end))
    return found


def _summed(
    seen: ir.Table,
    keys: dict[str, ir.Column],
    events: Events,
    timeline: Timeline,
    measures: Measures,
    counts: ir.Column | None = None,
) -> ir.Table:
    """value_k by `keys` and, if a measure grows, by step; which is NULL for rows that fail `counts`."""
    inside = _inside(seen, events, timeline, measures)
    totals = {
        f"value_{k}": when(inside[_same_period(k, measures)], seen[events.amounts[k]]).sum().fill_null(0.0)
        for k in measures
    }
    totals |= {name: when(seen.event_kind == kind, 1).count() for name, kind in events.kinds.items()}
    totals |= _settled(seen, inside, events, timeline, measures)
    if counts is not None:  # Half the width; DuckDB fails if a count does not fit.
        totals |= {name: totals[name].cast("uint32") for name in events.kinds}
    if growing := [condition for k, condition in inside.items() if measures[k].grows]:
        is_later = ibis.or_(*growing) & (seen.event_bucket > seen.first_bucket)
        bucket = ibis.ifelse(is_later, seen.event_bucket, seen.first_bucket)
        keys = keys | {"step": bucket if counts is None else when(counts, bucket)}
    return step("unit_totals", seen.group_by(**keys).aggregate(**totals))


def _settled(
    seen: ir.Table, inside: dict[int, ir.Column], events: Events, timeline: Timeline, measures: Measures
) -> dict[str, ir.Scalar]:
    """Events that should no longer change, but that are still read: those of a window before `since`."""
    tallies = {}
    for i, name in enumerate(timeline.experiment.used_events, 1):
        windows = {measure.window: k for k, measure in measures.items() if measure.events == name}
        if not (window := max(filter(None, windows), default=None)):
            continue
        time, counts = seen[events.times[name]], inside[_same_period(windows[window], measures)]
        for what, edge in (("settled", timeline.since), ("settling", timeline.next_since)):
            if edge and timeline.next_since:
                is_near = timeline.before(time, edge) & ~timeline.before(time, edge - window)
                tallies[f"tally_{i}_{what}"] = when(counts & is_near & (seen.event_table == i), 1).count()
    return tallies


def _running(summed: ir.Table, unit: list[str], measures: Measures) -> ir.Table:
    """If a measure grows: total_k, which for such a measure is the total so far.

    A covariate's events are all in the first step. A window's total is needed only there, so it sums the
    steps from each one on; DuckDB is a hundred times slower with an ordered sum over all of them.
    """
    if "step" not in summed.columns:
        return summed
    so_far = ibis.cumulative_window(group_by=unit, order_by="step")
    from_here = ibis.window(group_by=unit, order_by="step", preceding=0, following=None)
    totals = {
        f"total_{k}": summed[f"value_{k}"].sum().over(from_here if measure.window else so_far)
        for k, measure in measures.items()
    }
    return step("running_totals", summed.mutate(position=ibis.row_number().over(so_far), **totals))


def _changes(running: ir.Table, timeline: Timeline, measures: Measures) -> ir.Table:
    # A unit's first row is needed twice: to enter, and as a change if its events came in a later bucket.
    both = running.cross_join(numbers("copy", 2))
    rows = step("entries", both.filter((both.copy == 0) | (both.position == 0)))
    entering = rows.copy == 1
    is_later = rows.step > timeline.bucket(rows.time)
    columns = {name: rows[name] for name in running.columns if not name.startswith(("total_", "position"))}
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


def _value(total: ir.Column, measure: Measure) -> ir.Column:
    value = (total > 0).cast("int32").cast("float64") if measure.aggregate == "any" else total
    return capped(value, measure.cap)
