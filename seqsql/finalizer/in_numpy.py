"""The finalizer for moments that were fetched."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from seqsql.finalizer.accumulate import accumulated
from seqsql.finalizer.array_frame import ArrayFrame
from seqsql.finalizer.cautions import cautions, overall_values
from seqsql.finalizer.decide import Reading, decide
from seqsql.moments import KEYS
from seqsql.spec.settings import Settings
from seqsql.stats.ops import Column


class Finalized(NamedTuple):
    rows: pa.Table
    warnings: list[str]


def finalized(
    moments: pa.Table,
    readings: Mapping[str, Reading],
    settings: Settings,
    *,
    arms: pa.Table | None = None,
    segments: Sequence[str] = (),
    cumulative: bool = False,
) -> Finalized:
    """Result rows for moments whose keys are unique. Metrics come in the order of `readings`."""
    order = {"metric": list(readings), "segment": segments}
    frame = ArrayFrame(moments, moments[:0] if arms is None else arms, settings, order)
    with np.errstate(all="ignore"):  # NaN stands for NULL
        so_far = frame.carried_forward() if cumulative else accumulated(frame)
        values = overall_values(frame, so_far)
        decided = decide(frame, so_far, readings, settings).columns
        warnings = cautions(frame, values, decided, settings)
    columns = {key: frame.column(key) for key in KEYS} | {"control": settings.control} | decided
    size = len(columns["arm"])
    rows = pa.table({name: _to_arrow(name, values, size) for name, values in columns.items()})
    return Finalized(rows, warnings)


def _to_arrow(name: str, values: Column, size: int) -> pa.Array:
    if isinstance(values, pa.Array):
        return values
    if isinstance(values, str):
        return pa.repeat(values, size)
    values = np.broadcast_to(np.nan if values is None else values, size)
    if name in ("n_control", "n_arm"):
        return pa.array(values.astype(np.int64))
    return pa.array(values + 0.0, mask=~np.isfinite(values))  # adding 0 turns -0.0 into 0.0
