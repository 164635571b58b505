"""The query of an A/A test: the user's units, assigned afresh in each run. Each run is an experiment."""

import itertools
import math

import ibis
import ibis.expr.types as ir

from seqsql.nodes import numbers, step
from seqsql.query.attribution import attributed
from seqsql.query.build import Query
from seqsql.query.cells import cells
from seqsql.query.columns import arm_label, label, when
from seqsql.query.rollup import rolled_up
from seqsql.query.times import Timeline
from seqsql.query.units import is_counted, units
from seqsql.sources.tables import Tables
from seqsql.spec.experiment import Experiment

MOST_RUNS = 10_000


def as_runs(experiment: Experiment) -> Experiment:
    """The experiment that the shuffled rows belong to. Without a planned split it has two equal arms."""
    arms = experiment.arms or {experiment.control: 0.5, f"not {experiment.control}": 0.5}
    source = experiment.units.model_copy(update={"experiment": experiment.units.experiment or "run"})
    return experiment.model_copy(update={"arms": arms, "units": source})


def shuffled_query(tables: Tables, timeline: Timeline, runs: int, seed: int) -> Query:
    """Moments whose experiment is the run's number and, if the units name experiments, a colon and the name.

    Rows that the analysis leaves out keep their arm and appear in run 0 alone, whose tallies count them.
    """
    experiment, dialect = timeline.experiment, timeline.dialect
    rows = units(tables, timeline, for_python=True)
    if tables.events:
        rows = attributed(rows, tables, timeline, for_python=True)
    rows = _keyed(rows, timeline)

    takes_part = is_counted(rows.status) & rows.arm.notnull()
    if experiment.arms:
        takes_part &= rows.arm.isin(list(experiment.arms))
    if experiment.units.experiment:
        takes_part &= rows.experiment.notnull()
    rows = step("candidates", rows.mutate(takes_part=takes_part.fill_null(False)))

    copies = rows.cross_join(_runs(runs))
    copies = copies.filter(copies.takes_part | (copies.run == 0))
    salt = copies.run.cast("int64") + seed * MOST_RUNS
    drawn = step("drawn", copies.mutate(draw=dialect.uniform(copies.hashed, salt)))

    simulated = as_runs(experiment)
    assert simulated.arms
    *edges, (_, last) = zip(itertools.accumulate(simulated.arms.values()), simulated.arms, strict=True)
    arm = ibis.cases(
        (~drawn.takes_part, drawn.arm), *((drawn.draw < edge, name) for edge, name in edges), else_=last
    )
    name = dialect.text(drawn.run)
    if experiment.units.experiment:
        name = when(drawn.experiment.notnull(), name.concat(":", drawn.experiment))
    shuffled = drawn.mutate(experiment=name, arm=arm).drop("takes_part", "run", "hashed", "draw")
    simulated = simulated.model_copy(update={"max_experiments": simulated.max_experiments * runs})
    as_simulated = Timeline(simulated, dialect, timeline.as_of, timeline.now)
    grouped = cells(step("shuffled", shuffled), as_simulated, guarded=True)
    return Query(*rolled_up(grouped, simulated, tallies=True))


def _keyed(rows: ir.Table, timeline: Timeline) -> ir.Table:
    """The rows with labels as text, and with `hashed`: text that is the same in all rows of one unit."""
    experiment, dialect = timeline.experiment, timeline.dialect
    if experiment.units.id:
        return rows.mutate(hashed=dialect.text(rows.id))
    labels = {"arm": arm_label(rows.arm, dialect, experiment)}
    if experiment.units.experiment:
        labels["experiment"] = label(rows.experiment, dialect)
    rows = step("labelled", rows.mutate(**labels))
    # Equal rows are different units, so a hash of their values would keep them together. In this order
    # only equal rows tie, so the result does not depend on how the engine reads the table.
    order = sorted(name for name in rows.columns if name != "status")
    numbered = step("numbered", rows.mutate(hashed=ibis.row_number().over(order_by=order)))
    return numbered.mutate(hashed=dialect.text(numbered.hashed))


def _runs(runs: int) -> ir.Table:
    """Two short lists crossed, since engines limit the length of a UNION."""
    width = math.isqrt(runs - 1) + 1
    both = numbers("high", width).cross_join(numbers("low", width))
    numbered = both.select(run=both.high * width + both.low)
    return step("runs", numbered.filter(numbered.run < runs))
