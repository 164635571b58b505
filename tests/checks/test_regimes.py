import numpy as np
import pandas as pd
import pytest

import seqsql

FEW_UNITS, IPW = "A few units carry", "Method ipw"


def said(result):
    return [key for key in (IPW, FEW_UNITS) for text in result.warnings if text.startswith(key)]


def rate(n, mean):
    return {"n": n, "mean": mean, "variance": mean * (1 - mean)}


def revenue(n, mean, carried_by):
    return {"n": n, "mean": mean, "variance": mean**2 * (n / carried_by - 1)}


@pytest.mark.parametrize(
    ("control", "arm", "method", "expected"),
    [
        (rate(1_800_000, 0.002), rate(200_000, 0.002), "ipw", [IPW]),
        (rate(1_800_000, 0.002), rate(200_000, 0.002), "centered", []),
        (rate(90_000, 0.1), rate(10_000, 0.1), "ipw", [IPW]),
        (rate(8000, 0.1), rate(2000, 0.1), "ipw", []),
        (rate(9800, 0.5), rate(200, 0.5), "ipw", []),
        (rate(500, 0.01), rate(500, 0.03), "ipw", [FEW_UNITS]),
        (rate(500, 0.01), rate(500, 0), "centered", [FEW_UNITS]),
        (revenue(900, 2, 270), revenue(100, 4, 30), "centered", [FEW_UNITS]),
        (rate(9000, 0.002), rate(1000, 0.003), "centered", [FEW_UNITS]),
        (rate(9000, 0.998), rate(1000, 0.997), "centered", [FEW_UNITS]),
        (rate(9000, 0.002), rate(1000, 0), "centered", [FEW_UNITS]),
        (revenue(5000, 2, 50), revenue(5000, 4, 50), "centered", [FEW_UNITS]),
        (revenue(5000, 2, 200), revenue(5000, 4, 200), "centered", []),
        (revenue(40, 2, 30), revenue(40, 4, 30), "centered", []),
        (revenue(5000, 2, 5), revenue(5000, 2, 5), "centered", [FEW_UNITS]),
        (revenue(9000, 2, 5), revenue(1000, -2, 5), "ipw", []),
        (revenue(9000, 2, 5), revenue(1000, 2, 0.5), "centered", []),
    ],
)
def test_each_regime_has_its_warning(control, arm, method, expected):
    rows = pd.DataFrame([control | {"arm": "a"}, arm | {"arm": "b"}])
    assert said(seqsql.finalize(rows, control="a", method=method)) == expected


def test_a_thin_start_is_forgotten():
    rows = pd.DataFrame(
        rate(share * n, 0.01) | {"arm": arm, "bucket": bucket}
        for bucket, n in enumerate([100, 100_000])
        for arm, share in (("a", 9), ("b", 1))
    )
    assert said(seqsql.finalize(rows[:2], control="a")) == [FEW_UNITS]
    assert said(seqsql.finalize(rows, control="a")) == []


@pytest.mark.parametrize("window", [{"window": "1h"}, {}])
def test_a_ratio_waits_for_its_denominators(window):
    """Each arm has 1,000 units a day. Two of them order on the first day, and 300 on the second."""
    ids = np.arange(4000)
    time = pd.Timestamp("2025-01-01") + pd.to_timedelta(ids // 2000, "D")
    units = pd.DataFrame({"id": ids, "arm": np.array(["a", "b"])[ids % 2], "time": time})
    orders = units.iloc[[0, 1, 2, 3, *range(2000, 2600)]].assign(
        amount=[10, 30, 11, 31, *[5, 5, 35, 35] * 150]
    )
    spec = {
        "units": {"table": units, "id": "id", "arm": "arm", "time": "time"},
        "control": "a",
        "events": {"orders": {"table": orders, "id": "id", "time": "time"}},
        "metrics": {
            "orders": {"events": "orders", "aggregate": "count"} | window,
            "revenue": {"events": "orders", "aggregate": "sum", "column": "amount"} | window,
            "order_value": {"numerator": "revenue", "denominator": "orders"},
        },
    }
    first, second = seqsql.run(spec).to_arrow().to_pylist()[-2:]
    assert (first["effect"], first["verdict"]) == (pytest.approx(20), "undecided")
    assert (first["effect_lower"], first["note"]) == (None, "too few units with a denominator")
    assert second["effect_lower"] < 0 < second["effect_upper"]


def test_healthy_public_experiments_get_no_data_caution(public_data):
    for file, arm, control, metrics, segments in (
        ("hillstrom.csv", "segment", "No E-Mail", ["visit", "conversion", "spend"], ["channel", "zip_code"]),
        ("cookie_cats.csv", "version", "gate_30", ["retention_1", "retention_7", "sum_gamerounds"], []),
    ):
        table = pd.read_csv(public_data / file)
        result = seqsql.analyze(table, arm=arm, control=control, metrics=metrics, segments=segments)
        assert set(result.to_arrow()["caution"].to_pylist()) <= {None, "early"}
