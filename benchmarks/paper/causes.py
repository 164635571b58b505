"""Why `centered` misses in some cells of the validity grid: remove the suspected cause, and measure again."""

import numpy as np

from benchmarks.paper.rules import bounds, outside, significant
from benchmarks.paper.study import Study, table
from benchmarks.paper.validity import RUNS, samples

_TRIPLED = (
    ("conversion 0.1%", (90, 10)),
    ("revenue", (50, 50)),
    ("revenue", (90, 10)),
    ("revenue, heavy tail", (50, 50)),
)
_BUYERS = {"ratio, 5% buy": 0.05, "ratio, 0.5% buy": 0.005}
_EXPECTED_BUYERS = (0, 2, 5, 10, 20)


def causes(study: Study) -> None:
    runs = study.runs(RUNS)
    table(
        "False positives of a ratio at 50/50, with min_units raised until an arm expects so many buyers",
        ["Metric", *_EXPECTED_BUYERS],
        ([name, *_waiting(name, share, runs)] for name, share in _BUYERS.items()),
    )
    table(
        "Misses of the effect's bounds at a lift of +200%",
        ["Metric", "Split", "Missed", "Bounds too low", "Missed with the true variance"],
        ([name, "/".join(map(str, split)), *_large_effect(name, split, runs)] for name, split in _TRIPLED),
    )


def _waiting(name: str, share: float, runs: int) -> list[str]:
    ((_, sample),) = samples(name, (50, 50), [0], runs)
    control, arm = sample.arms
    alarms, buyers = significant(control, arm, "centered"), share * np.minimum(control.n, arm.n)
    return [f"{(alarms & (buyers >= least)).any(1).mean():.1%}" for least in _EXPECTED_BUYERS]


def _large_effect(name: str, split: tuple[int, int], runs: int) -> list[str]:
    ((lift, sample),) = samples(name, split, [2], runs)
    truth = lift * sample.control_mean
    found = bounds(sample.arms[0], sample.arms[1], "centered")
    # Over all runs, the last look has millions of values.
    control, arm = (one._replace(variance=one.variance[:, -1].mean()) for one in sample.arms)
    known = bounds(control, arm, "centered")
    misses = (
        outside(found.effect_lower, found.effect_upper, truth),
        found.effect_upper < truth,
        outside(known.effect_lower, known.effect_upper, truth),
    )
    return [f"{missed.any(1).mean():.1%}" for missed in misses]
