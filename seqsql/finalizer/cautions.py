"""Warnings for the regimes in which simulation shows that the bounds miss more often than alpha.

Every experiment starts with few units, so a warning is about the latest bucket.
"""

from collections.abc import Mapping

import numpy as np

from seqsql.finalizer.array_frame import ArrayFrame
from seqsql.spec.settings import Settings
from seqsql.stats import regimes
from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import Column
from seqsql.text import listed

_IPW = (
    "Method ipw gives too many false positives with an uneven split and a rare or skewed metric ({}). "
    "Use the default method, centered."
)
_UNDERSTATED = (
    "A few units carry most of an arm's total ({}). If the true effect is large, it may lie beyond the "
    "bounds; false positives are still rare. Wait for more units, or cap a metric with a long tail."
)


def overall_values(frame: ArrayFrame, so_far: Mapping[str, Column]) -> tuple[Estimate, Estimate]:
    """The whole population's own values in control and in each other arm, before any ratio or adjustment."""
    rows = np.flatnonzero((frame.codes["segment"] == 0) & (frame.codes["arm"] > 0))
    controls = frame.of_control(np.arange(len(frame.codes["arm"])))[rows]
    control, arm = (
        Estimate(*(so_far[name][at] for name in ("n", "mean", "variance"))) for at in (controls, rows)
    )
    return control, arm


def cautions(
    frame: ArrayFrame, values: tuple[Estimate, Estimate], decided: Mapping[str, Column], settings: Settings
) -> list[str]:
    overall = frame.codes["segment"] == 0
    bounded = np.isfinite(decided["effect_lower"][overall])
    if not bounded.any():
        return []
    experiment, metric, bucket = (frame.codes[key][overall] for key in ("experiment", "metric", "bucket"))
    series = experiment * len(frame.values["metric"]) + metric
    last = np.zeros(series.max() + 1, np.int64)
    np.maximum.at(last, series, bucket)
    # A mean near 0 says that values are rare only if they cannot cancel.
    signed = np.isin(metric, metric[regimes.has_both_signs(*values)])
    judged = (bucket == last[series]) & bounded & ~signed

    found = {_IPW: regimes.ipw_overconfident(*values)} if settings.method == "ipw" else {}
    found[_UNDERSTATED] = regimes.understated(*values)
    return [
        text.format(listed(frame.values["metric"].take(np.unique(metric[judged & at_risk])).to_pylist()))
        for text, at_risk in found.items()
        if (judged & at_risk).any()
    ]
