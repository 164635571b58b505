"""Buckets as a horizontal axis."""

import datetime as dt
from typing import Any

from seqsql.output import wording


def axis(buckets: list[Any]) -> dict[str, Any]:
    """Sorted buckets, with their places: a gap in the data stays a gap in the chart."""
    return {
        "places": [_place(bucket) for bucket in buckets],
        "labels": [wording.when(bucket) for bucket in buckets],
        "numeric": not any(isinstance(bucket, dt.date) for bucket in buckets),
    }


def _place(bucket: Any) -> float:
    if isinstance(bucket, dt.datetime):
        # Without a zone, `timestamp` would use that of this machine.
        return bucket.replace(tzinfo=bucket.tzinfo or dt.UTC).timestamp()
    return bucket.toordinal() if isinstance(bucket, dt.date) else float(bucket)
