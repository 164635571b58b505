"""Warnings for the regimes in which simulation shows that the bounds miss more often than alpha."""

from collections.abc import Mapping

import numpy as np

from seqsql.finalizer.array_frame import ArrayFrame
from seqsql.finalizer.decide import Decided, Reading
from seqsql.spec.settings import Settings
from seqsql.text import listed

_UNEVEN_SHARE = 0.35
_RARE = 0.1


def cautions(
    frame: ArrayFrame, decided: Decided, readings: Mapping[str, Reading], settings: Settings
) -> list[str]:
    if settings.method != "ipw":
        return []
    control, arm = decided.control, decided.arm
    n = control.n + arm.n
    mean = (control.n * control.mean + arm.n * arm.mean) / n
    variance = (control.n * control.variance + arm.n * arm.variance) / n
    # mean^2 / E[y^2] is the conversion rate of a 0/1 metric, and at most the share of non-zero values.
    at_risk = (np.minimum(control.n, arm.n) < _UNEVEN_SHARE * n) & (
        mean * mean < _RARE * (mean * mean + variance)
    )
    at_risk &= (frame.codes["segment"] == 0) & np.isfinite(decided.columns["effect_lower"])
    metrics = frame.values["metric"].take(np.unique(frame.codes["metric"][at_risk])).to_pylist()
    if not metrics:
        return []
    return [
        f"Method ipw gives too many false positives with an uneven split and a rare or skewed metric "
        f"({listed(metrics)}). Use the default method, centered."
    ]
