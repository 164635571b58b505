"""Planned against simulated sample sizes: the paper's figure 5, and a grid beyond it."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

import seqsql
from benchmarks.paper.populations import arrivals, revenue
from benchmarks.paper.rules import METHODS, significant
from benchmarks.paper.stopping import stopping_sizes
from benchmarks.paper.study import Study, mark, panels, seeded, table
from seqsql.planning.sizing import Plan

_RUNS = 20_000
_METRICS: dict[str, dict[str, Any]] = {
    "1% conversion": {"baseline": 0.01},
    "10% conversion": {"baseline": 0.1},
    "45% conversion": {"baseline": 0.45},
    "normal, mean 20, sd 60": {"baseline": 20, "sd": 60},
}
_WARNED = "plans with a warning"
_EFFECTS = ("3%", "-10%", "30%")
_SPLITS = ((0.5, 0.5), (0.9, 0.1), (0.1, 0.9), (0.5, 0.3, 0.2))


class Checked(NamedTuple):
    plan: Plan
    n: float
    median: float

    @property
    def error(self) -> float:
        return self.plan.n / self.n - 1


def checked(runs: int, **design: Any) -> Checked:
    """The plan, and the simulated sizes of its last arm, which is the smallest."""
    plan = seqsql.plan(**design)
    pair = plan.split[0] + plan.split[-1]
    sizes = stopping_sizes(
        seeded("sizes", design),
        runs,
        (plan.baseline, plan.baseline + plan.mde),
        plan.sd,
        method=plan.method,
        control_share=plan.split[0] / pair,
        level=plan.alpha / (len(plan.split) - 1),
        rho2=plan.rho2,
    )
    return Checked(plan, *np.quantile(sizes / pair, [plan.power, 0.5]))


def sample_sizes(study: Study) -> None:
    runs, mdes = study.runs(_RUNS), (0.0025, 0.005, 0.01, 0.02, 0.04)
    by_mde = {method: [checked(runs, baseline=0.1, mde=m, method=method) for m in mdes] for method in METHODS}
    table(
        f"Units for 80% power at a 10% baseline; {runs:,} runs each",
        ["Method", "MDE", "Simulated", "n", "n_single_look", "n_fixed_horizon"],
        (
            [method, plan.mde, *(f"{x:,.0f}" for x in (n, plan.n, plan.n_single_look, plan.n_fixed_horizon))]
            for method, cells in by_mde.items()
            for plan, n, _ in cells
        ),
    )
    grid: dict[str, list[Checked]] = {name: [] for name in (*_METRICS, _WARNED)}
    for name, mde, split, method in itertools.product(_METRICS, _EFFECTS, _SPLITS, METHODS):
        cell = checked(runs, **_METRICS[name], mde=mde, split=split, method=method)
        grid[_WARNED if cell.plan.warnings else name].append(cell)

    def span(errors: list[float]) -> str:
        return f"{min(errors):+.1%} to {max(errors):+.1%}"

    table(
        f"Planned over simulated size, less 1, for effects {_EFFECTS}, splits {_SPLITS} and both methods",
        ["Metric", "Cells", "n", "n_median"],
        (
            [
                name,
                len(cells),
                span([c.error for c in cells]),
                span([c.plan.n_median / c.median - 1 for c in cells]),
            ]
            for name, cells in grid.items()
        ),
    )
    _skewed(study)

    figure, (left, right) = panels(1, 2)
    cells = by_mde["centered"]
    for size, style in (("n_single_look", "C2--"), ("n", "C0-"), ("n_fixed_horizon", "k:")):
        left.loglog(mdes, [getattr(cell.plan, size) for cell in cells], style, label=size)
    left.loglog(mdes, [cell.n for cell in cells], "C3o", label="simulated", markersize=4)
    left.set(xlabel="MDE", ylabel="Units for 80% power", title="centered, 10% baseline")
    left.set_xticks(mdes, map(str, mdes))
    left.set_xticks([], minor=True)
    for name, cells in grid.items():
        right.semilogx([cell.n for cell in cells], [100 * cell.error for cell in cells], ".", label=name)
    for level in (-3, 3):
        mark(right, level)
    right.set(xlabel="Simulated units", ylabel="Error of n, %", title="The grid", ylim=(-16, 16))
    left.legend(frameon=False)
    right.legend(frameon=False, ncols=2, fontsize=8, loc="lower left")
    study.save(figure, "sample_sizes")


def _skewed(study: Study) -> None:
    """Revenue whose standard deviation rises with its mean, which a plan does not assume."""
    buyers, lift = 0.05, 0.2
    sd = math.sqrt(buyers * math.e - buyers**2)
    random, looks, sizes = seeded("skewed"), np.arange(1, 1001) * 120, []
    for runs in study.batches(10_000):
        new = arrivals(random, looks, (0.5, 0.5), runs)
        ((_, sample),) = revenue(buyers, 1).samples(random, looks, new, [lift])
        stop = significant(sample.arms[0], sample.arms[1], "centered")
        sizes.append(np.where(stop.any(1), looks[stop.argmax(1)], np.inf))
    simulated = np.quantile(np.concatenate(sizes), 0.8, method="higher")
    sds = {"control's": sd, "root mean square of both arms'": sd * math.sqrt((1 + (1 + lift) ** 2) / 2)}
    planned = {name: seqsql.plan(baseline=buyers, mde="20%", sd=value).n for name, value in sds.items()}
    table(
        f"Log-normal revenue from 5% of units, every amount 20% higher; {study.runs(10_000):,} runs",
        ["sd given", "n", "Simulated"],
        ([name, f"{n:,}", f"{simulated:,.0f}"] for name, n in planned.items()),
    )
