"""The stopping rules that are compared, all on the same cumulative moments."""

from collections.abc import Callable

import numpy as np

from benchmarks.paper.study import ALPHA, RHO2
from seqsql import baselines
from seqsql.stats.bounds import Bounds, compare
from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import NUMPY, Column

METHODS = ("centered", "ipw")
PLANNED_LOOKS = 100
"""Up to the fixed-horizon size, as in the paper."""


def bounds(control: Estimate, arm: Estimate, method: str, rho2: float = RHO2, level: float = ALPHA) -> Bounds:
    with np.errstate(all="ignore"):  # NaN stands for NULL
        return compare(NUMPY, control, arm, method=method, level=level, rho2=rho2, min_units=30)


def outside(lower: Column, upper: Column, value: Column = 0.0) -> Column:
    return (lower > value) | (upper < value)


def significant(control: Estimate, arm: Estimate, method: str, rho2: float = RHO2) -> Column:
    """At each look. `method` is one of ours, or mSPRT."""
    if method == "mSPRT":
        return baselines.msprt(control, arm, rho2=rho2).stop
    found = bounds(control, arm, method, rho2)
    return outside(found.effect_lower, found.effect_upper)


def _lan_demets(control: Estimate, arm: Estimate) -> Column:
    planned = (Estimate(*(field[:, :PLANNED_LOOKS] for field in one[:3])) for one in (control, arm))
    return baselines.lan_demets(*planned).stop


RULES: dict[str, Callable[[Estimate, Estimate], Column]] = {
    "centered": lambda control, arm: significant(control, arm, "centered"),
    "ipw": lambda control, arm: significant(control, arm, "ipw"),
    "mSPRT": lambda control, arm: significant(control, arm, "mSPRT"),
    "Lan-DeMets": _lan_demets,
    "Bayes factor": lambda control, arm: baselines.bayes_factor(control, arm).stop,
    "z-test with peeking": lambda control, arm: baselines.z_test(control, arm).stop,
    "Expected loss": lambda control, arm: baselines.expected_loss(control, arm).stop,
}
