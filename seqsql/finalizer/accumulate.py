"""From moments per bucket to the moments of all units so far."""

from seqsql.finalizer.frame import Frame
from seqsql.moments import COUNTS, MEANS, SPREADS, growth
from seqsql.stats.estimates import CANCELLED
from seqsql.stats.ops import Column

_RESOLUTION = 2e-15
"""Means are exact to a few units in the last place; a smaller relative spread is rounding."""


def accumulated(frame: Frame) -> dict[str, Column]:
    """Counts, means and spreads so far; NULL where there are no units yet.

    Sums are taken of deviations from the line's first mean. That keeps them small whatever the level of the
    metric, and no later bucket can affect an earlier one's precision.
    """
    given = frame.moments
    means = {name: count for name, count in MEANS.items() if name in given}
    spreads = {name: pair for name, pair in SPREADS.items() if name in given}

    def step(name: str, prefix: str, columns: dict[str, Column]) -> dict[str, Column]:
        return dict(
            zip(columns, frame.step(name, **{prefix + k: v for k, v in columns.items()}), strict=True)
        )

    counts = step("running_counts", "total_", {n: frame.running_sum(given[n]) for n in COUNTS if n in given})
    is_first = {n: (given[n] > 0) & (given[n] == counts[n]) for n in counts}
    origins = step("origins", "origin_", {m: frame.in_line(given[m], is_first[n]) for m, n in means.items()})
    origins = {m: frame.where(counts[n] > 0, origins[m], 0.0) for m, n in means.items()}

    offsets = {name: given[name] - origins[name] for name in means}
    terms = {name: given[count] * offsets[name] for name, count in means.items()}
    for name, (left, right) in spreads.items():
        terms[name] = given[MEANS[left]] * (given[name] + offsets[left] * offsets[right])
    if growth("mean") in given:
        for name, (left, right) in spreads.items():
            products = given[growth(name)]
            shift = origins[left] * given[growth(right)] + origins[right] * given[growth(left)]
            if left == right:
                terms[f"gross_{name}"] = terms[name] + frame.abs(products) + frame.abs(shift)
            terms[name] = terms[name] + products - shift
        terms |= {name: terms[name] + given[growth(name)] for name in means}
    sums = step("running_sums", "sum_", {name: frame.running_sum(term) for name, term in terms.items()})

    def average(name: str, of: str) -> Column:
        return frame.divide(sums[name], counts[MEANS[of]])

    raw = {name: origins[name] + average(name, name) for name in means}
    for name, (left, right) in spreads.items():
        raw[name] = average(name, left) - average(left, left) * average(right, right)
        if left == right:
            raw[f"gross_{name}"] = average(f"gross_{name}" if f"gross_{name}" in sums else name, left)
    raw = step("running_moments", "raw_", raw)

    # Rounding must not pass for data: a constant has no variance, and a mean of 1e-17 gives no lift.
    clean = dict(raw)
    for name, (left, right) in spreads.items():
        if left == right:
            gross, square = clean.pop(f"gross_{name}"), raw[left] * raw[left]
            is_noise = raw[name] <= CANCELLED * gross + _RESOLUTION**2 * square
            clean[name] = frame.where(is_noise, 0.0, raw[name])
            clean[left] = frame.where(square <= CANCELLED**2 * gross, 0.0, raw[left])
    return counts | step("cumulative", "cumulative_", clean)
