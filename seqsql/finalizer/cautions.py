"""The conditions behind the column `caution`. NumPy and SQL both run this code."""

from seqsql.finalizer.frame import Frame
from seqsql.spec.settings import DEFAULT_RHO2
from seqsql.stats.boundary import crossing_level
from seqsql.stats.bounds import centered_variance
from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import Column

ALERT = 0.001
"""The level of the tests behind data cautions."""
_HARMLESS_DRIFT = 0.01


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


def differed_before(frame: Frame, control: Estimate, arm: Estimate, min_units: int) -> Column:
    """The effect's own test, on a covariate."""
    enough = (control.n >= min_units) & (arm.n >= min_units)
    control, arm = (one._replace(n=frame.where(enough, one.n)) for one in (control, arm))
    gap = arm.mean - control.mean
    (distance2,) = frame.step(
        "covariate_gaps", covariate_distance=frame.divide(gap * gap, centered_variance(frame, control, arm))
    )
    return crossing_level(frame, control.n + arm.n, distance2, DEFAULT_RHO2) <= ALERT
