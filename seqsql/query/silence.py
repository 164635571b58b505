"""Mark the moments whose windows close after their events end: in the query, or once they are fetched."""

import datetime as dt
from collections.abc import Iterator

import ibis
import ibis.expr.types as ir
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from seqsql.moments import ACTIVITY, CUT
from seqsql.nodes import IbisOps, as_float, step, when
from seqsql.query.rollup import Topic
from seqsql.query.times import Timeline
from seqsql.spec.resolved import ResolvedExperiment
from seqsql.stats import silence
from seqsql.stats.ops import NUMPY
from seqsql.stats.silence import RECENT, Activity

_HOUR = dt.timedelta(hours=1)
_EPOCH = dt.datetime(1970, 1, 1)


def hours_of(local: dt.datetime) -> float:
    """As in the column bin."""
    return (local - _EPOCH) / _HOUR


def _windows(experiment: ResolvedExperiment, events: str) -> Iterator[tuple[int, float]]:
    """The metrics that use a table, by position, with their windows on it in hours."""
    for i, metric in enumerate(experiment.metrics):
        if own := [value for value in metric.values if value.events == events]:
            yield i, max(max(value.closes / _HOUR, 0.0) for value in own)


def _is_vouched_for(experiment: ResolvedExperiment, events: str) -> bool:
    """A `complete_until` that is a time says that a silence before it is real."""
    return isinstance(experiment.complete_until.get(events), dt.datetime)


def marked(
    moments: pa.Table, tallies: pa.Table, timeline: Timeline
) -> tuple[pa.Table, dict[str, dt.datetime]]:
    """Also returns, for each table that ends early, the local hour of its last event."""
    if "latest" not in moments.column_names:
        return moments, {}
    experiment = timeline.experiment
    now = hours_of(experiment.local(timeline.horizon or dt.datetime.now(dt.UTC)))
    exposed, cut, ends = moments["latest"].to_numpy() / 3600, np.zeros(len(moments)), {}
    names = pa.array([metric.name for metric in experiment.metrics])
    position = pc.index_in(moments["metric"], names).to_numpy()
    for events in experiment.event_tables:
        if (table := _activity(tallies, events)) is None:
            continue
        with np.errstate(all="ignore"):  # NaN stands for NULL
            tolerated, reached = silence.tolerance(NUMPY, table, now), silence.reach(NUMPY, table)
        for i, window in _windows(experiment, events):
            limit = silence.last_sound_exposure(NUMPY, table.last, tolerated, reached, window)
            if (is_late := (position == i) & (exposed > limit)).any():
                ends[events] = _EPOCH + float(table.last) * _HOUR
                cut[is_late & (not _is_vouched_for(experiment, events))] = 1
    return moments.drop_columns("latest").append_column(CUT, pa.array(cut)), ends


def by_hour(tallies: pa.Table, events: str, tally: str = ACTIVITY[0]) -> tuple[np.ndarray, np.ndarray]:
    """The hours in order, and the tally in each."""
    rows = tallies.filter((pc.field("subject") == events) & (pc.field("tally") == tally)).sort_by("bin")
    return rows["bin"].to_numpy(), rows["n"].to_numpy()


def _activity(tallies: pa.Table, events: str) -> Activity | None:
    (hours, counts), (used, in_windows), *powers = (by_hour(tallies, events, tally) for tally in ACTIVITY)
    if not len(hours):
        return None
    flowing = silence.is_no_stray(NUMPY, counts.cumsum(), counts[::-1].cumsum()[::-1], counts.sum())
    last = hours[flowing][-1]
    recent = flowing & (hours > last - RECENT)
    hours, counts = hours[recent], counts[recent]
    flow = counts.sum(), max(np.diff(hours).max(initial=1) - 1, 0), counts[hours > last - 24].sum()
    delays = in_windows.sum(), *(sums.sum() for _, sums in powers)
    return Activity(last, hours[0], *flow, used[0] if len(used) else np.nan, *delays)


def marked_in_sql(moments: ir.Table, topics: list[Topic], timeline: Timeline) -> ir.Table:
    experiment = timeline.experiment
    kept = [name for name in moments.columns if name not in ("bin", "latest")]
    tables = [name for name in experiment.event_tables if not _is_vouched_for(experiment, name)]
    if not tables:
        return moments.filter(moments.bin.isnull()).select(*kept)
    xp, everywhere = IbisOps(), ibis.window()
    until_then, from_then, earlier = (
        ibis.window(group_by="topic", order_by="bin", rows=rows)
        for rows in ((None, 0), (0, None), (None, -1))
    )
    sums = (moments.n.sum().over(window) for window in (until_then, from_then, ibis.window(group_by="topic")))
    rows = step("flow", moments.mutate(hour=when(silence.is_no_stray(xp, *sums), moments.bin)))
    rows = step(
        "hours",
        rows.mutate(
            last_hour=rows.hour.max().over(group_by="topic"), previous_hour=rows.hour.max().over(earlier)
        ),
    )

    columns: dict[str, ir.Value] = {}
    for i, name in enumerate(tables):
        own, used, squares, cubes = (
            rows.topic == (topics.index(topic) if (topic := Topic(name, tally)) in topics else -1)
            for tally in ACTIVITY
        )
        recent = own & (rows.hour > rows.last_hour - RECENT)
        gap = when(own & (rows.previous_hour > rows.last_hour - RECENT), rows.hour - rows.previous_hour - 1)
        totals = Activity(
            when(own, rows.hour).max(),
            when(recent, rows.hour).min(),
            when(recent, rows.n).sum(),
            gap.max(),
            when(own & (rows.hour > rows.last_hour - 24), rows.n).sum(),
            when(used, rows.bin).min(),
            *(when(topic, rows.n).sum() for topic in (used, squares, cubes)),
        )
        columns |= {f"{key}_{i}": total.over(everywhere) for key, total in totals._asdict().items()}
    rows = step("activity", rows.select(*kept, "bin", "latest", **columns))

    columns, now = {}, timeline.dialect.seconds(timeline.local_now()) / 3600
    for i in range(len(tables)):
        table = Activity(*(rows[f"{key}_{i}"] for key in Activity._fields))
        tolerance = silence.tolerance(xp, table._replace(longest_gap=table.longest_gap.fill_null(0)), now)
        columns |= {f"tolerance_{i}": tolerance, f"reach_{i}": silence.reach(xp, table)}
    lasts = [f"last_{i}" for i in range(len(tables))]
    rows = step("silences", rows.filter(rows.bin.isnull()).select(*kept, "latest", *lasts, **columns))

    is_late = []
    for i, name in enumerate(tables):
        by_window: dict[float, list[int]] = {}
        for topic_number, window in _windows(experiment, name):
            by_window.setdefault(window, []).append(topic_number)
        for window, own_topics in by_window.items():
            known = (rows[f"{key}_{i}"] for key in ("last", "tolerance", "reach"))
            limit = silence.last_sound_exposure(xp, next(known), next(known), next(known), window)
            is_late.append(rows.topic.isin(own_topics) & (rows.latest / 3600 > limit))
    return step(
        "marked_moments", rows.select(*kept, **{CUT: as_float(ibis.ifelse(ibis.or_(*is_late), 1, 0))})
    )
