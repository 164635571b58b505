"""A split that changes, once it is declared. The formulas are checked in test_properties."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import seqsql
from tests.checks.test_cautions import latest, spec, two_weeks
from tests.helpers import assert_same, database

SPLITS = {
    "ramp": ((0.9, 0.1, 0), (0.5, 0.5, 0)),
    "late arm": ((0.5, 0.5, 0), (0.3, 0.3, 0.4)),
    "stopped arm": ((0.3, 0.3, 0.4), (0.5, 0.5, 0)),
}


def phases(first, second):
    plans = (dict(zip(("old", "new", "blue"), shares, strict=True)) for shares in (first, second))
    return [
        {"start": start, "arms": arms}
        for start, arms in zip(("2026-03-02", "2026-03-09"), plans, strict=True)
    ]


@pytest.mark.parametrize("splits", SPLITS.values(), ids=SPLITS)
@pytest.mark.parametrize("declared", ["phases", "stratify"])
def test_no_effect_is_found_once_the_change_is_declared(splits, declared):
    keys = {"phases": phases(*splits)} if declared == "phases" else {"stratify": "bucket"}
    result = seqsql.run(spec(two_weeks(*splits), **keys))
    assert (set(latest(result, "verdict").values()), set(latest(result).values())) == ({"undecided"}, {None})
    assert result.warnings == []


def test_a_late_arm_is_compared_with_the_controls_of_its_own_phase():
    units = two_weeks(*SPLITS["late arm"])
    result = seqsql.run(spec(units, phases=phases(*SPLITS["late arm"])))
    controls = units.y[(units.arm == "old") & (units.t >= "2026-03-09")]
    assert latest(result, "n_control")["blue"] == len(controls)
    assert latest(result, "mean_control")["blue"] == pytest.approx(controls.mean())


def test_each_phase_is_checked_against_its_own_plan():
    result = seqsql.run(spec(two_weeks((0.9, 0.1, 0), (0.55, 0.45, 0)), phases=phases(*SPLITS["ramp"])))
    assert latest(result) == {"new": "sample ratio"}
    assert 'phase 2: "old" has 55.' in result.warnings[0]


@pytest.mark.parametrize("keys", [{"phases": phases(*SPLITS["ramp"])}, {"stratify": "bucket"}])
def test_strata_outlast_the_lookback_of_incremental_runs(keys):
    con = database(u=pa.Table.from_pandas(two_weeks(*SPLITS["ramp"], size=4000)))
    ramp = spec(name="ramp", lookback="1d", **keys)
    for as_of in ("2026-03-08", "2026-03-17"):
        result = seqsql.run(ramp, connection=con, as_of=as_of, write="results", incremental=True)
    assert "rebuilt" not in " ".join(result.warnings)
    assert_same(result, seqsql.run(ramp, connection=con))


def test_a_a_tests_keep_the_phases():
    """The base rate jumps with the ramp, so runs that were drawn by phase and then pooled would all alarm."""
    units = two_weeks(*SPLITS["ramp"], size=3000)
    units["y"] += 2 * (units.t >= "2026-03-09")
    (row,) = seqsql.aa(spec(units, phases=phases(*SPLITS["ramp"])), runs=40).to_arrow().to_pylist()
    assert row["seqsql_rate"] <= 0.05 and row["units"] == 3000


@pytest.mark.parametrize("cumulative", [False, True])
def test_aggregated_rows_are_stratified_by_their_bucket(cumulative):
    units = two_weeks(*SPLITS["ramp"], size=20_000)
    rows = units.groupby(["arm", units.t.dt.date.rename("bucket")]).y.agg(n="size", ones="sum")
    rows = (rows.groupby("arm").cumsum() if cumulative else rows).reset_index()
    rows = rows.assign(mean=rows.ones / rows.n, metric="y").eval("variance = mean * (1 - mean)")
    found = seqsql.finalize(rows, control="old", stratify="bucket", cumulative=cumulative)
    assert_same(found, seqsql.run(spec(units, stratify="bucket")), rel=1e-7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"phases": phases(*SPLITS["ramp"])[::-1]}, "phases.1.start: should be after the start of the phase before"),
        ({"phases": phases(*SPLITS["ramp"]), "arms": {"old": 1, "new": 1}}, "either phases or arms"),
        ({"phases": phases(*SPLITS["ramp"]), "control": "older"}, '"older" is in no phase; did you mean "old"'),
        ({"phases": phases(*SPLITS["ramp"]), "start": "2026-03-01"}, "start: is before the first phase"),
        ({"stratify": "bucket", "method": "ipw"}, "need method: centered"),
        ({"stratify": "bucket", "units": {"table": "u", "arm": "arm"}}, "stratify: needs a time column"),
    ],
)  # fmt: skip
def test_a_plan_that_cannot_hold_is_refused(keys, message):
    with pytest.raises(seqsql.InputError, match=message):
        seqsql.Experiment(**spec(**keys))


def test_stray_arms_are_named():
    arms = ["old", "new", "NA"] * 1000 + ["neww"]
    result = seqsql.analyze(
        pd.DataFrame({"arm": arms, "y": np.arange(3001) % 7}), arm="arm", control="old", metrics="y"
    )
    assert '1,000 units in "NA"; 1 unit in "neww"' in result.warnings[0]


def test_totals_that_stand_still_at_the_end_are_taken_for_cumulative():
    rows = [{"bucket": day, "arm": arm, "n": 1000 * min(day, 10)} for day in range(1, 16) for arm in "ab"]
    result = seqsql.finalize(pd.DataFrame(rows).assign(mean=0.5, variance=0.25), control="a")
    assert "--cumulative" in result.warnings[0]


def test_a_mismatch_in_rows_of_segments_alone_is_reported():
    rows = {"segment": "c", "segment_value": list("ffuu"), "arm": list("abab"), "n": [9000, 1000] * 2}
    result = seqsql.finalize(
        pd.DataFrame(rows | {"mean": 0.5, "variance": 0.25}), control="a", arms={"a": 1, "b": 1}
    )
    assert '"a" has 90.0%' in result.warnings[0] and "found no mismatch" not in result.to_html()


def test_units_without_a_comparison_are_counted():
    units = two_weeks((0.5, 0.5, 0), (0, 1, 0), 4000)
    result = seqsql.run(spec(units, stratify="bucket", bucket="week"))
    assert result.counts["units_not_compared"] == {"y": (units.t >= "2026-03-09").sum()}
    assert "from one week to the next" in " ".join(result.warnings)


def test_a_planned_size_counts_real_units_at_an_uneven_split():
    units, split = two_weeks((0.9, 0.1, 0), (0.9, 0.1, 0), 60_000), {"old": 9, "new": 1}
    plans = {"arms": split}, {"phases": [{"start": "2026-03-02", "arms": split}]}
    plain, phased = (
        latest(seqsql.run(spec(units, horizon=60_000, **keys)), "effect_upper") for keys in plans
    )
    assert phased == pytest.approx(plain, rel=0.03)
