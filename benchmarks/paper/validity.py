"""How often the bounds ever miss the truth, over metrics, splits and effects that the paper does not try."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import BoundaryNorm, ListedColormap
from scipy import stats

from benchmarks.paper import populations
from benchmarks.paper.populations import Conversion, Growing, Sample, Sparse, arrivals
from benchmarks.paper.rules import METHODS, bounds, outside
from benchmarks.paper.study import ALPHA, Study, panels, seeded, table
from seqsql.stats import regimes
from seqsql.stats.ops import Column

Metric = Conversion | Sparse | Growing | populations.MoreBuyers

METRICS: dict[str, Metric] = {
    **{f"conversion {100 * rate:g}%": Conversion(rate) for rate in (0.001, 0.01, 0.1, 0.5)},
    "revenue": populations.revenue(0.05, 1),
    "revenue, more buyers": populations.MoreBuyers(0.05),
    "revenue, heavy tail": populations.revenue(0.05, 2),
    "CUPED revenue": populations.adjusted_revenue(0.1),
    "growing count": Growing(0.02, 4),
    "ratio, 50% buy": populations.order_value(0.5, 1),
    "ratio, 5% buy": populations.order_value(0.05, 1),
    "ratio, 0.5% buy": populations.order_value(0.005, 1),
}
SPLITS = [
    *((control, 100 - control) for control in (2, 10, 20, 30, 40, 50, 60, 70, 80, 90, 98)),
    (25, 25, 25, 25),
    (85, 5, 5, 5),
]
LIFTS = (0, 0.2, -0.5, -0.9, 1, 2, 5)
RUNS = 2_000


def samples(
    name: str, split: Sequence[int], lifts: Sequence[float], runs: int
) -> Iterator[tuple[float, Sample]]:
    metric, random = METRICS[name], seeded("validity", name, split)
    looks = np.geomspace(100, metric.horizon, 120).round().astype(int)
    return metric.samples(
        random, looks, arrivals(random, looks, [share / 100 for share in split], runs), lifts
    )


def cells(name: str, split: Sequence[int], lifts: Sequence[float], runs: int) -> Iterator[dict[str, Any]]:
    """The shares of runs in which any arm's bounds miss at any of 120 looks."""
    for lift, sample in samples(name, split, lifts, runs):
        for method in METHODS if METRICS[name].kind == "mean" else ("centered",):
            arms = [_judged(sample, i, lift, method) for i in range(1, len(split))]
            effect, of_lift, warned = np.any(arms, axis=0)
            yield {
                "metric": name,
                "split": "/".join(map(str, split)),
                "true_lift": lift,
                "method": method,
            } | {
                "effect_missed": effect.any(1).mean(),
                "lift_missed": of_lift.any(1).mean(),
                "missed_unwarned": (effect & ~warned).any(1).mean(),
                "warned_at_end": warned[:, -1].mean(),
            }


def _judged(sample: Sample, arm: int, lift: float, method: str) -> tuple[Column, Column, Column]:
    """At each look: whether the effect's bounds miss, whether the lift's do, and whether seqsql warns."""
    found = bounds(sample.arms[0], sample.arms[arm], method, level=ALPHA / (len(sample.arms) - 1))
    values = sample.values or sample.arms
    with np.errstate(all="ignore"):
        warned = found.imprecise
        if method == "ipw":
            warned = warned | regimes.ipw_overconfident(values[0], values[arm])
    return (
        outside(found.effect_lower, found.effect_upper, lift * sample.control_mean),
        outside(found.lift_lower, found.lift_upper, lift),
        warned & np.isfinite(found.effect_lower),
    )


def validity(study: Study) -> None:
    runs = study.runs(RUNS)
    grid = pd.DataFrame(
        cell for name in METRICS for split in SPLITS for cell in cells(name, split, LIFTS, runs)
    )
    grid.to_csv(study.folder / "validity.csv", index=False, float_format="%.4g")
    limit = stats.binom.ppf(0.975, runs, ALPHA) / runs
    print(f"\n{runs:,} runs a cell. Bold: above {limit:.2%}, which is alpha and its sampling error.")

    def percent(share: float) -> str:
        return "-" if np.isnan(share) else f"**{100 * share:.1f}**" if share > limit else f"{100 * share:.1f}"

    for method in METHODS:
        null = _pivot(
            grid[(grid.method == method) & (grid.true_lift == 0)], "metric", "split", "effect_missed"
        )
        rows = ([name, *map(percent, row)] for name, row in null.iterrows())
        table(f"False positives of {method}, %", ["Metric", *null.columns], rows)

    centered = grid[grid.method == "centered"]
    measures = ("effect_missed", "lift_missed", "missed_unwarned")
    worst = [_pivot(centered, "metric", "true_lift", measure) for measure in measures]
    table(
        "Misses of centered at the worst split, %: effect / lift / effect outside early rows",
        ["Metric", *(f"Lift {lift:+.0%}" for lift in worst[0].columns)],
        (
            [name, *(" / ".join(percent(w.at[name, lift]) for w in worst) for lift in LIFTS)]
            for name in METRICS
        ),
    )
    table(
        "Cells above alpha",
        ["Method", "True lift", "Cells", "Effect", "Lift", "Without a warning"],
        (
            [method, f"{lift:+.0%}", len(group), *((group[measure] > limit).sum() for measure in measures)]
            for (method, lift), group in grid.groupby(["method", "true_lift"])
        ),
    )
    ordinary = grid[(grid.split == "50/50") & grid.true_lift.isin([0, 0.2])]
    warned = ordinary.groupby("metric", sort=False).warned_at_end.max()
    table(
        "Runs with a warning at the last look, at 50/50 with a lift of 0% or 20%",
        ["Metric", "Share"],
        ((name, f"{share:.1%}") for name, share in warned.items()),
    )
    _draw(study, grid, limit)


def _pivot(grid: pd.DataFrame, rows: str | list[str], columns: str, measure: str) -> pd.DataFrame:
    return grid.pivot_table(measure, rows, columns, "max", sort=False)


def _draw(study: Study, grid: pd.DataFrame, limit: float) -> None:
    shown = {
        "centered: effect": ("centered", "effect_missed"),
        "centered: lift": ("centered", "lift_missed"),
        "centered: not early": ("centered", "missed_unwarned"),
        "ipw: effect": ("ipw", "effect_missed"),
        "ipw: lift": ("ipw", "lift_missed"),
    }
    order = [(name, lift) for name in METRICS for lift in LIFTS]
    colours = ListedColormap(["#c6dbef", "#fdd49e", "#fc8d59", "#b30000"])
    norm = BoundaryNorm([0, min(limit, 0.099) + 1e-9, 0.1, 0.25, 1.001], 4)
    figure, axes = panels(1, len(shown), width=10, height=13)
    for panel, (title, (method, measure)) in zip(axes, shown.items(), strict=True):
        shares = _pivot(grid[grid.method == method], ["metric", "true_lift"], "split", measure).reindex(order)
        image = panel.imshow(shares, colours, norm, aspect="auto", interpolation="nearest")
        panel.hlines(np.arange(0, len(order), len(LIFTS)) - 0.5, -0.5, len(SPLITS) - 0.5, "white")
        panel.set_title(title, fontsize=10)
        panel.set_xticks(range(len(SPLITS)), shares.columns, rotation=90, fontsize=7)
        panel.set_yticks([])
    labels = [f"{name}: no effect" if lift == 0 else f"{lift:+.0%}" for name, lift in order]
    axes[0].set_yticks(range(len(order)), labels, fontsize=7)
    scale = figure.colorbar(
        image, ax=axes, location="bottom", shrink=0.5, aspect=40, pad=0.01, format="{x:.0%}"
    )
    scale.set_label("Runs in which the bounds ever missed. The first share of a split is control's.")
    study.save(figure, "validity")
