"""Warnings for the regimes in which simulation shows that the bounds miss more often than alpha.

Every experiment starts with few units, so a warning is about the latest bucket, unless an earlier verdict
is in doubt.
"""

from collections.abc import Mapping

import numpy as np

from seqsql.finalizer.array_frame import ArrayFrame
from seqsql.finalizer.decide import Decided, Reading
from seqsql.moments import growth
from seqsql.spec.settings import Settings
from seqsql.stats import regimes
from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import NUMPY, Column
from seqsql.text import listed

_IPW = (
    "Method ipw gives too many false positives with an uneven split and a rare or skewed metric ({}). "
    "Use the default method, centered."
)
_FEW_DENOMINATORS = (
    "A ratio rests on too few units with a denominator ({}), so its bounds are too narrow and a verdict may "
    f"be false. Wait for {regimes.FEWEST_DENOMINATORS} or more such units in each arm."
)
_EARLY_VERDICT = (
    "A ratio had a verdict while too few units had a denominator ({}), so do not trust its first_decided. "
    "Raise min_units (--min-units) to withhold such early bounds."
)
_UNDERSTATED = (
    "A few units carry most of an arm's total ({}). If the true effect is large, it may lie beyond the "
    "bounds; false positives are still rare. Wait for more units, or cap a metric with a long tail."
)


def cautions(
    frame: ArrayFrame, decided: Decided, readings: Mapping[str, Reading], settings: Settings
) -> list[str]:
    lower, upper = decided.columns["effect_lower"], decided.columns["effect_upper"]
    bounded = np.isfinite(lower)
    if not bounded.any():
        return []
    metric, overall, latest = frame.codes["metric"], frame.codes["segment"] == 0, _is_latest(frame)

    def of_kind(*kinds: str) -> Column:
        return frame.by_metric({name: 1.0 for name, r in readings.items() if r.kind in kinds}) > 0

    found = {}
    values = [Estimate(*(field[overall] for field in arm[:3])) for arm in (decided.control, decided.arm)]
    if (derived := of_kind("ratio", "cuped")[overall]).any():
        for plain, raw in zip(values, _so_far(frame, decided, "mean", "variance"), strict=True):
            plain.mean[derived], plain.variance[derived] = (field[overall][derived] for field in raw[1:3])
    # A mean near 0 says that values are rare only if they cannot cancel.
    signed = np.isin(metric[overall], metric[overall][regimes.has_both_signs(*values)])
    judged = (latest & bounded)[overall] & ~signed
    if settings.method == "ipw":
        found[_IPW] = metric[overall][judged & regimes.ipw_overconfident(*values)]
    understated = metric[overall][judged & regimes.understated(*values)]

    if (ratios := of_kind("ratio") & bounded).any():
        thin = ratios & regimes.few_denominators(*_so_far(frame, decided, "x_mean", "x_variance"))
        verdict = (lower > 0) | (upper < 0)
        now = found[_FEW_DENOMINATORS] = metric[thin & latest & (overall | verdict)]
        found[_EARLY_VERDICT] = np.setdiff1d(metric[thin & overall & verdict], now)
        understated = np.setdiff1d(understated, now)
    found[_UNDERSTATED] = understated
    return [
        text.format(listed(frame.values["metric"].take(np.unique(codes)).to_pylist()))
        for text, codes in found.items()
        if len(codes)
    ]


def _is_latest(frame: ArrayFrame) -> Column:
    """Every series of a metric runs to that metric's last bucket."""
    metric = frame.codes["experiment"] * len(frame.values["metric"]) + frame.codes["metric"]
    last = np.zeros(metric.max() + 1, np.int64)
    np.maximum.at(last, metric, frame.codes["bucket"])
    return frame.codes["bucket"] == last[metric]


def _so_far(frame: ArrayFrame, decided: Decided, mean: str, variance: str) -> list[Estimate]:
    """One value's moments in control and in the arm. `Decided` has only the ratio, or the adjusted mean."""
    given = frame.moments
    n = given["n"]
    sums = [
        n,
        n * given[mean] + given.get(growth(mean), 0),
        n * (given[variance] + given[mean] ** 2) + given.get(growth(variance), 0),
    ]
    position = np.arange(len(n))
    controls = frame.of_control(position)
    arms = position != controls
    pair = []
    for rows, known in ((controls[arms], decided.control.n), (position[arms], decided.arm.n)):
        totals = [column[rows] for column in sums]
        # Rows that are cumulative already would add up to more units than there are.
        if np.allclose(frame.running_sum(totals[0]), known):
            totals = [frame.running_sum(column) for column in totals]
        first, second = (NUMPY.divide(total, totals[0]) for total in totals[1:])
        pair.append(Estimate(totals[0], first, second - first * first))
    return pair
