"""Incremental runs: which buckets to recompute, and when a bucket becomes final.

A bucket is final once it lies `lookback` before the `as_of` of the state's header. That time moves on only
when a run has seen at least the rows that the one before it saw.
"""

import datetime as dt
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from seqsql.engines.base import Engine
from seqsql.engines.table_name import TableName
from seqsql.moments import ALL
from seqsql.query.fetch import Fetched, summed
from seqsql.query.rollup import USED_EVENTS
from seqsql.query.times import Timeline
from seqsql.query.units import UNIT_TALLIES
from seqsql.spec.experiment import Experiment
from seqsql.spec.resolved import ResolvedExperiment, instant
from seqsql.store.changes import Change, gains, shortfalls, totals
from seqsql.store.fingerprint import fingerprint
from seqsql.store.results import comparing
from seqsql.store.state_table import ROWS, WROTE, StateTable, as_rows
from seqsql.text import counted, listed

_TALLY, _METRIC, _BUCKET = pc.field("tally"), pc.field("metric"), pc.field("bucket")
# What a run saw, for the next to compare with. "seen" has only the time; the others are counts by bucket.
_SEEN = ("seen", "seen_units", *USED_EVENTS)
# Events just before the next run's first bucket, and the same as that run finds them.
_SETTLING, _SETTLED = "events_settling", "events_settled"
_IS_UNIT = _TALLY.isin(UNIT_TALLIES)
_GONE = "gone"
"""An experiment that has left the log."""


class State:
    """Reads what the last run stored, says from when to recompute, and joins the two."""

    def __init__(
        self, engine: Engine, results: TableName, spec: Experiment, timeline: Timeline, *, full_refresh: bool
    ) -> None:
        experiment = self._experiment = timeline.experiment
        self.table = StateTable(engine, results, experiment.name)
        self._fingerprint, self._lookback = fingerprint(spec), spec.lookback
        # An `as_of` in the future has not seen the data that is still to come.
        self._now = min(filter(None, (timeline.as_of, timeline.now)))
        self._warnings: list[str] = []
        self._stored = ROWS.empty_table() if full_refresh else self._resumed()
        self.timeline = timeline
        if experiment.units.time:
            last = self._time_of("run")
            self.timeline = replace(
                timeline, since=last and self._since(last), next_since=self._since(self._now)
            )

    def _resumed(self) -> pa.Table:
        if not self._experiment.units.time:
            self._warnings.append(
                "Without a time column nothing can be incremental; everything was recomputed."
            )
            return ROWS.empty_table()
        stored, fingerprints = self.table.load()
        if fingerprints == [self._fingerprint]:
            return stored
        reasons = {0: "No earlier incremental run was found", 1: "The spec has changed since the last run"}
        reason = reasons.get(len(fingerprints), "Two runs stored their moments at the same time")
        self._warnings.append(f"{reason}, so everything was rebuilt.")
        return ROWS.empty_table()

    def must_rebuild(self, fresh: Fetched) -> bool:
        """Whether `fresh` shows that final buckets lack much. If so, `timeline` now reads everything."""
        if self.timeline.since is None:
            return False
        tallies = as_rows(fresh.tallies, self._now)
        gone = self._stored.filter(_TALLY == _GONE)["experiment"]
        late_units, late_events = self._late_units(tallies)[0], self._late_events(tallies)
        if returned := sorted(_experiments(tallies) & set(gone.to_pylist())):
            reason = f"The log holds {listed(returned)} again"
        elif not all(change.is_small for change in late_units):
            reason = f"The exposures from before the lookback have changed by {_sum(late_units, 'unit')}"
        elif not all(change.is_small for change in late_events.values()):
            reason = f"{_sum(list(late_events.values()), 'event')} arrived later than the lookback allows"
        else:
            return False
        self._warnings.append(f"{reason}, so everything was rebuilt.")
        self._stored, self.timeline = ROWS.empty_table(), replace(self.timeline, since=None)
        return True

    def completed(self, fresh: Fetched) -> tuple[Fetched, pa.Table]:
        """Stored rows before `since` and fresh ones from there on: those to report, and those to store."""
        moments, tallies = as_rows(fresh.moments, self._now), as_rows(fresh.tallies, self._now)
        seen, settling = self._seen(moments, tallies), self._settling(tallies)
        is_plain = ~_TALLY.isin([*_SEEN, _SETTLING, _SETTLED, _GONE, WROTE, "run"]) & _TALLY.is_valid()
        to_report = to_store = tallies.filter(is_plain)
        final, marks = self._now, pa.concat_tables([seen, settling])
        if self.timeline.since:
            gone = self._gone(tallies)
            self._stored = self._stored.filter(~pc.field("experiment").isin(pa.array(gone, pa.string())))
            self._warn_of_final_buckets(tallies)
            final, marks = self._checked(seen, settling, gone)
            is_final = self._is_old & _METRIC.isin(self._kept)
            moments = pa.concat_tables(
                [self._stored.filter(_TALLY.is_null() & is_final), moments.filter(~is_final)]
            )
            # Old tallies are stored as they were, so that a late exposure is reported until a full refresh.
            to_store = pa.concat_tables(
                [self._stored.filter(is_plain & self._is_old), to_store.filter(~self._is_old)]
            )
            to_report = to_report if self._experiment.units.id else to_store
        header = as_rows(pa.table({"tally": ["run"]}), final)
        to_report = to_report.append_column("subject", to_report["metric"])
        reported = Fetched(
            _like(moments, fresh.moments), _like(to_report, fresh.tallies), (*self._warnings, *fresh.warnings)
        )
        return reported, pa.concat_tables([header, moments, to_store, marks])

    def save(self, rows: pa.Table, results: pa.Table) -> None:
        claims = comparing(results).group_by(["experiment", "metric"]).aggregate([])
        claims = as_rows(claims.append_column("tally", pa.repeat(WROTE, len(claims))), self._now)
        self.table.save(pa.concat_tables([rows, claims]), self._fingerprint)

    def _checked(self, seen: pa.Table, settling: pa.Table, gone: list[str]) -> tuple[dt.datetime, pa.Table]:
        """The time up to which data counts as complete, and what the next run should compare with."""
        last_run, last_look = self._time_of("run"), self._time_of("seen")
        assert last_run
        comparable = ~(self._is_old & (_METRIC.isin(self._kept) | _METRIC.is_null())) & self._has_happened
        before, now = (
            totals(
                rows.filter(_TALLY.isin(_SEEN[1:]) & comparable), "experiment", "tally", "metric", "bucket"
            )
            for rows in (self._stored, seen)
        )
        short = shortfalls(before, now)
        is_large = not all(change.is_small for change in short.values())
        if short:
            self._warnings.append(_shortfall_warning(short, is_large))
        if is_large:
            final, marks = last_run, [self._stored.filter(_TALLY.isin([*_SEEN, _SETTLING]))]
        elif short or gone or not last_look:
            # One run behind: a loss that passes is never final, and a few deletions a day do not stall.
            final, marks = (
                min(last_look or last_run, self._now),
                [seen, self._settling_at(last_look or last_run)],
            )
            marks += [settling] if self._since(final) != self.timeline.next_since else []
        else:
            final, marks = self._now, [seen, settling]
        left = pa.table(
            {"experiment": pa.array(gone, pa.string()), "tally": pa.array([_GONE] * len(gone), pa.string())}
        )
        marks += [self._stored.filter(_TALLY == _GONE), as_rows(left, self._now)]
        return min(final, self._now), pa.concat_tables(marks)

    def _seen(self, moments: pa.Table, tallies: pa.Table) -> pa.Table:
        """The units of each metric and of the log, and the events of each metric, by bucket."""
        keys = ["experiment", "metric", "bucket"]
        units = pa.concat_tables([moments.filter(pc.field("segment") == ALL), tallies.filter(_IS_UNIT)])
        units = units.drop_columns("tally").append_column("tally", pa.repeat("seen_units", len(units)))
        rows = pa.concat_tables([units.select(ROWS.names), tallies.filter(_TALLY.isin(USED_EVENTS))])
        rows = summed(rows.filter(_BUCKET.is_valid()), *keys, "tally")
        return pa.concat_tables(as_rows(table, self._now) for table in (pa.table({"tally": ["seen"]}), rows))

    def _settling(self, tallies: pa.Table) -> pa.Table:
        """With a row that has no table, so that a count of none can be told from no count."""
        if not self.timeline.next_since:
            return ROWS.empty_table()
        rows = summed(tallies.filter(_TALLY == _SETTLING), "experiment", "metric")
        rows = pa.concat_tables([rows, pa.Table.from_pylist([{}], rows.schema)])
        return as_rows(rows.append_column("tally", pa.repeat(_SETTLING, len(rows))), self.timeline.next_since)

    def _late_events(self, tallies: pa.Table) -> dict[str, Change]:
        before, now = self._settling_at(self._time_of("run") or self._now), tallies.filter(_TALLY == _SETTLED)
        if not len(before):
            return {}
        return gains(totals(before, "metric", "experiment"), totals(now, "metric", "experiment"))

    def _settling_at(self, run: dt.datetime) -> pa.Table:
        """None, if the lookback has been edited since."""
        return self._stored.filter(
            (_TALLY == _SETTLING) & (pc.field("as_of") == self._since(run).isoformat())
        )

    def _late_units(self, tallies: pa.Table) -> tuple[list[Change], list[Change]]:
        """Those added to final buckets, and those taken from them. Only with ids are they all read again."""
        if not self._experiment.units.id or not len(self._kept):
            return [], []
        before, now = (
            totals(rows.filter(_IS_UNIT & self._is_old), "experiment", "bucket", "arm")
            for rows in (self._stored, tallies)
        )
        return list(gains(before, now).values()), list(gains(now, before).values())

    def _warn_of_final_buckets(self, tallies: pa.Table) -> None:
        if growing := [metric.name for metric in self._experiment.metrics if metric.grows]:
            self._warnings.append(
                f"Recomputed from the start, as a metric without a window cannot be incremental: "
                f"{listed(growing)}."
            )
        if changed := max(sum(change.rows for change in changes) for changes in self._late_units(tallies)):
            self._warnings.append(
                f"The exposures from before the lookback have changed by {counted(changed, 'unit')} since "
                "they were stored. Metrics with a window may not reflect that; run once with --full-refresh."
            )
        if late := self._late_events(tallies):
            self._warnings.append(
                f"{_sum(list(late.values()), 'event')} of {listed(sorted(late))} arrived later than the "
                "lookback allows, and may be missing from earlier buckets. Raise lookback, and run once with "
                "--full-refresh."
            )

    def _gone(self, tallies: pa.Table) -> list[str]:
        """Experiments of which the last run had units that this one should have met too."""
        if not self._experiment.units.experiment:
            return []
        expected = _IS_UNIT & self._has_happened
        expected = expected if self._experiment.units.id else expected & ~self._is_old
        gone = sorted(_experiments(self._stored.filter(expected)) - _experiments(tallies))
        if gone:
            self._warnings.append(
                f"No longer in the log: {listed(gone)}. Its rows in the table stay as they are."
            )
        return gone

    @property
    def _kept(self) -> pa.Array:
        """The metrics with final buckets. With ids, a column is recomputed in full at no further cost."""
        experiment = self._experiment
        return pa.array(
            [m.name for m in experiment.metrics if m.window or not experiment.units.id], pa.string()
        )

    @property
    def _is_old(self) -> pc.Expression:
        assert self.timeline.since
        return self._is_before(self.timeline.since)

    @property
    def _has_happened(self) -> pc.Expression:
        """After a step back in time, later buckets are missing for a good reason."""
        if self._now >= (self._time_of("seen") or self._time_of("run") or self._now):
            return _BUCKET.is_valid()
        return self._is_before(_bucket_start(self._now, self._experiment))

    def _is_before(self, time: dt.datetime) -> pc.Expression:
        return _BUCKET.is_valid() & (
            pc.field("bucket") < pa.scalar(self._experiment.local(time), pa.timestamp("us"))
        )

    def _time_of(self, tally: str) -> dt.datetime | None:
        times = self._stored.filter(pc.field("tally") == tally)["as_of"]
        return dt.datetime.fromisoformat(times[0].as_py()) if len(times) else None

    def _since(self, last: dt.datetime) -> dt.datetime:
        return _bucket_start(min(last, self._now).astimezone(dt.UTC) - self._lookback, self._experiment)


def _shortfall_warning(short: dict[tuple, Change], is_large: bool) -> str:
    lost = {
        noun: max(
            (c.rows for (_, tally, _), c in short.items() if (tally == "seen_units") == (noun == "unit")),
            default=0,
        )
        for noun in ("unit", "event")
    }
    amounts = " and ".join(counted(rows, f"fewer {noun}") for noun, rows in lost.items() if rows)
    metrics = sorted({metric for _, _, metric in short if metric})
    said = f"Rows are missing: at least {amounts} than an earlier run saw in the same buckets"
    said += f" of {listed(metrics)}." if metrics else "."
    if not is_large:
        return f"{said} Those buckets are not final yet, and the next run will look again."
    return (
        f"{said} Do not trust these results: a source may be empty or partly loaded. Those buckets are "
        "recomputed until the rows are back. If they were deleted on purpose, run once with --full-refresh."
    )


def _sum(changes: list[Change], noun: str) -> str:
    return counted(sum(change.rows for change in changes), noun)


def _experiments(rows: pa.Table) -> set[str]:
    return set(rows["experiment"].drop_null().unique().to_pylist())


def _like(rows: pa.Table, model: pa.Table) -> pa.Table:
    return rows.select(model.column_names).cast(model.schema)


def _bucket_start(time: dt.datetime, experiment: ResolvedExperiment) -> dt.datetime:
    """An hour that the clocks repeat is one bucket, which starts the first time."""
    local = experiment.local(time).replace(minute=0, second=0, microsecond=0, fold=0)
    if experiment.bucket != "hour":
        days = {"day": 0, "week": local.weekday(), "month": local.day - 1}[experiment.bucket]
        local = local.replace(hour=0) - dt.timedelta(days=days)
    return instant(local, experiment.timezone)
