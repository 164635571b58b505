"""Simulated stopping sizes of bounds that are watched without pause."""

import numpy as np
from numpy.random import Generator

from benchmarks.paper.rules import bounds, outside
from benchmarks.paper.study import ALPHA, RHO2
from seqsql.stats.estimates import Estimate
from seqsql.stats.ops import NUMPY, Column


def stopping_sizes(
    random: Generator,
    runs: int,
    means: tuple[float, float],
    sd: float | None,
    *,
    method: str,
    control_share: float = 0.5,
    level: float = ALPHA,
    rho2: float = RHO2,
) -> Column:
    """The units in both arms when the bounds first exclude 0. Values are normal or, without `sd`, 0 or 1.

    Looking after every unit would take hours. So a run looks more often the nearer its bounds are to 0: its
    next look comes before it can plausibly (three standard deviations) have covered the distance.
    """
    mean, shares = np.array(means)[:, None], np.array([[control_share], [1 - control_share]])
    spread = ((mean * (1 - mean) if sd is None else sd * sd) / shares).sum()
    n, totals, squares = np.zeros((3, 2, runs))
    step, sizes = np.full(runs, 60), []
    while len(step):
        in_control = random.binomial(step, control_share)
        new = np.array([in_control, step - in_control])
        n += new
        if sd is None:
            totals += random.binomial(new, mean)
            average = NUMPY.divide(totals, n)
            variance = average * (1 - average)
        else:
            # Sums of deviations from the true mean. Within a batch their squares are a chi-square.
            batch = random.normal(0, sd * np.sqrt(new))
            within = 2 * sd * sd * random.standard_gamma(np.maximum(new - 1, 0) / 2)
            totals += batch
            squares += within + batch * batch / np.maximum(new, 1)
            deviation = NUMPY.divide(totals, n)
            average, variance = mean + deviation, NUMPY.divide(squares, n) - deviation * deviation
        control, arm = map(Estimate, n, average, variance)
        found, units = bounds(control, arm, method, rho2, level), n.sum(0)
        stop = outside(found.effect_lower, found.effect_upper)
        sizes.append(units[stop])
        gap = np.minimum(-found.effect_lower, found.effect_upper) / np.sqrt(spread / units)
        growth = np.nan_to_num((gap / 3) ** 2, nan=0.02).clip(1e-4, 0.1)
        step = np.ceil(units * growth).astype(np.int64)[~stop]
        n, totals, squares = n[:, ~stop], totals[:, ~stop], squares[:, ~stop]
    return np.concatenate(sizes)
