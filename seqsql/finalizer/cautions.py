"""The conditions behind the column `caution`. NumPy and SQL both run this code."""

from collections.abc import Mapping

from seqsql.finalizer.frame import Frame
from seqsql.spec.settings import DEFAULT_RHO2
from seqsql.stats.boundary import crossing_level
from seqsql.stats.bounds import Errors, centered_variance
from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import Column

ALERT = 0.001
"""The level of the tests behind data cautions."""
_HARMLESS_DRIFT = 0.01
COVARIATE = ("x_n", "x_mean", "x_variance")


def signs(frame: Frame) -> tuple[Column, Column]:
    """How many of the line's buckets so far prove that it has a positive value, and a negative one."""
    n, mean, variance = (frame.moments[name] for name in ("n", "mean", "variance"))
    # For values of one sign, the square of the sum is at least the sum of the squares.
    cancels = (n - 1) * mean * mean < variance * (1 - 1e-6)
    proofs = {"positives": cancels | (mean > 0), "negatives": cancels | (mean < 0)}
    positives, negatives = frame.step(
        "signs",
        **{name: frame.running_sum(frame.where((n > 0) & proof, 1.0, 0.0)) for name, proof in proofs.items()},
    )
    return positives, negatives


def split_changed(frame: Frame, n0: Column, n1: Column, new0: Column, new1: Column) -> Column:
    """Whether the arm's share of each bucket's new units has strayed from its share of the earlier ones."""
    total, new = n0 + n1, new0 + new1
    earlier = total - new
    weight = frame.where((new0 >= 0) & (new1 >= 0) & (earlier > 0), frame.divide(new * earlier, total), 0.0)
    gap = frame.divide(new1, new) - frame.divide(n1 - new1, earlier)
    term = frame.where(
        (weight > 0) & (n0 * n1 > 0), weight * gap * frame.divide(total, frame.sqrt(n0 * n1)), 0.0
    )
    weights, terms = frame.step(
        "share_sums", share_weights=frame.running_sum(weight), share_terms=frame.running_sum(term)
    )
    drift = frame.divide(terms, weights)
    is_clear = crossing_level(frame, weights, drift * drift, DEFAULT_RHO2) <= ALERT
    alarm = frame.where(is_clear & (frame.abs(drift) > _HARMLESS_DRIFT), 1.0, 0.0)
    return frame.step("share_alarms", share_alarms=frame.running_sum(alarm))[0] > 0


def differed_before(
    frame: Frame,
    control: Mapping[str, Column],
    arm: Mapping[str, Column],
    min_units: Column,
    strata: Errors | None,
) -> Column:
    """The effect's own test, on a covariate."""
    enough = (control["x_n"] >= min_units) & (arm["x_n"] >= min_units)
    found = []
    if strata:
        found.append((strata.n, arm["before_mean"] - control["before_mean"], strata.variance(frame)))
    if not strata or strata.applies is not True:
        x0, x1 = (
            Estimate(frame.where(enough, side["x_n"]), side["x_mean"], side["x_variance"])
            for side in (control, arm)
        )
        found.append((x0.n + x1.n, x1.mean - x0.mean, centered_variance(frame, x0, x1)))
    if strata and found[1:]:
        found = [tuple(frame.where(strata.applies, *pair) for pair in zip(*found, strict=True))]
    n, gap, variance = found[0]
    n = frame.where(enough, n)
    (distance2,) = frame.step("covariate_gaps", covariate_distance=frame.divide(gap * gap, variance))
    return crossing_level(frame, n, distance2, DEFAULT_RHO2) <= ALERT
