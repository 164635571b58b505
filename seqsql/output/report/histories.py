"""Each series' bounds at every bucket, packed so that hundreds of thousands of them open quickly."""

import base64
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from seqsql.finalizer.decide import Reading
from seqsql.output import ranges, wording
from seqsql.output.decision import Row
from seqsql.output.report import timeline

_SERIES = ["experiment", "metric", "arm", "segment", "segment_value"]
_MOST_ROWS_AT_FULL_PRECISION = 20_000


class Histories:
    def __init__(self, rows: pa.Table) -> None:
        rows = rows.filter(pc.is_valid(rows["bucket"]))
        self._narrow = len(rows) > _MOST_ROWS_AT_FULL_PRECISION
        self._series: dict[tuple[str, ...], np.ndarray] = {}
        if not len(rows):
            return
        rows = rows.sort_by("bucket")
        self._series = rows.select(_SERIES).to_pandas().groupby(_SERIES, sort=False).indices
        buckets = rows["bucket"].unique()
        self._buckets = buckets.to_pylist()
        self._bucket_codes = pc.index_in(rows["bucket"], buckets).to_numpy()
        names = [name for measure in wording.MEASURES for name in ranges.columns_of(measure)]
        verdicts = pc.index_in(rows["verdict"], pa.array(list(wording.VERDICTS)))
        self._values = np.array(
            [*(rows[name].to_numpy() for name in names), verdicts.to_numpy()], dtype=float
        )

    def length(self, row: Row) -> int:
        """The number of buckets in the series that ends in this row."""
        return len(self._indices(row))

    def axis(self, rows: list[Row]) -> dict[str, Any] | None:
        """For the series of one metric and arm. Each runs without gaps from its first bucket to the last."""
        longest = max(map(self._indices, rows), key=len)
        if not len(longest):
            return None
        return timeline.axis([self._buckets[code] for code in self._bucket_codes[longest]])

    def packed(self, row: Row, reading: Reading) -> dict[str, Any] | None:
        """Seven runs of numbers: the lift and the effect, each with its bounds, and the verdict."""
        indices = self._indices(row)
        if len(indices) < 2:
            return None
        values = self._values[:, indices]
        width = 4 if self._narrow and _fits_single_precision(values) else 8
        return {
            "numbers": base64.b64encode(values.astype(f"<f{width}").tobytes()).decode(),
            "width": width,
            "range": {
                measure: ranges.over_time(values[3 * i : 3 * i + 3], ranges.margin_line(reading, measure))
                for i, measure in enumerate(wording.MEASURES)
            },
        }

    def _indices(self, row: Row) -> np.ndarray:
        return self._series.get(tuple(row[name] for name in _SERIES), np.empty(0, int))


def _fits_single_precision(values: np.ndarray) -> bool:
    """From a million up, the page prints more digits than single precision has."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return bool(np.all((sizes > 1e-30) & (sizes < 1e6)))
