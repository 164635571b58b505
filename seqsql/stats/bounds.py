"""Anytime-valid bounds on the effect and the lift of one arm against control."""

from typing import NamedTuple

from seqsql.stats.boundary import beta, crossing_level
from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import Column, Ops, at_least


class Bounds(NamedTuple):
    effect: Column
    effect_lower: Column
    effect_upper: Column
    lift: Column
    lift_lower: Column
    lift_upper: Column
    crossing_level: Column
    """The anytime p-value before correction for arms; it may exceed 1."""


def compare(
    xp: Ops, control: Estimate, arm: Estimate, *, method: str, level: Column, rho2: Column, min_units: int
) -> Bounds:
    """Bounds that miss with chance `level`, over all looks together. `min_units` is at least 2."""
    enough = (control.n >= min_units) & (arm.n >= min_units)
    # NULL counts make all that follows NULL, and keep every division and logarithm in its domain.
    n0, n1, n, effect = xp.step(
        "effects",
        n0=xp.where(enough, control.n),
        n1=xp.where(enough, arm.n),
        n_both=xp.where(enough, control.n + arm.n),
        effect=arm.mean - control.mean,
    )
    control, arm = control._replace(n=n0), arm._replace(n=n1)
    variance, boundary = xp.step(
        "variances",
        effect_variance=(_ipw_variance if method == "ipw" else _centered_variance)(xp, control, arm),
        beta=beta(xp, n, level, rho2),
    )
    variance = xp.where(variance > 0, variance)
    radius, crossing, varied = xp.step(
        "effect_bounds",
        radius=xp.sqrt(variance) * boundary,
        crossing_level=crossing_level(xp, n, effect * effect / variance, rho2),
        both_vary=(control.variance > 0) & (arm.variance > 0),
    )
    if method == "ipw":
        lower, upper = _ratio_of_bounds(xp, control, arm, varied, level, rho2)
    else:
        lower, upper = _fieller(xp, control, arm, effect, xp.where(varied, radius))
    return Bounds(
        *xp.step(
            "bounds",
            effect=effect,
            effect_lower=effect - radius,
            effect_upper=effect + radius,
            lift=xp.divide(effect, xp.abs(control.mean)),
            lift_lower=lower,
            lift_upper=upper,
            crossing_level=crossing,
        )
    )


def _squared_error(arm: Estimate) -> Column:
    """w = s^2 / n, with the sample variance s^2."""
    return arm.variance / (arm.n - 1)


def _centered_variance(xp: Ops, control: Estimate, arm: Estimate) -> Column:
    """n times the larger of the unpooled and the pooled squared standard error.

    The pooled one protects a small arm that has not converted yet, and so shows no variance.
    """
    n = control.n + arm.n
    pooled = (control.n * control.variance + arm.n * arm.variance) / (n - 2)
    return n * at_least(xp, _squared_error(control) + _squared_error(arm), pooled * n / (control.n * arm.n))


def _ipw_variance(xp: Ops, control: Estimate, arm: Estimate) -> Column:
    """Equation 1 of the paper.

    Its terms in the means, n/n0 m0^2 + n/n1 m1^2 - (m1 - m0)^2, are gathered into one square, which
    rounding cannot make negative.
    """
    n = control.n + arm.n
    level = arm.n * control.mean + control.n * arm.mean
    spread = n / control.n * control.variance + n / arm.n * arm.variance
    return n / (n - 1) * (spread + level * level / (control.n * arm.n))


def _fieller(
    xp: Ops, control: Estimate, arm: Estimate, effect: Column, radius: Column
) -> tuple[Column, Column]:
    """The lifts that the effect's own test does not reject; NULL where that set is unbounded.

    With v0, v1 and c the variances and covariance of the two means, scaled so that v0 + v1 - 2c is
    radius^2, the ratio 1 + x is kept while (effect - x m0)^2 <= radius^2 + 2 x (v0 - c) + x^2 v0.
    """
    m0, m1 = control.mean, arm.mean
    w0, w1 = _squared_error(control), _squared_error(arm)
    (scale,) = xp.step("lift_scale", lift_scale=xp.divide(radius * radius, w0 + w1))
    if control.shared is None:
        v0, v1 = xp.step("lift_variances", v0=scale * w0, v1=scale * w1)
        tilt, inner = v0, m0 * m0 * v1 + (m1 * m1 - v1) * v0
    else:
        v0, v1, c = xp.step(
            "lift_variances",
            v0=scale * (w0 + control.shared),
            v1=scale * (w1 + arm.shared),
            v01=scale * (control.shared + arm.shared) / 2,
        )
        tilt, inner = v0 - c, m0 * m0 * v1 + (m1 * m1 - v1) * v0 + (c - 2 * m0 * m1) * c
    # a x^2 - 2 b x + (effect^2 - radius^2) <= 0, and `inner` is b^2 - a (effect^2 - radius^2), expanded.
    a, b, root = xp.step(
        "lift_quadratic",
        lift_a=xp.where(m0 * m0 > v0, m0 * m0 - v0),
        lift_b=effect * m0 + tilt,
        lift_root=xp.sqrt(at_least(xp, inner, 0.0)),
    )
    # This form of the roots does not cancel, so a lift bound changes sign exactly with an effect bound.
    q = xp.where(a > 0, b + xp.where(b < 0, -root, root))
    sign = xp.where(m0 < 0, -1.0, 1.0)
    far, near = xp.step(
        "lift_roots",
        lift_far=sign * q / a,
        lift_near=sign * xp.divide((effect - radius) * (effect + radius), q),
    )
    return xp.where(near < far, near, far), xp.where(near < far, far, near)


def _ratio_of_bounds(
    xp: Ops, control: Estimate, arm: Estimate, varied: Column, level: Column, rho2: Column
) -> tuple[Column, Column]:
    """The paper's lift bounds. They come from logarithms, so a side needs its per-arm bounds positive."""
    usable = varied & (control.mean > 0)
    r0, r1 = xp.step(
        "arm_bounds",
        radius0=xp.where(usable, xp.sqrt(control.variance) * beta(xp, control.n, level, rho2)),
        radius1=xp.where(usable, xp.sqrt(arm.variance) * beta(xp, arm.n, level, rho2)),
    )

    def side(top: Column, bottom: Column) -> Column:
        return xp.where(top > 0, top) / xp.where(bottom > 0, bottom) - 1

    return side(arm.mean - r1, control.mean + r0), side(arm.mean + r1, control.mean - r0)
