"""Whether the arms have the sizes that were planned."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from seqsql.finalizer.cautions import ALERT
from seqsql.finalizer.in_numpy import finalized
from seqsql.finalizer.selection import latest, overall
from seqsql.moments import ALL
from seqsql.spec.resolved import ResolvedMetric, Rules
from seqsql.text import listed, quoted


def exposures(units: pa.Table, rules: Rules) -> pa.Table:
    """Result rows that count every exposed unit, whatever its windows and missing values."""
    constants = {"metric": "units", "segment": ALL, "segment_value": ALL, "mean": 0.0, "variance": 0.0}
    for name, value in constants.items():
        units = units.append_column(name, pa.repeat(value, len(units)))
    return finalized(units, [ResolvedMetric("units")], rules).rows


def sample_ratio_warnings(rows: pa.Table, units: pa.Table | None, rules: Rules) -> dict[str, str]:
    """By experiment. The exposed units show a fault a window earlier than any metric, so they come first."""
    if not rules.arms:
        return {}
    exposed = {} if units is None else _alerts(exposures(units, rules))
    warnings = {
        name: f"Sample-ratio mismatch in {quoted(name)}: {_shares(alerts, rules.arms)}. Assignment or "
        "logging is probably broken; do not trust these results."
        for name, alerts in exposed.items()
    }
    for name, alerts in _alerts(rows).items():
        metrics = listed(dict.fromkeys(row["metric"] for row in alerts))
        warnings.setdefault(
            name,
            f"Sample-ratio mismatch in {quoted(name)}, among the units of {metrics}: "
            f"{_shares(alerts, rules.arms)}. The arms may not be comparable.",
        )
    return warnings


def _alerts(rows: pa.Table) -> dict[str, list[dict[str, Any]]]:
    rows = latest(overall(rows))
    alerts: dict[str, list[dict[str, Any]]] = {}
    for row in rows.filter(pc.less_equal(rows["srm_p_value"], ALERT)).to_pylist():
        alerts.setdefault(row["experiment"], []).append(row)
    return alerts


def _shares(alerts: list[dict[str, Any]], planned: Mapping[str, float]) -> str:
    first = alerts[0]
    sizes = {first["control"]: first["n_control"]}
    sizes |= {row["arm"]: row["n_arm"] for row in alerts if row["metric"] == first["metric"]}
    total = sum(sizes.values())
    return ", ".join(
        f"{quoted(arm)} has {n / total:.1%} (planned {planned[arm]:.1%})" for arm, n in sizes.items()
    )
