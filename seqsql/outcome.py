"""All that an analysis found: what `Result` wraps for users, and what is presented."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from seqsql.spec.resolved import ResolvedMetric, Rules


@dataclass(frozen=True)
class Outcome:
    rows: pa.Table
    metrics: Mapping[str, ResolvedMetric]
    rules: Rules
    warnings: list[str]
    mismatches: Mapping[str, str]
    """The warnings of the sample-ratio check, by experiment."""
    # Unknown for rows that were aggregated elsewhere:
    counts: dict[str, Any] = field(default_factory=dict)
    units: pa.Table | None = None
    """The units exposed in each bucket. Columns: experiment, bucket, arm, n."""
    bucket: str = "bucket"
    as_of: dt.datetime | None = None
