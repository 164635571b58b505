"""How the numbers of rows that one run saw differ from those of the run before."""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import pyarrow as pa

from seqsql.query.fetch import summed

Counts = dict[tuple[Any, ...], int]


class Change(NamedTuple):
    rows: int
    of: int

    @property
    def is_small(self) -> bool:
        """As when a few users ask for their data to be deleted."""
        return self.rows <= min(10 + 0.02 * self.of, self.of / 2)


def totals(rows: pa.Table, *keys: str) -> Counts:
    return {tuple(row[key] for key in keys): round(row["n"] or 0) for row in summed(rows, *keys).to_pylist()}


def shortfalls(before: Counts, now: Counts) -> dict[tuple[Any, ...], Change]:
    """For counts whose key ends in a bucket: the series that now lack rows.

    Running totals are compared, since an exposure that arrives late can move its unit to an earlier bucket.
    """
    series = defaultdict(list)
    for key in sorted(before.keys() | now.keys(), key=lambda key: key[-1]):
        series[key[:-1]].append((before.get(key, 0), now.get(key, 0)))
    found = {}
    for name, pairs in series.items():
        then = missing = 0
        changes = []
        for old, new in pairs:
            then, missing = then + old, missing + old - new
            changes += [Change(missing, then)] if missing > 0 else []
        if changes:
            found[name] = max(changes, key=lambda change: (not change.is_small, change.rows))
    return found


def gains(before: Counts, now: Counts) -> dict[Any, Change]:
    """What was added under any key, summed by the first part of the key."""
    added, then = Counter[Any](), Counter[Any]()
    for key in before.keys() | now.keys():
        added[key[0]] += max(now.get(key, 0) - before.get(key, 0), 0)
        then[key[0]] += before.get(key, 0)
    return {name: Change(rows, then[name]) for name, rows in added.items() if rows}
