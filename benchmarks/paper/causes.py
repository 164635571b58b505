"""Why the bounds can miss: remove the suspected cause, and measure again."""

from benchmarks.paper.rules import bounds, outside, significant
from benchmarks.paper.study import Study, table
from benchmarks.paper.validity import RUNS, samples
from seqsql.metrics.estimators import Ratio
from seqsql.stats.ops import NUMPY

_TRIPLED = (
    ("conversion 0.1%", (90, 10)),
    ("revenue", (50, 50)),
    ("revenue", (90, 10)),
    ("revenue, heavy tail", (50, 50)),
)
_RATIOS = ("ratio, 5% buy", "ratio, 0.5% buy")
_DENOMINATORS = (0, 2, 5, 10, 20)


def causes(study: Study) -> None:
    runs = study.runs(RUNS)
    table(
        "False positives of a ratio at 50/50, by the effective denominators that an arm must have",
        ["Metric", *_DENOMINATORS],
        ([name, *_waiting(name, runs)] for name in _RATIOS),
    )
    table(
        "Misses of the effect's bounds at a lift of +200%",
        ["Metric", "Split", "Missed", "Bounds too low", "Missed with the true variance"],
        ([name, "/".join(map(str, split)), *_large_effect(name, split, runs)] for name, split in _TRIPLED),
    )


def _waiting(name: str, runs: int) -> list[str]:
    ((_, sample),) = samples(name, (50, 50), [0], runs)
    assert sample.values and sample.denominators
    shares = []
    for fewest in _DENOMINATORS:
        pairs = zip(sample.values, sample.denominators, strict=True)
        control, arm = (Ratio().estimate(NUMPY, y, x, sum, 3 * fewest) for y, x in pairs)
        shares.append(f"{significant(control, arm, 'centered').any(1).mean():.1%}")
    return shares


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
