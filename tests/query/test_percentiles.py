import numpy as np
import pandas as pd
import pytest

import seqsql
from tests.checks.test_cautions import START, days
from tests.checks.test_silence import loaded, spec
from tests.helpers import assert_same

REVENUE = {"aggregate": "sum", "column": "y", "window": "7d", "cap": "p90"}


@pytest.fixture(scope="module")
def shop():
    random = np.random.default_rng(1)
    units = pd.DataFrame(
        {"id": range(600), "t": START + days(random.uniform(0, 7, 600)), "arm": ["old", "new"] * 300}
    )
    events = pd.DataFrame(
        {"id": random.integers(0, 900, 4000), "t": START + days(random.uniform(-14, 14, 4000))}
    )
    events["y"] = random.lognormal(3 + 0.2 * (events.t >= START), 1).round()
    return units, events, loaded(units, events)


def p90(events):
    totals = events.groupby("id").y.sum()
    return pytest.approx(np.quantile(totals[totals != 0], 0.9, method="inverted_cdf"), rel=0.005)


def test_with_a_start_it_is_of_all_ids_in_the_window_before(shop):
    _, events, con = shop
    result = seqsql.run(spec(REVENUE | {"cuped": "7d"}), connection=con, start=START)
    cap = result.counts["caps"]["m"]
    assert cap == p90(events[(events.t >= START - days(7)) & (events.t < START)])
    assert "Pin it" not in repr(result) and f"capped at {cap:g}, p90" in result.to_html()
    assert_same(result, seqsql.run(spec(REVENUE | {"cap": cap, "cuped": "7d"}), connection=con, start=START))


@pytest.mark.parametrize(("window", "start"), [(7, None), (None, START), (7, START - days(13.9))])
def test_otherwise_it_is_of_the_units_and_should_be_pinned(shop, window, start):
    units, events, con = shop
    own = events.merge(units, on="id", suffixes=("", "0"))
    result = seqsql.run(spec(REVENUE | {"window": window and f"{window}d"}), connection=con, start=start)
    assert result.counts["caps"]["m"] == p90(own[(own.t >= own.t0) & (own.t < own.t0 + days(window or 99))])
    assert f"Pin it with cap: {result.counts['caps']['m']:g}." in " ".join(result.warnings)


def test_a_cap_that_has_moved_rebuilds_the_state(shop):
    *_, con = shop
    for night in (12, 20):
        options = {"connection": con, "as_of": START + days(night), "lookback": "1d"}
        result = seqsql.run(spec(REVENUE), write="results", incremental=True, **options)
    assert_same(result, seqsql.run(spec(REVENUE), **options))


def test_a_column_with_a_floor():
    table = pd.DataFrame({"arm": ["a", "b"] * 6, "y": [0, -5, 1, 2, 3, 4, 5, 6, 7, 8, 0, 1000]})
    result = seqsql.analyze(table, arm="arm", control="a", metrics={"y": {"column": "y", "cap": [0, "p90"]}})
    assert (result.counts["caps"], result.to_pandas().mean_arm[0]) == ({"y": 8}, pytest.approx(28 / 6))


def test_pure_sql_asks_for_the_number():
    with pytest.raises(seqsql.InputError, match="needs the number"):
        seqsql.compile(spec(REVENUE), dialect="duckdb")


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        ({"aggregate": "funnel", "steps": ["y > 0"], "window": "1d"}, "steps: a funnel needs two or more"),
        ({"aggregate": "days"}, "window: is required for aggregate: days"),
        ({"delay": "1d"}, "window: is required beside delay"),
        ({"delay": "-2d", "window": "1d"}, "can show no effect"),
        (REVENUE | {"quantile": 95}, "between 0 and 1"),
        (REVENUE | {"quantile": 0.5}, "cap: cannot stand beside quantile"),
        (REVENUE | {"cap": "p100"}, "below 100"),
        ({"cap": "p99"}, "long tail"),
    ],
)
def test_a_metric_that_makes_no_sense_is_refused(metric, message):
    with pytest.raises(seqsql.InputError, match=message):
        seqsql.Experiment(**spec(metric))


def test_a_step_that_no_event_meets_is_named(shop):
    result = seqsql.run(
        spec({"aggregate": "funnel", "steps": ["y > 0", "y < 0"], "window": "1d"}), connection=shop[2]
    )
    assert [warning.partition(",")[0] for warning in result.warnings] == [
        'No event in "e" meets step 2 of "m"'
    ]


def test_a_cap_from_a_window_that_was_hardly_loaded_is_not_trusted(shop):
    units, events, _ = shop
    con = loaded(units, events[events.t > START - days(1)])
    result = seqsql.run(spec(REVENUE), connection=con, start=START, goals="m")
    assert result.decisions[0]["decision"] == "check_data" and "clips" in result.decisions[0]["reason"]


def test_a_floor_above_the_percentile_is_refused(shop):
    with pytest.raises(seqsql.InputError, match="not above the floor of 9000"):
        seqsql.run(spec(REVENUE | {"cap": [9000, "p90"]}), connection=shop[2])


def test_a_cap_that_moves_keeps_the_check_for_missing_rows(shop):
    con = loaded(*shop[:2])
    nightly = {"connection": con, "write": "results", "incremental": True, "as_of": START + days(13)}
    seqsql.run(spec(REVENUE), **nightly)
    con.sql("DELETE FROM e WHERE y > 30")
    said = " ".join(seqsql.run(spec(REVENUE), **nightly).warnings)
    assert "behind a percentile cap" in said and "Rows are missing" in said
