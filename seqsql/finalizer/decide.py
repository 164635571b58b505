"""From cumulative moments to the columns of the result. NumPy and SQL both run this code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from seqsql.finalizer.frame import Frame
from seqsql.spec.experiment import Experiment
from seqsql.spec.settings import DEFAULT_RHO2, Settings
from seqsql.spec.values import Amount
from seqsql.stats import boundary, estimates
from seqsql.stats.bounds import Bounds, compare
from seqsql.stats.estimates import Companion, Estimate
from seqsql.stats.ops import Column, at_least, at_most


@dataclass(frozen=True)
class Reading:
    """How one metric's moments are to be read."""

    kind: str = "mean"
    lower_is_better: bool = False
    margin: Amount | None = None


def readings_of(experiment: Experiment) -> dict[str, Reading]:
    return {
        recipe.name: Reading(recipe.kind, metric.better == "lower", metric.margin)
        for recipe, metric in zip(experiment.recipes, experiment.metrics.values(), strict=True)
    }


class Decided(NamedTuple):
    """For the rows of the arms other than control, which are all that the frame holds afterwards."""

    columns: dict[str, Column]
    control: Estimate
    arm: Estimate


def decide(
    frame: Frame, so_far: Mapping[str, Column], readings: Mapping[str, Reading], settings: Settings
) -> Decided:
    own = _estimates(frame, so_far, readings, settings.min_units)
    comparisons = at_least(frame, frame.comparisons, 1.0) if settings.correction == "arms" else 1.0
    level = settings.alpha / comparisons
    rho2 = settings.rho2 or DEFAULT_RHO2
    if settings.tune_for:
        (rho2,) = frame.step("tuned", tuned_rho2=boundary.tuned_rho2(frame, float(settings.tune_for), level))
    split_p = sample_ratio_p(frame, own.n, settings.arms, rho2) if settings.arms else None

    fields = {name: value for name, value in own._asdict().items() if value is not None}
    *paired, comparisons, rho2, split_p = frame.without_control(
        "pairs",
        **{f"{name}_control": frame.of_control(value) for name, value in fields.items()},
        **{f"{name}_arm": value for name, value in fields.items()},
        correction=comparisons,
        rho2=rho2,
        srm_p_value=split_p,
    )
    control, arm = Estimate(*paired[: len(fields)]), Estimate(*paired[len(fields) :])
    level = settings.alpha / comparisons
    bounds = compare(
        frame, control, arm, method=settings.method, level=level, rho2=rho2, min_units=settings.min_units
    )
    q_value = at_most(frame, frame.false_discovery_rate(bounds.crossing_level), 1.0)
    verdicts = _verdicts(frame, bounds, readings)
    decided = verdicts[0][0]
    for condition, _ in verdicts[1:]:
        decided = decided | condition

    columns = {"n_control": control.n, "n_arm": arm.n, "mean_control": control.mean, "mean_arm": arm.mean}
    columns |= bounds._asdict()
    columns |= {
        "p_value": at_most(frame, comparisons * columns.pop("crossing_level"), 1.0),
        "q_value": q_value,
        "verdict": frame.choose(verdicts, "undecided"),
        "first_decided": frame.first_bucket(decided),
        "srm_p_value": split_p,
        "note": frame.choose(_notes(frame, control, arm, bounds, readings, settings), None),
        "method": settings.method,
        "alpha": settings.alpha,
        "rho2": rho2,
    }
    return Decided(columns, control, arm)


def sample_ratio_p(frame: Frame, n: Column, split: Mapping[str, float], rho2: Column) -> Column:
    """The boundary applied to each arm's share of the units, with Bonferroni over the arms."""
    (total,) = frame.step("split_totals", split_total=frame.sum_over_arms(n))
    distance2 = boundary.share_distance2(frame, n, total, frame.by_arm(split))
    (worst,) = frame.step("split_distances", split_distance=frame.max_over_arms(distance2))
    return at_most(frame, len(split) * boundary.crossing_level(frame, total, worst, rho2), 1.0)


def _estimates(
    frame: Frame, so_far: Mapping[str, Column], readings: Mapping[str, Reading], min_units: int
) -> Estimate:
    plain = result = Estimate(so_far["n"], so_far["mean"], so_far["variance"])
    for kind in ("ratio", "cuped"):
        named = {name: 1.0 for name, reading in readings.items() if reading.kind == kind}
        if not named:
            continue
        x = Companion(
            *(so_far[name] for name in ("x_n", "x_mean", "x_variance", "covariance", "paired_mean"))
        )
        special = (
            estimates.ratio(frame, plain, x, min_units)
            if kind == "ratio"
            else estimates.cuped(frame, plain, x, frame.sum_over_arms)
        )
        applies = frame.by_metric(named) > 0
        columns = {
            f"{kind}_mean": frame.where(applies, special.mean, result.mean),
            f"{kind}_variance": frame.where(applies, special.variance, result.variance),
        }
        if special.shared is not None:
            columns[f"{kind}_shared"] = frame.where(applies, special.shared, 0.0)
        result = Estimate(plain.n, *frame.step(f"{kind}_estimates", **columns))
    return result


def _verdicts(frame: Frame, bounds: Bounds, readings: Mapping[str, Reading]) -> list[tuple[Column, str]]:
    """In order of precedence: harm that is certain, but certainly within the margin, is non-inferior."""
    least, most, least_lift = bounds.effect_lower, bounds.effect_upper, bounds.lift_lower
    if flipped := {name: 1.0 for name, reading in readings.items() if reading.lower_is_better}:
        flip = frame.by_metric(flipped) > 0
        least, most, least_lift = frame.step(
            "gains",
            least_gain=frame.where(flip, -bounds.effect_upper, bounds.effect_lower),
            most_gain=frame.where(flip, -bounds.effect_lower, bounds.effect_upper),
            least_lift=frame.where(flip, -bounds.lift_upper, bounds.lift_lower),
        )
    verdicts = [(least > 0, "better")]
    for relative, gain in ((False, least), (True, least_lift)):
        margins = {
            name: r.margin.size for name, r in readings.items() if r.margin and r.margin.relative == relative
        }
        if margins:
            verdicts.append((gain > -frame.by_metric(margins), "non_inferior"))
    return [*verdicts, (most < 0, "worse")]


def _notes(
    frame: Frame,
    control: Estimate,
    arm: Estimate,
    bounds: Bounds,
    readings: Mapping[str, Reading],
    settings: Settings,
) -> list[tuple[Column, str]]:
    near_zero = "control mean too close to 0"
    unknown = frame.is_null(control.variance + arm.variance)
    ratios = {name: 1.0 for name, reading in readings.items() if reading.kind == "ratio"}
    notes = [
        ((control.n < settings.min_units) | (arm.n < settings.min_units), "too few units"),
        (frame.is_null(bounds.effect), "denominator is 0"),
        *([(unknown & (frame.by_metric(ratios) > 0), "too few units with a denominator")] if ratios else []),
        (unknown, "variance is missing"),
        (frame.is_null(bounds.effect_lower) | (control.variance + arm.variance == 0), "no variance"),
        (control.mean == 0, near_zero),
        ((control.variance == 0) | (arm.variance == 0), "no variance in one arm"),
    ]
    if settings.method == "ipw":
        notes += [
            ((control.mean < 0) | (arm.mean < 0), "ipw lift bounds need positive means"),
            (frame.is_known(bounds.lift_upper) & frame.is_null(bounds.lift_lower), "arm mean too close to 0"),
        ]
    return [*notes, (frame.is_null(bounds.lift_upper), near_zero)]
