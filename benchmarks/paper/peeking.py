"""False positives and power under peeking: the paper's figures 2, 3 and 4."""

from collections.abc import Iterable

import numpy as np

import seqsql
from benchmarks.paper.populations import conversion_test
from benchmarks.paper.rules import METHODS, PLANNED_LOOKS, RULES, bounds, outside
from benchmarks.paper.study import ALPHA, Study, mark, panels, seeded, table
from seqsql.stats.ops import Column

_RUNS = 10_000


def _looks(multiples: int) -> Column:
    fixed = seqsql.plan(baseline=0.1, mde=0.01).n_fixed_horizon
    return np.round(np.arange(1, multiples * PLANNED_LOOKS + 1) * fixed / PLANNED_LOOKS).astype(int)


def _stopped(study: Study, rate: float, multiples: int, rules: Iterable[str]) -> dict[str, Column]:
    """The share of runs that each rule has stopped by each look."""
    random, looks = seeded("peeking", rate), _looks(multiples)
    counts: dict[str, Column] = dict.fromkeys(rules, 0)
    for runs in study.batches(_RUNS):
        arms = conversion_test(random, looks, (0.1, rate), runs)
        for name in counts:
            counts[name] += np.logical_or.accumulate(RULES[name](*arms), axis=1).sum(0)
    return {name: count / study.runs(_RUNS) for name, count in counts.items()}


def _at(curve: Column, multiples: Iterable[int]) -> list[str]:
    looks = (multiple * PLANNED_LOOKS for multiple in multiples)
    return [f"{curve[look - 1]:.1%}" if look <= len(curve) else "-" for look in looks]


def _multiples(curve: Column) -> Column:
    return np.arange(1, len(curve) + 1) / PLANNED_LOOKS


def false_positives(study: Study) -> None:
    curves = _stopped(study, 0.1, 10, RULES)
    table(
        f"Share of {study.runs(_RUNS):,} A/A tests stopped, by multiples of the fixed-horizon size",
        ["Rule", "1x", "2x", "10x"],
        ([name, *_at(curve, (1, 2, 10))] for name, curve in curves.items()),
    )
    figure, axes = panels(1, 2)
    for panel, top in zip(axes, (1.02, 0.06), strict=True):
        for name, curve in curves.items():
            panel.plot(_multiples(curve), curve, label=name)
        mark(panel, ALPHA)
        panel.set(xlabel="Multiples of the fixed-horizon size", ylim=(0, top))
    axes[0].set(ylabel="Share of A/A tests stopped", title="All rules")
    axes[1].set(title="The same, near alpha")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    study.save(figure, "false_positives")


def power(study: Study) -> None:
    curves = _stopped(study, 0.11, 4, list(RULES)[:5])

    def reaches(curve: Column, share: float) -> str:
        return f"{np.interp(share, curve, _multiples(curve)):.2f}x" if curve[-1] >= share else "never"

    table(
        f"Power in {study.runs(_RUNS):,} tests of 10% against 11%, by multiples of the fixed-horizon size",
        ["Rule", "1x", "2x", "3x", "Half stop by", "80% stop by"],
        ([name, *_at(c, (1, 2, 3)), reaches(c, 0.5), reaches(c, 0.8)] for name, c in curves.items()),
    )
    figure, (left, right) = panels(1, 2)
    for name, curve in curves.items():
        left.plot(_multiples(curve), curve, label=name)
    mark(left, 0.8)
    left.set(xlabel="Multiples of the fixed-horizon size", ylabel="Power", title="A true lift of 10%")

    lifts = np.array([0.025, 0.05, 0.075, 0.1, 0.125, 0.15, 0.2, 0.25])
    found = np.array([_effect_and_lift(study, lift) for lift in lifts.tolist()])
    names = [f"{method}, {bounded}" for method in METHODS for bounded in ("effect", "lift")]
    table(
        "Power of the bounds on the effect and on the lift, at twice the fixed-horizon size",
        ["True lift", *names],
        ([f"{lift:.1%}", *(f"{share:.1%}" for share in row)] for lift, row in zip(lifts, found, strict=True)),
    )
    for name, column, style in zip(names, found.T, ("C0-", "C0o", "C1-", "C1o--"), strict=True):
        right.plot(100 * lifts, column, style, label=name, markersize=4)
    right.set(xlabel="True lift, %", title="At twice the fixed-horizon size")
    for panel in (left, right):
        panel.legend(frameon=False, loc="lower right")
    study.save(figure, "power")


def _effect_and_lift(study: Study, lift: float) -> list[float]:
    arms = conversion_test(seeded("lift", lift), _looks(2), (0.1, 0.1 * (1 + lift)), study.runs(_RUNS))
    return [
        outside(*sides).any(1).mean()
        for found in (bounds(arms[0], arms[1], method) for method in METHODS)
        for sides in ((found.effect_lower, found.effect_upper), (found.lift_lower, found.lift_upper))
    ]
