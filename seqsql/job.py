"""One run of an experiment on an open connection, with the tables that it writes."""

import contextlib
import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from seqsql import pipeline
from seqsql.errors import InputError
from seqsql.output.warehouse.results import ResultTable
from seqsql.output.warehouse.state import State
from seqsql.query.times import Timeline
from seqsql.result import Result
from seqsql.sources.connect import connect_for
from seqsql.sources.engine import Engine
from seqsql.sources.user_sql import TableName
from seqsql.spec.experiment import Experiment, as_of_instant


@dataclass(frozen=True)
class Job:
    engine: Engine
    timeline: Timeline
    results: ResultTable | None
    state: State | None

    def run(self) -> Result:
        aggregates = pipeline.aggregate(self.engine, self.timeline)
        if self.state:
            aggregates, to_store = self.state.completed(aggregates)
        result = pipeline.result_of(aggregates, self.timeline)
        # Each table changes atomically, and neither depends on the other: after a kill between the two,
        # the next run carries on from the newer state.
        if self.state:
            self.state.save(to_store)
        if self.results:
            experiments = aggregates.tallies["experiment"].unique().drop_null().to_pylist()
            self.results.replace(result.to_arrow(), sorted(experiments))
        return result

    def bytes_to_scan(self) -> int:
        if self.engine.name != "bigquery":
            raise InputError(
                f"--dry-run needs BigQuery, not {self.engine.name}; seqsql compile prints the query"
            )
        return pipeline.dry_run(self.engine, self.timeline)


@contextlib.contextmanager
def opened(
    experiment: Experiment,
    as_of: str | dt.date | None,
    connection: Any,
    write: str | None,
    incremental: bool,
    full_refresh: bool,
) -> Iterator[Job]:
    """Checks the tables and reads the state, so that a refusal comes before the expensive query."""
    writing = write is not None
    if (incremental or full_refresh) and not writing:
        raise InputError(
            "an incremental run keeps its moments beside the results; name their table with --write"
        )
    horizon = as_of_instant(experiment, as_of)
    name = TableName.parse(str(write)) if writing else None
    with connect_for(experiment, connection, writing=writing) as engine:
        timeline = pipeline.timeline_now(experiment, engine, horizon)
        results = ResultTable(engine, name, experiment) if name else None
        state = None
        if results and (incremental or full_refresh):
            state = State(engine, results.name, timeline, full_refresh=full_refresh)
            timeline = replace(timeline, since=state.since)
        yield Job(engine, timeline, results, state)
