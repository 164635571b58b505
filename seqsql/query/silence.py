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
from seqsql.spec.resolved import ResolvedExperiment
from seqsql.stats import silence
from seqsql.stats.ops import NUMPY
from seqsql.stats.silence import RECENT, Activity

_HOUR = dt.timedelta(hours=1)


def _windows(experiment: ResolvedExperiment, events: str) -> Iterator[tuple[int, float]]:
    """The metrics that use a table, by position, with their windows on it in hours."""
    for i, metric in enumerate(experiment.metrics):
        if own := [value for value in metric.values if value.events == events]:
            yield i, max(value.window / _HOUR if value.window else 0.0 for value in own)


def _is_vouched_for(experiment: ResolvedExperiment, events: str) -> bool:
    """A `complete_until` that is a time says that a silence before it is real."""
    return isinstance(experiment.complete_until.get(events), dt.datetime)


def marked(
    moments: pa.Table, tallies: pa.Table, experiment: ResolvedExperiment
) -> tuple[pa.Table, dict[str, dt.datetime]]:
    """Also returns, for each table that ends early, the local hour of its last event."""
    if "latest" not in moments.column_names:
        return moments, {}
    exposed, cut, ends = moments["latest"].to_numpy() / 3600, np.zeros(len(moments)), {}
    names = pa.array([metric.name for metric in experiment.metrics])
    position = pc.index_in(moments["metric"], names).to_numpy()
    for events in experiment.event_tables:
        if (table := _activity(tallies, events)) is None:
            continue
        with np.errstate(all="ignore"):  # NaN stands for NULL
            tolerated, reached = silence.tolerance(NUMPY, table), silence.reach(NUMPY, table)
        for i, window in _windows(experiment, events):
            limit = silence.last_sound_exposure(NUMPY, table.last, tolerated, reached, window)
            if (is_late := (position == i) & (exposed > limit)).any():
                ends[events] = dt.datetime(1970, 1, 1) + float(table.last) * _HOUR
                cut[is_late & (not _is_vouched_for(experiment, events))] = 1
    return moments.drop_columns("latest").append_column(CUT, pa.array(cut)), ends


def by_hour(tallies: pa.Table, events: str, tally: str = ACTIVITY[0]) -> tuple[np.ndarray, np.ndarray]:
    """The hours in order, and the tally in each."""
    rows = tallies.filter((pc.field("subject") == events) & (pc.field("tally") == tally)).sort_by("bin")
    return rows["bin"].to_numpy(), rows["n"].to_numpy()


def _activity(tallies: pa.Table, events: str) -> Activity | None:
    (hours, counts), (used, in_windows), (_, delays) = (by_hour(tallies, events, tally) for tally in ACTIVITY)
    if not len(hours):
        return None
    recent, on_last_day = hours > hours[-1] - RECENT, counts[hours > hours[-1] - 24].sum()
    hours, first_used = hours[recent], used[0] if len(used) else np.nan
    gap = max(np.diff(hours).max(initial=1) - 1, 0)
    return Activity(
        hours[-1], hours[0], counts[recent].sum(), gap, first_used, in_windows.sum(), delays.sum(), on_last_day
    )


def marked_in_sql(moments: ir.Table, topics: list[Topic], experiment: ResolvedExperiment) -> ir.Table:
    kept = [name for name in moments.columns if name not in ("bin", "latest")]
    tables = [name for name in experiment.event_tables if not _is_vouched_for(experiment, name)]
    if not tables:
        return moments.filter(moments.bin.isnull()).select(*kept)
    xp, everywhere = IbisOps(), ibis.window()
    earlier = ibis.window(group_by="topic", order_by="bin", rows=(None, -1))
    rows = moments.mutate(
        last_hour=moments.bin.max().over(group_by="topic"), previous_hour=moments.bin.max().over(earlier)
    )
    rows = step("hours", rows)

    columns: dict[str, ir.Value] = {}
    for i, name in enumerate(tables):
        own, used, delays = (
            rows.topic == (topics.index(topic) if (topic := Topic(name, tally)) in topics else -1)
            for tally in ACTIVITY
        )
        recent = own & (rows.bin > rows.last_hour - RECENT)
        gap = when(own & (rows.previous_hour > rows.last_hour - RECENT), rows.bin - rows.previous_hour - 1)
        totals = Activity(
            when(own, rows.bin).max(),
            when(recent, rows.bin).min(),
            when(recent, rows.n).sum(),
            gap.max(),
            when(used, rows.bin).min(),
            when(used, rows.n).sum(),
            when(delays, rows.n).sum(),
            when(own & (rows.bin > rows.last_hour - 24), rows.n).sum(),
        )
        columns |= {f"{key}_{i}": total.over(everywhere) for key, total in totals._asdict().items()}
    rows = step("activity", rows.select(*kept, "bin", "latest", **columns))

    columns = {}
    for i in range(len(tables)):
        table = Activity(*(rows[f"{key}_{i}"] for key in Activity._fields))
        table = table._replace(
            longest_gap=table.longest_gap.fill_null(0),
            delays=table.delays.fill_null(0),
        )
        columns |= {f"tolerance_{i}": silence.tolerance(xp, table), f"reach_{i}": silence.reach(xp, table)}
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
