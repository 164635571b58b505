"""Where the normal approximation is too poor for the bounds. The thresholds come from the validity grid.

The arguments are the moments of the units' own values, before any ratio or adjustment. All rules assume
that those values have one sign.
"""

import numpy as np

from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import NUMPY, Column

_SPARSE = 0.2
_UNEVEN = 0.42
_LARGE_RATIO = 1.2


def _density(arm: Estimate) -> Column:
    """mean^2 / E[y^2]: the share of non-zero values if they are all equal, and less the more they differ."""
    square = arm.mean * arm.mean
    share = np.nan_to_num(NUMPY.divide(square, square + arm.variance))
    return np.where(_is_binary(arm) & (arm.variance > 0), np.minimum(share, 1 - share), share)


def understated(control: Estimate, arm: Estimate) -> Column:
    """Whether a large effect could lie beyond the bounds.

    An arm that has not yet met its share of large values shows too low a mean and too low a variance at
    once. Without an effect the other arm makes up for that; with a large one it cannot.
    """
    uneven = _smaller_share(control, arm) < _UNEVEN
    binary = _is_binary(control) & _is_binary(arm)
    # At an even split a conversion rate holds up well, unless an arm has no conversion at all.
    fewest = np.where(uneven, 30, np.where(binary, 0.5, 10))
    enough = np.where(binary, 0, np.where(uneven, 200, 100))
    sparse = np.where(uneven & ~binary, 2 * _SPARSE, _SPARSE)

    def short(one: Estimate, other: Estimate) -> Column:
        leads = np.abs(one.mean) > _LARGE_RATIO * np.abs(other.mean)
        return _fewer(one, np.where(leads, np.maximum(fewest, enough), fewest), sparse)

    return short(control, arm) | short(arm, control)


def ipw_overconfident(control: Estimate, arm: Estimate) -> Column:
    """The paper's variance has no pooled floor, so a small arm without large values yet looks certain."""
    n = control.n + arm.n
    square = ((control.n * control.mean + arm.n * arm.mean) / n) ** 2
    # Not `_density`: a rate near 1 is safe here, since the paper's variance holds the squared mean.
    rate = NUMPY.divide(square, square + (control.n * control.variance + arm.n * arm.variance) / n)
    share = _smaller_share(control, arm)
    return (share < 0.35) & (rate < 0.25) & (share * rate < 0.015)


def has_both_signs(control: Estimate, arm: Estimate) -> Column:
    """Proof of it, that is: for values of one sign, (sum of y)^2 is at least the sum of y^2."""

    def cancels(one: Estimate) -> Column:
        return (one.n - 1) * one.mean * one.mean < one.variance * (1 - 1e-6)

    return cancels(control) | cancels(arm) | (control.mean * arm.mean < 0)


def _fewer(arm: Estimate, units: Column, sparse: Column) -> Column:
    """Whether the arm's total rests on fewer than so many units, which are a small part of it."""
    share = _density(arm)
    return (arm.n * share < units) & (share < sparse)


def _smaller_share(control: Estimate, arm: Estimate) -> Column:
    return np.minimum(control.n, arm.n) / (control.n + arm.n)


def _is_binary(arm: Estimate) -> Column:
    return np.abs(arm.variance - arm.mean * (1 - arm.mean)) <= 1e-6 * arm.variance
