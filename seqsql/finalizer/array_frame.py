"""The frame in NumPy: rows in the order series, bucket, arm, with control first."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from seqsql.limits import too_many_rows
from seqsql.moments import ALL, KEYS, MISSING
from seqsql.spec.settings import Settings
from seqsql.stats.ops import Column, NumpyOps

Index = NDArray[np.int64]


class Coded(NamedTuple):
    """A column as positions in its distinct values."""

    codes: Index
    values: pa.Array


class ArrayFrame(NumpyOps):
    def __init__(
        self, moments: pa.Table, arms: pa.Table, settings: Settings, order: Mapping[str, Sequence[str]]
    ) -> None:
        """`arms` has the columns experiment and arm, for arms that count even where they have no moments.

        `order` gives the values of key columns that come first; the rest are sorted.
        """
        pairs = pa.concat_tables([moments.select(["experiment", "arm"]), arms.select(["experiment", "arm"])])
        first = {**order, "arm": list(dict.fromkeys([settings.control, *(settings.arms or ())]))}
        first["segment"] = list(dict.fromkeys([ALL, *order.get("segment", ())]))
        coded = {
            key: _coded((pairs if key in pairs.column_names else moments)[key], first.get(key, ()))
            for key in KEYS
        }
        self.values = {key: column.values for key, column in coded.items()}
        given = {key: column.codes[: len(moments)] for key, column in coded.items()}
        size = {key: max(len(values), 1) for key, values in self.values.items()}

        # The arms of each experiment, the buckets of each metric, and the series: all sorted.
        always = np.arange(size["experiment"])[:, None] * size["arm"] + np.arange(len(first["arm"]))
        seen = coded["experiment"].codes * size["arm"] + coded["arm"].codes
        arm_of_row, arm_keys = _numbered(np.concatenate([seen, always.ravel()]))
        arm_starts = np.searchsorted(arm_keys // size["arm"], np.arange(size["experiment"] + 1))
        metric_of_row, metric_keys = _numbered(given["experiment"] * size["metric"] + given["metric"])
        bucket_of_row, bucket_keys = _numbered(metric_of_row * size["bucket"] + given["bucket"])
        bucket_ends = np.searchsorted(bucket_keys // size["bucket"], np.arange(len(metric_keys)), "right")
        slice_of_row = (metric_of_row * size["segment"] + given["segment"]) * size["segment_value"]
        series_of_row, series_keys = _numbered(slice_of_row + given["segment_value"])

        sample = np.empty(len(series_keys), np.int64)  # any one row of each series
        sample[series_of_row] = np.arange(len(moments))
        begins = np.full(len(series_keys), len(bucket_keys))
        np.minimum.at(begins, series_of_row, bucket_of_row)
        length = bucket_ends[metric_of_row[sample]] - begins
        first_arm = arm_starts[given["experiment"][sample]]
        width = np.diff(arm_starts)[given["experiment"][sample]]
        if (length * (width - 1)).sum() > settings.max_rows:
            raise too_many_rows(settings.max_rows)

        starts = np.cumsum(length * width) - length * width
        series = np.repeat(np.arange(len(series_keys)), length * width)
        self._width = width[series]
        age, self._arm_rank = np.divmod(np.arange(len(series)) - starts[series], self._width)
        self._family = begins[series] + age  # one metric in one bucket
        self._line = (np.cumsum(width) - width)[series] + self._arm_rank
        self._lines = int(width.sum())
        self._looks = np.flatnonzero(self._arm_rank == 0)
        self.codes = {key: given[key][sample][series] for key in KEYS[:4]}
        self.codes["bucket"] = (bucket_keys % size["bucket"])[self._family]
        self.codes["arm"] = (arm_keys % size["arm"])[first_arm[series] + self._arm_rank]
        self.comparisons = self._width - 1.0

        self.given_rows = (
            starts[series_of_row] + (bucket_of_row - begins[series_of_row]) * width[series_of_row]
        )
        self.given_rows += arm_of_row[: len(moments)] - first_arm[series_of_row]
        self.moments: Mapping[str, Column] = {
            name: self._placed(moments[name].to_numpy(), 0.0)
            for name in moments.column_names
            if name not in KEYS
        }

    def column(self, key: str) -> pa.Array:
        return self.values[key].take(self.codes[key])

    def carried_forward(self) -> dict[str, Column]:
        """For moments that are cumulative already: a bucket without a row repeats the line's last one."""
        source = self._placed(self.given_rows, -1.0)
        source = self._along_lines(source).cummax().to_numpy().astype(np.int64)
        n = np.where(source >= 0, self.moments["n"][source], 0.0)
        return {name: np.where(n > 0, values[source], np.nan) for name, values in self.moments.items()} | {
            "n": n
        }

    def by_metric(self, values: Mapping[str, float]) -> Column:
        return self._looked_up("metric", values)

    def by_arm(self, values: Mapping[str, float]) -> Column:
        return self._looked_up("arm", values)

    def running_sum(self, x: Column) -> Column:
        return self._along_lines(x).cumsum(skipna=False).to_numpy()

    def in_line(self, x: Column, where: Column) -> Column:
        found = np.full(self._lines, np.nan)
        found[self._line[where]] = x[where]
        return found[self._line]

    def of_control(self, x: Column) -> Column:
        return self._to_arms(x[self._looks])

    def sum_over_arms(self, x: Column) -> Column:
        return self._to_arms(np.add.reduceat(np.where(np.isnan(x), 0.0, x), self._looks))

    def max_over_arms(self, x: Column) -> Column:
        return self._to_arms(np.fmax.reduceat(x, self._looks))

    def without_control(self, name: str, /, **columns: Column) -> tuple[Column, ...]:
        kept = np.flatnonzero(self._arm_rank)
        self.codes = {key: codes[kept] for key, codes in self.codes.items()}
        self._line, self._family = self._line[kept], self._family[kept]
        return tuple(value[kept] if np.ndim(value) else value for value in columns.values())

    def false_discovery_rate(self, p: Column) -> Column:
        tested = np.flatnonzero((self.codes["segment"] > 0) & ~np.isnan(p))
        tests = np.bincount(self._family[tested])
        q = np.full(len(p), np.nan)
        q[tested] = 1.0
        # Only a p below 1 can give a q below 1, and most are not: that spares most of the sorting.
        rows = tested[p[tested] < 1]
        rows = rows[np.lexsort((-p[rows], self._family[rows]))]
        family = self._family[rows]
        rank = np.searchsorted(family, family, "right") - np.arange(len(rows))
        q[rows] = pd.Series(p[rows] * tests[family] / rank).groupby(family).cummin().to_numpy()
        return q

    def first_bucket(self, condition: Column) -> Column:
        bucket = self.codes["bucket"]
        first = np.full(self._lines, len(self.values["bucket"]))
        np.minimum.at(first, self._line[condition], bucket[condition])
        first = first[self._line]
        return self.values["bucket"].take(pa.array(first, mask=first > bucket))

    def is_known(self, x: Column) -> Column:
        return np.isfinite(x)

    def is_null(self, x: Column) -> Column:
        return ~np.isfinite(x)

    def choose(self, cases: Sequence[tuple[Column, str]], otherwise: str | None) -> Column:
        chosen = np.select([condition for condition, _ in cases], range(len(cases)), len(cases))
        return pa.array([*(text for _, text in cases), otherwise], pa.string()).take(chosen)

    def _placed(self, values: Column, elsewhere: float) -> Column:
        placed = np.full(len(self._line), elsewhere)
        placed[self.given_rows] = values
        return placed

    def _along_lines(self, x: Column) -> "pd.api.typing.SeriesGroupBy":
        lines = pd.Categorical.from_codes(self._line, pd.RangeIndex(self._lines), validate=False)
        return pd.Series(x, copy=False).groupby(lines, observed=False)

    def _to_arms(self, per_look: Column) -> Column:
        return np.repeat(per_look, self._width[self._looks])

    def _looked_up(self, key: str, values: Mapping[str, float]) -> Column:
        return np.array([values.get(name, np.nan) for name in self.values[key].to_pylist()])[self.codes[key]]


def _coded(column: pa.ChunkedArray, first: Sequence[str]) -> Coded:
    distinct = column.unique()
    distinct = distinct.take(pc.sort_indices(distinct))
    if pa.types.is_string(column.type):
        rest = distinct.filter(pc.invert(pc.is_in(distinct, pa.array(first, pa.string()))))
        is_missing = pc.equal(rest, MISSING)
        distinct = pa.concat_arrays(
            [pa.array(first, pa.string()), rest.filter(pc.invert(is_missing)), rest.filter(is_missing)]
        )
    return Coded(pc.index_in(column, distinct).to_numpy().astype(np.int64), distinct)


def _numbered(keys: Index) -> tuple[Index, Index]:
    """Each key's position among the distinct keys, and those in order. Hashing beats np.unique's sort."""
    return pd.factorize(keys, sort=True)
