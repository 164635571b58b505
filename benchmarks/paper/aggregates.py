"""How often the bounds of funnels, waiting times, quantiles and percentile caps ever miss the truth."""

import itertools
import math

import duckdb
import numpy as np
import pandas as pd
from scipy import stats

import seqsql
from benchmarks.paper.rules import bounds, outside
from benchmarks.paper.study import Study, seeded, table
from seqsql.stats.estimates import Estimate

RUNS, UNITS, DAYS = 400, 6_000, 15
CASES = list(itertools.product((0.5, 0.1), (0.0, 0.2)))
"""The arm's share of the units, and the lift."""
_START = pd.Timestamp("2026-03-02")
_LOAD = {"events": "events", "where": "kind = 'load'", "column": "y", "window": "1d"}
METRICS: dict[str, dict[str, object]] = {
    "Funnel": {"events": "events", "aggregate": "funnel", "steps": ["kind = 'cart'", "kind = 'paid'"]},
    "Time to event": {"events": "events", "aggregate": "time_to", "where": "kind = 'order'"},
    "Median of units": {"column": "y", "quantile": 0.5},
    "p95 of units": {"column": "y", "quantile": 0.95},
    "Median, heavy ties": {"column": "tied", "quantile": 0.5},
    "Median of clustered events": _LOAD | {"quantile": 0.5},
    "p95 of clustered events": _LOAD | {"quantile": 0.95},
}


def _tables(random: np.random.Generator, runs: int, share: float, lift: float) -> duckdb.DuckDBPyConnection:
    size = runs * UNITS
    arm, day = random.random(size) < share, random.uniform(0, DAYS, size)
    factor, ids = 1 + lift * arm, np.arange(size)

    def times(days: np.ndarray) -> pd.DatetimeIndex:
        return _START + pd.to_timedelta(np.round(days * 86_400), unit="s")

    def events(kind: str, who: np.ndarray, after: np.ndarray | float, y: object = np.nan) -> pd.DataFrame:
        return pd.DataFrame({"id": who, "kind": kind, "t": times(day[who] + after), "y": y})

    units = pd.DataFrame({"id": ids, "run": ids // UNITS, "arm": arm * 1, "t": times(day)})
    units["y"] = factor * random.lognormal(0, 0.5, size)
    units["tied"] = factor * random.poisson(2.7, size)  # 49.4% are below its median.
    carts, loads = ids[random.random(size) < 0.5], np.repeat(ids, random.geometric(0.4, size))
    kinds = [
        events("cart", carts, 0.2),
        events("paid", carts[random.random(len(carts)) < 0.4 * factor[carts]], 0.3),
        events("paid", ids[random.random(size) < 0.2], 0.1),  # Before the cart, so not of the funnel.
        events("order", ids, random.exponential(1 / factor)),
        events("load", loads, 0.5, units.y.to_numpy()[loads] * random.lognormal(0, 0.1, len(loads))),
    ]
    con = duckdb.connect()
    con.from_df(units).create("units")
    con.from_df(pd.concat(kinds)).create("events")
    return con


def missed_in_runs(random: np.random.Generator, runs: int, share: float, lift: float) -> pd.Series:
    """By metric: the number of runs in which the lift's bounds miss on some day. Each is a whole analysis."""
    source = {"id": "id", "time": "t"}
    spec = {
        "units": {"table": "units", "arm": "arm", "experiment": "run", **source},
        "events": {"events": {"table": "events", **source}},
        "metrics": {name: m | ({"window": "1d"} if "events" in m else {}) for name, m in METRICS.items()},
    }
    rows = seqsql.run(spec, control=0, connection=_tables(random, runs, share, lift)).to_pandas()
    assert rows.groupby("metric").lift_lower.count().gt(0).sum() == len(METRICS)
    waited = math.expm1(-1 - lift) / (1 + lift) / math.expm1(-1) - 1
    truth = np.where(rows.metric == "Time to event", waited, lift)
    missed = (rows.lift_lower > truth + 1e-9) | (rows.lift_upper < truth - 1e-9)
    return missed.groupby([rows.metric, rows.experiment]).any().groupby("metric").sum()


def cap_is_missed(random: np.random.Generator, share: float, lift: float, *, is_fixed: bool) -> bool:
    """A fifth of the units spend a log-normal amount. The truth is that of the cap in use at each look."""

    def spent(factor: np.ndarray | float) -> np.ndarray:
        return factor * random.lognormal(0, 1.5, 4 * UNITS) * (random.random(4 * UNITS) < 0.2)

    def capped_mean(factor: float, cap: float) -> float:
        z = math.log(cap / factor) / 1.5
        return factor * math.exp(1.5**2 / 2) * stats.norm.cdf(z - 1.5) + cap * stats.norm.sf(z)

    arm, before = random.random(4 * UNITS) < share, spent(1)
    y, looks, truth = spent(1 + lift * arm), [], []
    for n in np.linspace(0, len(y), 2 * DAYS + 1)[1:].astype(int):
        source = before if is_fixed else y[:n]
        cap = np.quantile(source[source > 0], 0.99, method="inverted_cdf")
        sides = (np.minimum(y[:n][arm[:n] == side], cap) for side in (False, True))
        looks.append([(len(x), x.mean(), x.var()) for x in sides])
        truth.append(capped_mean(1 + lift, cap) / capped_mean(1, cap) - 1)
    control, other = (Estimate(*side) for side in np.moveaxis(np.array(looks), 0, 2))
    found = bounds(control, other, "centered")
    return bool(outside(found.lift_lower, found.lift_upper, np.array(truth)).any())


def aggregates(study: Study) -> None:
    columns = {}
    for share, lift in CASES:
        random, runs = seeded("aggregates", share, lift), study.runs(RUNS)
        missed = sum(missed_in_runs(random, size, share, lift) for size in study.batches(RUNS, 100))
        own = (missed / runs)[list(METRICS)].to_dict()
        for name, is_fixed in (("p99 cap from before the start", True), ("p99 cap of own values", False)):
            own[name] = np.mean([cap_is_missed(random, share, lift, is_fixed=is_fixed) for _ in range(runs)])
        columns[f"{1 - share:.0%}/{share:.0%}, lift {lift:.0%}".replace("%/", "/").replace("%,", ",")] = own
    rows = pd.DataFrame(columns).iterrows()
    table(
        "Runs in which the lift's bounds ever missed",
        ["Metric", *columns],
        ([name, *(f"{share:.1%}" for share in shares)] for name, shares in rows),
    )
