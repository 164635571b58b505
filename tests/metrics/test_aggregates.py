"""The recipe in architecture.md: an aggregate that is no sum needs nothing but its own class."""

import datetime as dt

import pyarrow as pa
import pytest

import seqsql
from seqsql.metrics.aggregates import AGGREGATES, Aggregate
from tests.helpers import database, spec_for


class Largest(Aggregate):
    name, column = "largest", "number"

    def total(self, events):
        return events.amount.max()

    def so_far(self, totals):
        return totals.max()


class Different(Aggregate):
    name, column = "different", "number"

    def total(self, events):
        return events.amount.nunique().cast("float64")


def run(monkeypatch, **metrics):
    for aggregate in (Largest(), Different()):
        monkeypatch.setitem(AGGREGATES, aggregate.name, aggregate)
    days = [dt.datetime(2025, 1, day) for day in (1, 2, 3, 4)]
    exposures = pa.table({"id": [1, 2], "arm": ["a", "b"], "time": days[:1] * 2})
    orders = pa.table({"id": [2] * 4, "time": days, "amount": [5.0, 9, 5, 12]})
    metrics = {name: {"events": "orders", "column": "amount", **keys} for name, keys in metrics.items()}
    spec = spec_for({"control": "a", "metrics": metrics}, exposures, ["orders"])
    rows = seqsql.run(spec, connection=database(exposures=exposures, orders=orders)).to_arrow().to_pylist()
    return [(row["metric"], row["bucket"].day, row["mean_control"], row["mean_arm"]) for row in rows]


def test_aggregates_that_do_not_add_up_work_side_by_side(monkeypatch):
    rows = run(
        monkeypatch, largest={"aggregate": "largest"}, different={"aggregate": "different", "window": "3d"}
    )
    assert rows == [("largest", 1, 0, 5), ("largest", 2, 0, 9), ("largest", 4, 0, 12), ("different", 4, 0, 2)]


def test_one_that_cannot_grow_needs_a_window(monkeypatch):
    with pytest.raises(seqsql.InputError, match="window: is required for aggregate: different"):
        run(monkeypatch, different={"aggregate": "different"})
