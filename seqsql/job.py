"""One run of an experiment on an open connection, with the tables that it writes."""

import contextlib
import datetime as dt
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from seqsql import pipeline
from seqsql.engines.base import Engine
from seqsql.engines.table_name import TableName
from seqsql.errors import InputError
from seqsql.query.times import Timeline
from seqsql.result import Result
from seqsql.sources.connection import connect_for
from seqsql.spec.experiment import Experiment, as_of_instant
from seqsql.store.results import ResultTable
from seqsql.store.state import State
from seqsql.text import quoted


@dataclass(frozen=True)
class Job:
    engine: Engine
    timeline: Timeline
    results: ResultTable | None
    state: State | None

    def run(self) -> Result:
        state = self.state
        aggregates = pipeline.aggregate(self.engine, self._timeline)
        if state and state.must_rebuild(aggregates):
            aggregates = pipeline.aggregate(self.engine, self._timeline)
        if state:
            aggregates, to_store = state.completed(aggregates)
        result = pipeline.result_of(aggregates, self._timeline)
        # Each table changes atomically, and neither depends on the other: after a kill between the two,
        # the next run carries on from the newer state.
        if state:
            state.save(to_store, result.to_arrow())
        if self.results:
            result.warnings.extend(self._unnamed())
            result.warnings.extend(
                self.results.write(result.to_arrow(), state.table.of_other_specs() if state else ())
            )
        return result

    def bytes_to_scan(self) -> int:
        return pipeline.dry_run(self.engine, self._timeline)

    @property
    def _timeline(self) -> Timeline:
        return self.state.timeline if self.state else self.timeline

    def _unnamed(self) -> list[str]:
        experiment = self.timeline.experiment
        if "name" in experiment.model_fields_set or (experiment.units.experiment and not self.state):
            return []
        return [
            f"The spec has no name, so it writes as {quoted(experiment.name)}, and would replace what "
            "another spec wrote under that name. Give it a name of its own."
        ]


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
        yield Job(engine, timeline, results, state)
