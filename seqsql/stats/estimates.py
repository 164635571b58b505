"""One arm's estimate of a metric: a plain mean, a ratio of means, or a mean adjusted by CUPED.

All variances and covariances here are population ones.
"""

from collections.abc import Callable
from typing import NamedTuple

from seqsql.stats.ops import Column, Ops

CANCELLED = 1e-13
"""A difference below this share of its terms is rounding error."""


class Estimate(NamedTuple):
    n: Column
    mean: Column
    variance: Column
    """Of one unit's contribution to a difference between arms."""
    shared: Column = None
    """Variance of `mean` that cancels in a difference between arms, but not in their ratio."""


class Companion(NamedTuple):
    """Moments of a metric's second value x, a denominator or a covariate, over the units that have one."""

    n: Column
    mean: Column
    variance: Column
    covariance: Column
    paired_mean: Column
    """The mean of the first value over the same units."""


def ratio(xp: Ops, y: Estimate, x: Companion, min_units: int) -> Estimate:
    """mean(y) / mean(x), with the variance of its linearization (y - ratio * x) / mean(x).

    That variance comes only from the units that have a denominator, and a handful show almost none. So it is
    NULL until their effective number, sum(x)^2 / sum(x^2), is a third of `min_units`.
    """
    (quotient,) = xp.step("ratios", quotient=xp.divide(y.mean, x.mean))
    residual = _residual_variance(xp, y.variance, x.variance, x.covariance, quotient)
    square = x.mean * x.mean
    # The allowance keeps rounding from deciding a count that is exactly enough.
    enough = 3 * x.n * square >= (min_units - 1e-6) * (square + x.variance)
    return Estimate(y.n, quotient, xp.where(enough, xp.divide(residual, square)))


def cuped(xp: Ops, y: Estimate, x: Companion, over_arms: Callable[[Column], Column]) -> Estimate:
    """mean(y) - slope * (mean(x) - the mean of x in all arms), with one slope, pooled within arms.

    A unit without a covariate takes the mean of all arms, so it stays in, unadjusted. `over_arms` sums
    a value over the arms, skipping NULL.
    """
    total, overall = xp.step(
        "covariate_mean",
        all_units=over_arms(y.n),
        x_overall=xp.divide(over_arms(x.n * x.mean), over_arms(x.n)),
    )
    # Moments of x - overall across all of the arm's units, with 0 where x is missing.
    share, gap, known = xp.divide(x.n, y.n), x.mean - overall, x.n > 0
    offset, variance, covariance = xp.step(
        "covariate_filled",
        x_offset=xp.where(known, share * gap, 0.0),
        x_filled_variance=xp.where(known, share * (x.variance + (1 - share) * gap * gap), 0.0),
        x_filled_covariance=xp.where(known, share * (x.covariance + gap * (x.paired_mean - y.mean)), 0.0),
    )
    observed, spread, joint = xp.step(
        "covariate_pooled",
        x_observed=over_arms(x.n * x.variance),
        x_spread=over_arms(y.n * variance),
        x_joint=over_arms(y.n * covariance),
    )
    (slope,) = xp.step("cuped_slope", slope=xp.where(observed > 0, xp.divide(joint, spread), 0.0))
    # With r = y - slope * x, the estimate is mean(r) + slope * overall. Every arm shares the second term,
    # which has a variance of its own and a covariance with mean(r).
    shared = slope * xp.divide(slope * xp.divide(spread, total) + 2 * (covariance - slope * variance), total)
    residual = _residual_variance(xp, y.variance, variance, covariance, slope)
    return Estimate(y.n, y.mean - slope * offset, residual, shared)


def _residual_variance(xp: Ops, of_y: Column, of_x: Column, covariance: Column, slope: Column) -> Column:
    """The variance of y - slope * x; exactly 0 where x explains all of y."""
    gross = of_y + slope * slope * of_x
    net = gross - 2 * slope * covariance
    return xp.where(net <= CANCELLED * gross, 0.0, net)
