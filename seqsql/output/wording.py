"""Numbers and verdicts in the words that people read, for the terminal and the report alike."""

import datetime as dt
import math
from collections.abc import Mapping
from typing import Any

from seqsql.finalizer.decide import Reading

VERDICTS = {"better": "Better", "worse": "Worse", "non_inferior": "Within margin", "undecided": "Undecided"}
UNDECIDED = 'Undecided does not mean "no effect": the data so far fit any value within the bounds.'


def number(value: float | None, *, beside: float | None = None, signed: bool = False) -> str:
    """Four significant digits, or as many as it takes to tell `value` from the one it stands `beside`."""
    if value is None:
        return "-"
    if value == 0:
        return "0"
    sign = "+" if signed else ""
    if not 1e-5 <= abs(value) < 1e13:
        return f"{value:{sign}.3g}"
    magnitude = math.floor(math.log10(abs(value)))
    decimals = (2 if signed else 3) - magnitude
    if beside is not None and beside != value:
        decimals = max(decimals, min(-math.floor(math.log10(abs(value - beside))), 12 - magnitude))
    return f"{value:{sign},.{max(decimals, 0)}f}"


def percent(fraction: float | None) -> str:
    """Never rounded to 0: a bound's sign is the verdict."""
    if fraction is None:
        return "-"
    size = abs(fraction) * 100
    if size == 0:
        return "0%"
    if size < 0.05 or size >= 1e6:
        return f"{fraction * 100:+.1g}%"
    return f"{fraction:+,.{0 if size >= 100 else 1}%}"


def bounds(row: Mapping[str, Any]) -> str:
    """Of the lift; or of the effect, where the lift has none; or why there are none at all."""
    if row["lift_lower"] is not None and row["lift_upper"] is not None:
        return f"{percent(row['lift_lower'])} to {percent(row['lift_upper'])}"
    if row["effect_lower"] is not None:
        return (
            f"diff. {number(row['effect_lower'], signed=True)} to {number(row['effect_upper'], signed=True)}"
        )
    return row["note"] or "-"


def survives(row: Mapping[str, Any]) -> bool:
    """Whether a segment's finding holds after correction for all the segments that were looked at."""
    return row["q_value"] is not None and row["q_value"] <= row["alpha"]


def confidence(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def goal(reading: Reading) -> str:
    """What is unusual about how a metric is judged; empty if nothing is."""
    parts = ["lower is better"] if reading.lower_is_better else []
    if margin := reading.margin:
        parts.append(f"margin {margin.size * 100:g}%" if margin.relative else f"margin {margin.size:g}")
    return ", ".join(parts)


def bucket(value: object) -> str:
    if isinstance(value, dt.datetime):
        return f"{value:%Y-%m-%d %H:%M}"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
