"""The effect of rho2 on error and power: the paper's figures 7 and 8."""

import numpy as np

import seqsql
from benchmarks.paper.populations import conversion_test
from benchmarks.paper.rules import METHODS, significant
from benchmarks.paper.study import ALPHA, Study, mark, panels, seeded, table
from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import Column

_RUNS = 4_000
_RHO2 = [10.0**power for power in range(-8, 1)]


def _ever(arms: list[Estimate], method: str) -> Column:
    return np.array([significant(arms[0], arms[1], method, rho2).any(1).mean() for rho2 in _RHO2])


def _with_effect(study: Study, baseline: float) -> list[Estimate]:
    fixed = seqsql.plan(baseline=baseline, mde="10%").n_fixed_horizon
    looks = np.round(np.arange(1, 201) * fixed / 100).astype(int)
    return conversion_test(seeded("tuning", baseline), looks, (baseline, 1.1 * baseline), study.runs(_RUNS))


def tuning(study: Study) -> None:
    looks = np.geomspace(100, 1e9, 500).round().astype(int)
    null, real = (
        conversion_test(seeded("tuning"), looks, (0.1, 0.1), study.runs(_RUNS)),
        _with_effect(study, 0.1),
    )
    methods = (*METHODS, "mSPRT")
    groups = {
        "False positives by 1e9 units": {method: _ever(null, method) for method in methods},
        "Power at 2x, 10% baseline": {method: _ever(real, method) for method in methods},
        "Power at 2x, ipw": {
            f"{b:.0%} baseline": _ever(_with_effect(study, b), "ipw") for b in (0.01, 0.1, 0.45)
        },
    }
    figure, axes = panels(1, 3, width=10)
    for panel, (title, curves) in zip(axes, groups.items(), strict=True):
        table(
            f"{title}; {study.runs(_RUNS):,} runs",
            ["rho2", *(f"{rho2:.0e}" for rho2 in _RHO2)],
            ([name, *(f"{share:.1%}" for share in curve)] for name, curve in curves.items()),
        )
        for name, curve in curves.items():
            panel.semilogx(_RHO2, curve, ".-", label=name)
        panel.set(title=title, xlabel="rho2", ylim=(0, 0.075 if panel is axes[0] else 1.3))
        panel.legend(frameon=False, fontsize=8, loc="upper right")
    mark(axes[0], ALPHA)
    for panel in axes[1:]:
        panel.set_yticks(np.linspace(0, 1, 6))
    study.save(figure, "tuning")
