"""The result of an analysis."""

import datetime as dt
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa

from seqsql.finalizer import findings
from seqsql.finalizer.decide import Reading
from seqsql.spec.settings import Settings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Context:
    """What the outputs need to know beyond the rows."""

    settings: Settings
    readings: Mapping[str, Reading]
    units: pa.Table | None = None
    """The units exposed in each bucket (experiment, bucket, arm, n); None for rows aggregated elsewhere."""
    as_of: dt.datetime | None = None
    mismatches: Mapping[str, str] = field(default_factory=dict)
    """The warnings of the sample-ratio check, by experiment."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Bounds for every metric, segment, bucket and arm. `analyze`, `run` and `finalize` return one."""

    _rows: pa.Table
    _context: Context
    warnings: list[str] = field(default_factory=list)
    """What was left out or looks wrong, in words."""
    counts: dict[str, Any] = field(default_factory=dict)
    """The same in numbers."""

    def to_arrow(self) -> pa.Table:
        return self._rows

    def to_pandas(self) -> "pd.DataFrame":
        return self._rows.to_pandas()

    def latest(self) -> "Result":
        """Only the last bucket of each metric."""
        return replace(self, _rows=findings.latest(self._rows))

    def plot(
        self,
        metric: str | None = None,
        *,
        segment: str | None = None,
        show: Literal["lift", "effect"] = "lift",
        experiment: str | None = None,
    ) -> "Figure":
        """A Matplotlib figure of a metric's bounds over time or, for a `segment`, by its values."""
        from seqsql.output.plot import plot

        return plot(self, metric, segment=segment, show=show, experiment=experiment)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report, as one page that works offline. With a `path`, it is also written there."""
        from seqsql.output import files
        from seqsql.output.report import page

        html = page(self)
        if path is not None:
            with files.replacing(Path(path)) as stream:
                stream.write(html.encode())
        return html

    def _repr_html_(self) -> str:
        from seqsql.output.notebook import summary

        return summary(self)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        from seqsql.output.terminal import as_text

        return as_text(self)
