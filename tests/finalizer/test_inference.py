import pytest

import seqsql
from seqsql.finalizer import array_frame
from tests.helpers import assert_same, only, two_arms
from tests.worlds import World, tables, with_parts

NOISE = [-0.1, 0.1] * 2000


@pytest.mark.parametrize(
    ("difference", "keys", "verdict"),
    [
        (1, {}, "better"),
        (-1, {}, "worse"),
        (0, {}, "undecided"),
        (1, {"better": "lower"}, "worse"),
        (-1, {"better": "lower"}, "better"),
        (0, {"margin": 0.5}, "non_inferior"),
        (0, {"margin": 0.001}, "undecided"),
        (1, {"margin": 0.5}, "better"),
        (-1, {"margin": 0.5}, "worse"),
        (-1, {"margin": 1.5}, "non_inferior"),
        (-1, {"margin": "1.5%"}, "worse"),  # of 50, that is 0.75
        (-1, {"margin": "2.5%"}, "non_inferior"),
        (1, {"margin": "2.5%", "better": "lower"}, "non_inferior"),
        (2, {"margin": "2.5%", "better": "lower"}, "worse"),
    ],
)
def test_verdicts(difference, keys, verdict):
    table = two_arms([50 + e for e in NOISE], [50 + difference + e for e in NOISE])
    assert (
        only(seqsql.analyze(table, arm="arm", control="a", metrics={"y": {"column": "y", **keys}}))["verdict"]
        == verdict
    )


@pytest.mark.parametrize(
    ("control", "treated", "method", "note", "missing"),
    [
        ([1, 2] * 14, [1, 2] * 99, "centered", "too few units", {"effect_lower", "lift_lower", "lift_upper"}),
        ([5] * 99, [1, 2] * 99, "centered", "no variance in one arm", {"lift_lower", "lift_upper"}),
        ([-9, 10] * 99, [1, 2] * 99, "centered", "control mean too close to 0", {"lift_lower", "lift_upper"}),
        ([-9, 10] * 99, [1, 2] * 99, "ipw", "control mean too close to 0", {"lift_upper"}),
        ([1, 2] * 99, [-9, 10] * 99, "ipw", "arm mean too close to 0", {"lift_lower"}),
        (
            [-1, -2] * 99,
            [-1, -2] * 99,
            "ipw",
            "ipw lift bounds need positive means",
            {"lift_lower", "lift_upper"},
        ),
    ],
)
def test_a_note_says_why_a_bound_is_missing(control, treated, method, note, missing):
    row = only(seqsql.analyze(two_arms(control, treated), arm="arm", control="a", metrics="y", method=method))
    assert row["note"] == note
    assert {name for name in ("effect_lower", "lift_lower", "lift_upper") if row[name] is None} == missing


@pytest.mark.parametrize(
    ("x", "note"), [([0] * 80, "denominator is 0"), ([i % 7 / 9.99 for i in range(80)], "no variance")]
)
def test_degenerate_ratios(x, note):
    table = two_arms([i % 7 for i in range(40)], [i % 7 for i in range(40, 80)], x=x)
    metrics = {"y": {"column": "y"}, "x": {"column": "x"}, "r": {"numerator": "y", "denominator": "x"}}
    row = seqsql.analyze(table, arm="arm", control="a", metrics=metrics).to_arrow().to_pylist()[-1]
    assert (row["note"], row["effect_lower"], row["verdict"]) == (note, None, "undecided")


@pytest.mark.parametrize("covariate", [[9.99] * 80, [float("nan")] * 80, [3.0, None] * 40])
def test_a_constant_or_missing_covariate_changes_nothing(covariate):
    table = two_arms([10 + i % 7 for i in range(40)], [12 + i % 5 for i in range(40)], x=covariate)
    metrics = {"plain": {"column": "y"}, "cuped": {"column": "y", "cuped": "x"}}
    plain, cuped = seqsql.analyze(table, arm="arm", control="a", metrics=metrics).to_arrow().to_pylist()
    assert cuped == plain | {"metric": "cuped"}
    assert cuped["n_arm"] == 40 and cuped["lift_lower"] is not None


@pytest.mark.parametrize("keys", [{}, {"stratify": "bucket"}, {"method": "ipw"}])
def test_rows_are_the_same_across_the_edges_of_blocks(monkeypatch, keys):
    spec = {"control": "a", "min_units": 3, "segments": ["device"], **keys}
    world = World(tables(1, 80, kinds=["local"]), spec | {"metrics": with_parts(["score", "flag"])})
    monkeypatch.setattr(array_frame, "_BLOCK", 7)
    assert_same(world.run(), world.expected())
