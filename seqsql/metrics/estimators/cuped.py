from seqsql.metrics.estimators.mean import Estimator, OverArms
from seqsql.stats.estimates import Companion, Estimate, residual_variance
from seqsql.stats.ops import Ops


class Cuped(Estimator):
    name, needs_x, x_is_from_before = "cuped", True, True

    def estimate(self, xp: Ops, y: Estimate, x: Companion, over_arms: OverArms, min_units: int) -> Estimate:
        """mean(y) - slope * (mean(x) - the mean of x in all arms), with one slope, pooled within arms.

        A unit without a covariate takes the mean of all arms, so it stays in, unadjusted.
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
        shared = slope * xp.divide(
            slope * xp.divide(spread, total) + 2 * (covariance - slope * variance), total
        )
        residual = residual_variance(xp, y.variance, variance, covariance, slope)
        return Estimate(y.n, y.mean - slope * offset, residual, shared)
