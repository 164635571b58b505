"""Seeded simulations of the promises, through the public functions. Each run is one experiment."""

import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import seqsql


def allowance(level, runs):
    """The level, plus two standard errors of a rate that is exactly at it."""
    return level + 2 * math.sqrt(level * (1 - level) / runs)


def conversions(split, rates, *, runs, looks, per_look, **settings):
    rng = np.random.default_rng(11)
    n = rng.multinomial(per_look, split, (runs, looks))
    mean = rng.binomial(n, rates) / np.maximum(n, 1)
    run, look, arm = np.indices(n.shape).reshape(3, -1)
    rows = {
        "experiment": run,
        "bucket": look,
        "arm": arm,
        "n": n.ravel(),
        "mean": mean.ravel(),
        "variance": (mean * (1 - mean)).ravel(),
    }
    return seqsql.finalize(pa.table(rows), control=0, **settings)


def ever(rows, condition):
    return condition.groupby(rows.experiment).any().mean()


@pytest.mark.parametrize(
    ("split", "rate"), [((0.5, 0.5), 0.1), ((0.5, 0.5), 0.002), ((0.9, 0.1), 0.002), ((0.1, 0.9), 0.002)]
)
def test_false_positives_stay_below_alpha(split, rate):
    result = conversions(split, rate, runs=1000, looks=100, per_look=2000)
    rows = result.to_pandas()
    assert rows.p_value.notna().mean() > 0.99
    assert ever(rows, rows.verdict != "undecided") <= allowance(0.05, 1000)


def test_the_papers_formula_fails_with_a_small_arm_and_says_so():
    result = conversions((0.9, 0.1), 0.002, runs=1000, looks=100, per_look=2000, method="ipw")
    rows = result.to_pandas()
    assert ever(rows, rows.verdict != "undecided") > 0.2
    assert any("ipw" in warning for warning in result.warnings)


def test_a_real_effect_is_found():
    rows = conversions((0.5, 0.5), (0.1, 0.11), runs=300, looks=100, per_look=1000).to_pandas()
    assert ever(rows, rows.verdict == "better") > 0.95


@pytest.mark.parametrize("split", [(0.5, 0.5), (0.98, 0.02)])
def test_the_sample_ratio_check_holds_its_level(split):
    rows = conversions(split, 0.1, runs=2000, looks=60, per_look=500, arms=dict(enumerate(split))).to_pandas()
    for level in (0.001, 0.05):
        assert ever(rows, rows.srm_p_value <= level) <= allowance(level, 2000)


def test_the_sample_ratio_check_catches_52_to_48():
    rows = conversions(
        (0.52, 0.48), 0.1, runs=300, looks=40, per_look=1000, arms={0: 0.5, 1: 0.5}
    ).to_pandas()
    assert ever(rows, rows.srm_p_value <= 0.001) > 0.99


def test_a_ratio_with_rare_denominators_gives_no_early_false_positives():
    """An arm with one order has an order value and no variance. Without the wait, a third of the runs fail."""
    rng, size = np.random.default_rng(13), 300 * 8000
    orders = (rng.random(size) < 0.005) * 1.0
    table = {"run": np.arange(size) // 8000, "arm": rng.random(size) < 0.5, "orders": orders}
    table |= {
        "day": np.datetime64("2025-01-01") + rng.integers(0, 40, size),
        "revenue": orders * rng.lognormal(size=size),
    }
    metrics = {name: {"column": name} for name in ("orders", "revenue")} | {
        "value": {"numerator": "revenue", "denominator": "orders"}
    }
    units = {"table": pa.table(table), "arm": "arm", "time": "day", "experiment": "run"}
    rows = (
        seqsql.run({"units": units, "control": False, "metrics": metrics})
        .to_pandas()
        .query("metric == 'value'")
    )
    assert ever(rows, rows.p_value.notna()) > 0.9
    assert ever(rows, rows.verdict != "undecided") <= allowance(0.05, 300)


RUNS, UNITS, CORRELATION = 400, 3000, 0.8


@pytest.fixture(scope="module")
def with_effects():
    """The true effect and lift are 2 and 50% for y, and 4 and 20% for the value of an order."""
    rng = np.random.default_rng(12)
    size = RUNS * UNITS
    treated, before = rng.random(size) < 0.4, rng.normal(size=size)
    orders = rng.poisson(1.5, size)
    table = {
        "run": np.arange(size) // UNITS,
        "arm": treated,
        "day": np.datetime64("2025-01-01") + rng.integers(0, 20, size),
        "before": 100 + 7 * before,
        "patchy": np.where(rng.random(size) < 0.3, np.nan, 100 + 7 * before),
        "y": 4
        + 2 * treated
        + 3 * (CORRELATION * before + math.sqrt(1 - CORRELATION**2) * rng.normal(size=size)),
        "orders": orders,
        "revenue": rng.gamma(2 * orders, 10 + 2 * treated),
    }
    metrics = {name: {"column": name} for name in ("y", "orders", "revenue")}
    metrics |= {"cuped": {"column": "y", "cuped": "before"}, "patchy": {"column": "y", "cuped": "patchy"}}
    metrics |= {"order_value": {"numerator": "revenue", "denominator": "orders"}}
    units = {"table": pa.table(table), "arm": "arm", "time": "day", "experiment": "run"}
    # A loose level, so that bounds that are too narrow would show in a few hundred runs.
    return seqsql.run(
        {"units": units, "control": False, "metrics": metrics, "alpha": 0.2, "tune_for": 500}
    ).to_pandas()


@pytest.mark.parametrize(
    ("metric", "effect", "lift"), [("cuped", 2, 0.5), ("patchy", 2, 0.5), ("order_value", 4, 0.2)]
)
def test_ratio_and_cuped_bounds_cover_the_truth_at_every_look(with_effects, metric, effect, lift):
    rows = with_effects[with_effects.metric == metric]
    assert rows.lift_lower.notna().mean() > 0.99
    for name, truth in (("effect", effect), ("lift", lift)):
        missed = ever(rows, (rows[f"{name}_lower"] > truth) | (rows[f"{name}_upper"] < truth))
        assert 0.02 < missed <= allowance(0.2, RUNS)


@pytest.mark.parametrize("metric", ["cuped", "patchy", "order_value"])
def test_lift_bounds_are_as_wide_as_the_lift_really_varies(with_effects, metric):
    """In standard errors, the lift's are the effect's or a little more. CUPED needs its shared slope for this."""
    rows = with_effects[(with_effects.metric == metric) & (with_effects.bucket == with_effects.bucket.max())]
    multiples = [
        (rows[f"{name}_upper"] - rows[f"{name}_lower"]).mean() / rows[name].std()
        for name in ("effect", "lift")
    ]
    assert 0.97 < multiples[1] / multiples[0] < 1.12


@pytest.mark.parametrize(("metric", "known"), [("cuped", 1), ("patchy", 0.7)])
def test_cuped_narrows_the_bounds_by_what_the_covariate_explains(with_effects, metric, known):
    widths = (
        pd.Series(with_effects.effect_upper - with_effects.effect_lower).groupby(with_effects.metric).mean()
    )
    assert widths[metric] / widths["y"] == pytest.approx(math.sqrt(1 - known * CORRELATION**2), rel=0.01)


def test_effect_and_lift_agree_about_0_right_at_the_boundary():
    """In small, uneven samples, where the two ways to pool a variance differ most."""
    means = 10 + np.linspace(0, 12, 3000)
    for variances in ((1.0, 4.0), (4.0, 1.0)):
        rows = pd.concat(
            pd.DataFrame({"metric": range(3000), "arm": arm, "n": n, "mean": mean, "variance": variance})
            for arm, n, mean, variance in zip("ab", (300, 30), (10, means), variances, strict=True)
        )
        found = seqsql.finalize(rows, control="a").to_pandas()
        assert 0 < (found.effect_lower > 0).mean() < 1
        assert ((found.effect_lower > 0) == (found.lift_lower > 0)).all()
