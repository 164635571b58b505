"""`finalize`, on rows that were aggregated elsewhere."""

import datetime as dt

import pandas as pd
import pytest

import seqsql
from tests import naive
from tests.helpers import assert_same, database, keyed, only

UNITS = pd.DataFrame(
    {"arm": "abc"[i % 3], "time": dt.date(2025, 1, 1 + i // 30), "y": 1e6 + i * i % 17 + 9 * (i % 3 == 1)}
    for i in range(180)
    if not (i % 3 == 2 and i // 30 in (0, 3))  # arm c starts late, and misses a day
)
EXPECTED = naive.results(
    UNITS.to_dict("records"), {}, {"control": "a", "metrics": {"metric": {"column": "y"}}, "min_units": 5}
)
SIMPLE = pd.DataFrame({"arm": ["a", "b"], "n": [100, 100], "mean": [1.0, 2.0], "variance": [1.0, 1.0]})


def moments(units):
    return units.groupby("arm").y.agg(n="count", mean="mean", variance=lambda y: y.var(ddof=0)).reset_index()


PER_BUCKET = pd.concat(moments(units).assign(bucket=day) for day, units in UNITS.groupby("time"))
CUMULATIVE = pd.concat(moments(UNITS[UNITS.time <= day]).assign(bucket=day) for day in UNITS.time.unique())


def test_rows_per_bucket_in_any_order():
    result = seqsql.finalize(PER_BUCKET.sample(frac=1, random_state=0), control="a", min_units=5)
    assert_same(result, EXPECTED, 1e-8, 1e-9)
    assert result.warnings == []


def test_cumulative_rows_carry_over_a_gap():
    rows = CUMULATIVE[(CUMULATIVE.arm != "c") | (CUMULATIVE.bucket != dt.date(2025, 1, 4))]
    assert_same(seqsql.finalize(rows, control="a", cumulative=True, min_units=5), EXPECTED, 1e-8, 1e-9)


def test_cumulative_rows_read_as_per_bucket_get_a_warning():
    assert "--cumulative" in seqsql.finalize(CUMULATIVE, control="a").warnings[0]


def test_a_file_a_table_and_numbers_as_buckets(tmp_path):
    rows = PER_BUCKET.assign(bucket=[day.day * 2.5 for day in PER_BUCKET.bucket]).rename(columns=str.upper)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    expected = {
        (*key[:3], key[3].day * 2.5, *key[4:]): {"effect_lower": row["effect_lower"]}
        for key, row in EXPECTED.items()
    }
    assert_same(seqsql.finalize(tmp_path / "rows.csv", control="a", min_units=5), expected, 1e-8)
    con = database()
    con.create_table("moments", rows)
    assert_same(seqsql.finalize("moments", connection=con, control="a", min_units=5), expected, 1e-8)


def test_a_missing_variance_spoils_only_what_depends_on_it():
    rows = pd.concat(SIMPLE.assign(bucket=i) for i in range(3)).reset_index(drop=True)
    rows.loc[2, "variance"] = None
    notes = [
        [row["note"] for row in keyed(seqsql.finalize(rows, control="a", cumulative=mode, rho2=0.1)).values()]
        for mode in (False, True)
    ]
    assert notes == [
        [None, "variance is missing", "variance is missing"],
        [None, "variance is missing", None],
    ]


def test_q_values_are_benjamini_hochberg():
    from scipy.stats import false_discovery_control

    means = [1.0, 1.5, 1.9, 2.0, 2.0, 2.3]
    rows = pd.concat(
        SIMPLE.assign(segment="s", segment_value=str(i), mean=[1, mean]) for i, mean in enumerate(means)
    )
    found = seqsql.finalize(rows, control="a").to_pandas()
    assert found.q_value.tolist() == pytest.approx(false_discovery_control(found.p_value))
    assert found.q_value.min() < 0.05 and found.q_value.max() == 1


def test_the_sample_ratio_p_value():
    row = only(seqsql.finalize(SIMPLE.assign(n=[5200, 4800]), control="a", arms={"a": 50, "b": 50}))
    assert row["srm_p_value"] == pytest.approx(2 * naive.anytime_p(10_000, 0.02, 0.25, 0.001))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (SIMPLE.rename(columns={"variance": "varience"}), 'did you mean "varience"?'),
        (SIMPLE[:0], "has no rows"),
        (SIMPLE[:1], "only one arm"),
        (SIMPLE.assign(arm=["x", "y"]), 'no control arm "a"'),
        (SIMPLE.assign(arm=["a", None]), "data row 2 of the table has no arm"),
        (SIMPLE.assign(n=[100, -1]), 'data row 2 of the table (arm "b") needs a whole number'),
        (SIMPLE.assign(n=[100, 1.5]), "whole number"),
        (SIMPLE.assign(mean=[None, 1]), "no finite mean"),
        (SIMPLE.assign(variance=[1, -1]), "negative variance"),
        (SIMPLE.assign(bucket=[1, None]), "has no bucket"),
        (SIMPLE.assign(segment="s"), "both of the columns"),
        (pd.concat([SIMPLE, SIMPLE]), "appears twice"),
    ],
)
def test_bad_rows(rows, message):
    with pytest.raises(seqsql.InputError) as refused:
        seqsql.finalize(rows, control="a")
    assert message in str(refused.value)


@pytest.mark.parametrize(("margin", "verdict"), [(None, "worse"), (5.0, "non_inferior"), ("1%", "worse")])
def test_rows_can_say_how_they_are_judged(margin, verdict):
    rows = SIMPLE.assign(n=10_000, better="lower", margin=margin)
    assert only(seqsql.finalize(rows, control="a"))["verdict"] == verdict
