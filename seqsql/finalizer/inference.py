"""From cumulative moments to the columns of the result. NumPy and SQL both run this code."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from seqsql.finalizer import cautions, strata
from seqsql.finalizer.frame import Frame
from seqsql.finalizer.quantiles import Quantiles
from seqsql.metrics.estimators import ESTIMATORS, Estimator
from seqsql.moments import CUT
from seqsql.spec.resolved import ResolvedMetric, Rules
from seqsql.spec.settings import DEFAULT_RHO2
from seqsql.stats import boundary
from seqsql.stats.bounds import Boundary, Bounds, Errors, compare
from seqsql.stats.estimates import Companion, Estimate
from seqsql.stats.horizon import Horizon
from seqsql.stats.ops import Column, at_least, at_most

_NEAR_ZERO = "control mean too close to 0"


class Inferred(NamedTuple):
    """For the rows of the arms other than control, which are all that the frame holds afterwards."""

    columns: dict[str, Column]
    control: Estimate
    arm: Estimate


def inferred(
    frame: Frame,
    so_far: Mapping[str, Column],
    metrics: Sequence[ResolvedMetric],
    rules: Rules,
    quantiles: Callable[[Column], Quantiles] | None = None,
) -> Inferred:
    comparisons = at_least(frame, frame.comparisons, 1.0) if rules.correction == "arms" else 1.0
    level = rules.alpha / comparisons
    rho2 = rules.rho2 or DEFAULT_RHO2
    if rules.tune_for:
        (rho2,) = frame.step("tuned", tuned_rho2=boundary.tuned_rho2(frame, float(rules.tune_for), level))
    adjusted = {metric.name: 1.0 for metric in metrics if metric.estimator.x_is_from_before}

    fields = dict(zip(("positives", "negatives"), cautions.signs(frame), strict=True))
    sides: list[dict[str, Column]] = [{}, {}]
    size = split_p = None
    if rules.has_strata:
        sides, size, in_stratum = strata.stratified(frame, metrics, rules)
    else:
        own = _estimates(frame, so_far, metrics, rules.min_units)
        fields |= {name: value for name, value in own._asdict().items() if value is not None}
        fields |= {"new": so_far.get("new", frame.moments["n"])}
        fields |= {name: so_far[name] for name in cautions.COVARIATE if adjusted}
    if rules.phases:
        split_p = strata.phased_sample_ratio_p(frame, in_stratum, rules.phases, rho2)
    elif rules.arms:
        split_p = sample_ratio_p(frame, so_far["n"], rules.arms, rho2)
    if CUT in frame.moments:
        (fields["cut"],) = frame.step("cuts", cuts=frame.running_sum(frame.moments[CUT]))

    of_control = sides[0] | {name: frame.of_control(value) for name, value in fields.items()}
    of_arm = sides[1] | fields
    *paired, comparisons, rho2, split_p, size = frame.without_control(
        "pairs",
        **{f"{name}_control": value for name, value in of_control.items()},
        **{f"{name}_arm": value for name, value in of_arm.items()},
        correction=comparisons,
        rho2=rho2,
        srm_p_value=split_p,
        effective_size=size,
    )
    of_control, of_arm = (dict(zip(of_arm, paired[i:], strict=False)) for i in (0, len(of_arm)))
    control, arm = (Estimate(*map(side.get, Estimate._fields)) for side in (of_control, of_arm))

    def errors(prefix: str) -> Errors:
        return Errors(size, *(side[prefix + use] for use in "wx" for side in (of_control, of_arm)))

    level, horizon = rules.alpha / comparisons, None
    if rules.horizon and rules.arms:
        shared_by = len(rules.arms) - 1 if rules.correction == "arms" else 1
        horizon = Horizon(rules.horizon * _information(rules), rules.alpha / shared_by, frame.is_overall())
    bounds = compare(
        frame,
        control,
        arm,
        method=rules.method,
        level=level,
        rho2=rho2,
        min_units=rules.min_units,
        horizon=horizon,
        strata=errors("") if rules.has_strata else None,
    )
    notes = _notes(frame, control, arm, bounds, metrics, rules)
    if quantiles:
        n = frame.where((control.n >= rules.min_units) & (arm.n >= rules.min_units), control.n + arm.n)
        control, arm, bounds, notes = _with_quantiles(
            frame, quantiles, Boundary(level, rho2, horizon), n, control, arm, bounds, notes
        )

    codes = [] if split_p is None else [(split_p <= cautions.ALERT, "sample ratio")]
    if not rules.has_strata:
        changed = cautions.split_changed(frame, control.n, arm.n, of_control["new"], of_arm["new"])
        codes.append((changed, "split changed"))
    if adjusted:
        differed = cautions.differed_before(
            frame, of_control, of_arm, rules.min_units, errors("before_") if rules.has_strata else None
        )
        codes.append((differed & (frame.by_metric(adjusted) > 0), "differed before"))
    if "cut" in of_arm:
        codes.append((of_control["cut"] + of_arm["cut"] > 0, "events end early"))
    # A mean near 0 says that values are rare only if they cannot cancel.
    one_sign = (of_control["positives"] + of_arm["positives"] == 0) | (
        of_control["negatives"] + of_arm["negatives"] == 0
    )
    is_early = frame.where(bounds.imprecise & one_sign, 1.0, 0.0)
    codes.append((is_early > 0, "early"))

    q_value = at_most(frame, frame.false_discovery_rate(bounds.crossing_level), 1.0)
    verdicts = _verdicts(frame, bounds, metrics, is_early)
    decided = verdicts[0][0]
    for condition, _ in verdicts[1:]:
        decided = decided | condition

    columns = {"n_control": control.n, "n_arm": arm.n, "mean_control": control.mean, "mean_arm": arm.mean}
    columns |= bounds._asdict()
    del columns["imprecise"]
    columns |= {
        "p_value": at_most(frame, comparisons * columns.pop("crossing_level"), 1.0),
        "q_value": q_value,
        "verdict": frame.choose(verdicts, "undecided"),
        "first_decided": frame.first_bucket(decided),
        "srm_p_value": split_p,
        "note": frame.choose(notes, None),
        "method": rules.method,
        "alpha": rules.alpha,
        "rho2": frame.where(horizon.applies, horizon.rho2, rho2) if horizon else rho2,
        "caution": frame.joined(codes),
    }
    return Inferred(columns, control, arm)


def _with_quantiles(
    frame: Frame,
    find: Callable[[Column], Quantiles],
    limit: Boundary,
    n: Column,
    control: Estimate,
    arm: Estimate,
    of_means: Bounds,
    notes: list[tuple[Column, str]],
) -> tuple[Estimate, Estimate, Bounds, list[tuple[Column, str]]]:
    """They take the place of the means. The first of the `notes`, on too few units, holds for them too."""
    applies, m0, m1, found = find(n * limit.beta(frame, n) ** 2)
    crossing = limit.crossing_level(frame, n, found.distance / n)
    own = Bounds(m1 - m0, *found[:2], frame.divide(m1 - m0, frame.abs(m0)), *found[2:4], crossing, False)
    why = {"too few values beyond the quantile": own.effect_lower, _NEAR_ZERO: own.lift_lower}
    notes = [
        notes[0],
        *((applies & frame.is_null(bound), text) for text, bound in why.items()),
        *((met & ~applies, text) for met, text in notes[1:]),
    ]
    control, arm = (
        one._replace(mean=frame.where(applies, m, one.mean)) for one, m in ((control, m0), (arm, m1))
    )
    return (
        control,
        arm,
        Bounds(*(frame.where(applies, *pair) for pair in zip(own, of_means, strict=True))),
        notes,
    )


def _information(rules: Rules) -> float:
    """What a unit adds to the size of a stratified comparison, at the last split that was planned."""
    plans = [plan for plan in rules.phases or [rules.arms or {}] if rules.control in plan and len(plan) > 1]
    control, arm = plans[-1][rules.control], (1 - plans[-1][rules.control]) / (len(plans[-1]) - 1)
    return 4 * control * arm / (control + arm) ** 2 if rules.has_strata else 1.0


def sample_ratio_p(frame: Frame, n: Column, split: Mapping[str, float], rho2: Column) -> Column:
    """The boundary applied to each arm's share of the units, with Bonferroni over the arms."""
    (total,) = frame.step("split_totals", split_total=frame.sum_over_arms(n))
    distance2 = boundary.share_distance2(frame, n, total, frame.by_arm(split))
    (worst,) = frame.step("split_distances", split_distance=frame.max_over_arms(distance2))
    return at_most(frame, len(split) * boundary.crossing_level(frame, total, worst, rho2), 1.0)


def _estimates(
    frame: Frame, so_far: Mapping[str, Column], metrics: Sequence[ResolvedMetric], min_units: int
) -> Estimate:
    y = result = Estimate(so_far["n"], so_far["mean"], so_far["variance"])
    x = Companion(*map(so_far.get, ("x_n", "x_mean", "x_variance", "covariance", "paired_mean")))
    for estimator in _in_use(metrics):
        own = estimator.estimate(frame, y, x, frame.sum_over_arms, min_units)
        if own is y:
            continue
        applies, name = _uses(frame, estimator, metrics), estimator.name
        columns = {
            f"{name}_mean": frame.where(applies, own.mean, result.mean),
            f"{name}_variance": frame.where(applies, own.variance, result.variance),
            f"{name}_shared": result.shared,
        }
        if own.shared is not None:
            columns[f"{name}_shared"] = frame.where(
                applies, own.shared, 0.0 if result.shared is None else result.shared
            )
        result = Estimate(y.n, *frame.step(f"{name}_estimates", **columns))
    return result


def _in_use(metrics: Sequence[ResolvedMetric]) -> list[Estimator]:
    return [each for each in ESTIMATORS.values() if any(metric.estimator is each for metric in metrics)]


def _uses(frame: Frame, estimator: Estimator, metrics: Sequence[ResolvedMetric]) -> Column:
    return frame.by_metric({metric.name: 1.0 for metric in metrics if metric.estimator is estimator}) > 0


def _verdicts(
    frame: Frame, bounds: Bounds, metrics: Sequence[ResolvedMetric], is_early: Column
) -> list[tuple[Column, str]]:
    """In order of precedence: harm that is certain, but certainly within the margin, is non-inferior."""
    least, most, least_lift = bounds.effect_lower, bounds.effect_upper, bounds.lift_lower
    if flipped := {metric.name: 1.0 for metric in metrics if metric.lower_is_better}:
        flip = frame.by_metric(flipped) > 0
        least, most, least_lift = frame.step(
            "gains",
            least_gain=frame.where(flip, -bounds.effect_upper, bounds.effect_lower),
            most_gain=frame.where(flip, -bounds.effect_lower, bounds.effect_upper),
            least_lift=frame.where(flip, -bounds.lift_upper, bounds.lift_lower),
        )
    verdicts = [(least > 0, "better")]
    for relative, gain in ((False, frame.where(is_early == 0, least)), (True, least_lift)):
        margins = {m.name: m.margin.size for m in metrics if m.margin and m.margin.relative == relative}
        if margins:
            verdicts.append((gain > -frame.by_metric(margins), "non_inferior"))
    return [*verdicts, (most < 0, "worse")]


def _notes(
    frame: Frame,
    control: Estimate,
    arm: Estimate,
    bounds: Bounds,
    metrics: Sequence[ResolvedMetric],
    rules: Rules,
) -> list[tuple[Column, str]]:
    unknown = frame.is_null(control.variance + arm.variance)
    withheld = [
        (unknown & _uses(frame, estimator, metrics), estimator.without_variance)
        for estimator in _in_use(metrics)
        if estimator.without_variance
    ]
    notes = [
        ((control.n < rules.min_units) | (arm.n < rules.min_units), "too few units"),
        (frame.is_null(bounds.effect), "denominator is 0"),
        *withheld,
        (unknown, "variance is missing"),
        (frame.is_null(bounds.effect_lower) | (control.variance + arm.variance == 0), "no variance"),
        (control.mean == 0, _NEAR_ZERO),
        ((control.variance == 0) | (arm.variance == 0), "no variance in one arm"),
    ]
    if rules.method == "ipw":
        notes += [
            ((control.mean < 0) | (arm.mean < 0), "ipw lift bounds need positive means"),
            (frame.is_known(bounds.lift_upper) & frame.is_null(bounds.lift_lower), "arm mean too close to 0"),
        ]
    return [*notes, (frame.is_null(bounds.lift_upper), _NEAR_ZERO)]
