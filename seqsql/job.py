"""One run of an experiment on an open connection, with the tables that it writes."""

import contextlib
from collections.abc import Iterator
from typing import Any

from seqsql import pipeline
from seqsql.engines.base import Engine
from seqsql.engines.table_name import TableName
from seqsql.errors import InputError
from seqsql.lookups import looked_up
from seqsql.query.times import Timeline
from seqsql.result import Result
from seqsql.sources.connection import connect_for
from seqsql.spec.experiment import Experiment, as_of_instant
from seqsql.store.results import Claims, ResultTable
from seqsql.store.state import State
from seqsql.text import quoted


class Job:
    def __init__(self, engine: Engine, spec: Experiment, timeline: Timeline) -> None:
        self.engine, self.spec, self.timeline = engine, spec, timeline
        self.results: ResultTable | None = None
        self.state: State | None = None

    def run(self) -> Result:
        state = self.state
        fetched = pipeline.fetched(self.engine, self.spec, self.timeline)
        if state and state.must_rebuild(fetched):
            self.timeline = state.timeline
            fetched = pipeline.fetched(self.engine, self.spec, self.timeline)
        if state:
            fetched, to_store = state.completed(fetched)
        outcome = pipeline.outcome_from(fetched, self.spec, self.timeline)
        claims = state.table.claims() if state else Claims()
        # Each table changes atomically, and neither depends on the other: after a kill between the two,
        # the next run carries on from the newer state.
        if state:
            state.save(to_store, outcome.rows)
        if self.results:
            if "name" not in self.spec.model_fields_set and (state or not self.spec.units.experiment):
                outcome.warnings.append(
                    f"The spec has no name, so it writes as {quoted(self.spec.name)}, and would replace what "
                    "another spec wrote under that name. Give it a name of its own."
                )
            outcome.warnings.extend(self.results.write(outcome.rows, claims))
        return Result(outcome)


@contextlib.contextmanager
def opened(
    spec: Experiment,
    as_of: Any,
    connection: Any,
    write: str | None,
    incremental: bool,
    full_refresh: bool,
    dry: bool = False,
) -> Iterator[Job]:
    """Checks the tables and reads the state, so that a refusal comes before the expensive query."""
    if (incremental or full_refresh) and write is None:
        raise InputError(
            "an incremental run keeps its moments beside the results; name their table with --write"
        )
    horizon = as_of_instant(spec, as_of)
    name = None if write is None else TableName.parse(str(write))
    with connect_for(spec, connection, writing=bool(name)) as engine:
        spec, timeline = looked_up(spec, engine, horizon, dry=dry)
        job = Job(engine, spec, timeline)
        job.results = ResultTable(engine, name, job.timeline.experiment) if name else None
        if job.results and (incremental or full_refresh):
            job.state = State(engine, job.results.name, spec, job.timeline, full_refresh=full_refresh)
            job.timeline = job.state.timeline
        yield job
