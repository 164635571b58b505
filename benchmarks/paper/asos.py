"""The paper's table 1 and figure 6, on the ASOS Digital Experiments Dataset (Liu et al., 2021)."""

from pathlib import Path

import numpy as np
import pandas as pd

import seqsql
from benchmarks.paper.rules import METHODS
from benchmarks.paper.stopping import stopping_sizes
from benchmarks.paper.study import ALPHA, Study, panels, seeded, table
from seqsql import baselines
from seqsql.stats.planning import PlannedTest

_KEYS = ["experiment_id", "variant_id", "metric_id"]
_MOMENTS = {"count": "n", "mean": "mean", "variance": "variance"}
_Z_TESTS = ("z-test at every checkpoint", "z-test at the last checkpoint")
_UNDERESTIMATES = {"MDE right": 0.0, "MDE 30% too low": 0.3, "MDE 50% too low": 0.5}


def checkpoints(path: Path) -> pd.DataFrame:
    """The rows that can be tested, in order of time. Each series is a two-arm test of its own."""
    wanted = [*_KEYS, "time_since_start", *(f"{moment}_{arm}" for moment in _MOMENTS for arm in "ct")]
    try:
        rows = pd.read_csv(path, usecols=wanted, dtype=dict.fromkeys(_KEYS, str))
    except (OSError, ValueError) as error:
        raise seqsql.InputError(f"--asos should be the ASOS dataset as one CSV file: {error}") from None
    rows = rows[(rows.variance_c + rows.variance_t > 0) & (rows.count_c >= 30) & (rows.count_t >= 30)]
    return rows.assign(series=rows[_KEYS].agg("/".join, axis=1)).sort_values(["series", "time_since_start"])


def _arms(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {arm: pd.DataFrame({new: rows[f"{old}_{arm}"] for old, new in _MOMENTS.items()}) for arm in "ct"}


def finalized(rows: pd.DataFrame, method: str = "centered") -> pd.DataFrame:
    moments = pd.concat(
        arm.assign(arm=name, experiment=rows.series, bucket=rows.time_since_start)
        for name, arm in _arms(rows).items()
    )
    return seqsql.finalize(moments, control="c", cumulative=True, method=method).to_pandas()


def ever_significant(rows: pd.DataFrame) -> pd.DataFrame:
    """A row for each series, and a column for each rule."""
    arms = _arms(rows)
    peeked = baselines.z_test(*(baselines.Estimate(*arm.to_numpy().T) for arm in arms.values())).stop
    by_series = pd.Series(peeked).groupby(rows.series.to_numpy())
    found = dict(zip(_Z_TESTS, (by_series.any(), by_series.last()), strict=True))
    for method in METHODS:
        result = finalized(rows, method)
        found[method] = (result.verdict != "undecided").groupby(result.experiment).any()
    return pd.DataFrame(found)


def real_experiments(study: Study, rows: pd.DataFrame) -> None:
    found = ever_significant(rows)
    table(f"Of {len(found)} series", ["Rule", "Ever significant"], found.sum().items())
    result = finalized(rows)
    doubted = result.experiment[result.caution.fillna("early") != "early"].nunique()
    print(f"\nSeries that ever have a data caution: {doubted}")

    def cell(chosen: pd.Series) -> str:
        return f"{chosen.mean():.0%} ({chosen.sum()})"

    table(
        "The paper's table 1",
        ["Rules", "Both significant", "z-test only", "Bounds only", "Neither"],
        (
            [
                f"{method}, {test}",
                *(
                    cell(z & ours)
                    for z in (found[test], ~found[test])
                    for ours in (found[method], ~found[method])
                ),
            ]
            for test in _Z_TESTS
            for method in METHODS
        ),
    )
    _run_lengths(study, rows.groupby("series").last())


def _run_lengths(study: Study, finals: pd.DataFrame) -> None:
    """Each series' last observed effect is taken as true, and its values as normal."""
    runs, ratios = study.runs(1000), dict[str, list[float]]()
    finals = finals[finals.mean_c != finals.mean_t]
    for row in finals.itertuples():
        sd = np.sqrt((row.variance_c + row.variance_t) / 2)
        fixed = PlannedTest(
            row.mean_c, row.mean_t - row.mean_c, sd, 0.5, "centered", ALPHA, 30
        ).fixed_horizon(0.8)
        for method in METHODS:
            sizes = stopping_sizes(
                seeded(row.Index, method), runs, (row.mean_c, row.mean_t), sd, method=method
            )
            ratios.setdefault(method, []).append(np.quantile(sizes, 0.8) / fixed)

    figure, axes = panels(1, 2)
    lines = []
    for panel, method in zip(axes, METHODS, strict=True):
        for name, shortfall in _UNDERESTIMATES.items():
            # The fixed-horizon size goes with 1 / MDE^2.
            ratio = np.array(ratios[method]) * (1 - shortfall) ** 2
            low, median, high = np.quantile(ratio, [0.05, 0.5, 0.95])
            lines.append(
                [method, name, f"{median:.2f}", f"{low:.2f} to {high:.2f}", f"{(ratio < 1).mean():.0%}"]
            )
            panel.hist(ratio.clip(0, 8), np.linspace(0, 8, 65), alpha=0.6, label=name)
        panel.axvline(1, color="gray", linestyle=":")
        panel.set(title=method, xlabel="Multiples of the fixed-horizon size, cut at 8")
    axes[0].set(ylabel="Series")
    axes[0].legend(frameon=False)
    study.save(figure, "run_lengths")
    table(
        f"Size by which 80% stop, over the fixed-horizon size; {len(finals)} series, {runs:,} runs each",
        ["Method", "Guess", "Median", "5th to 95th percentile", "Faster than fixed"],
        lines,
    )
