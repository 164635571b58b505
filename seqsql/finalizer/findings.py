"""Questions about result rows that several outputs ask."""

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from seqsql.finalizer.decide import Reading
from seqsql.finalizer.in_numpy import finalized
from seqsql.moments import ALL
from seqsql.spec.settings import Settings
from seqsql.text import listed, quoted

SRM_ALERT = 0.001


def latest(rows: pa.Table) -> pa.Table:
    """The rows of each metric's last bucket. Metrics with different windows may end in different buckets."""
    if rows["bucket"].null_count == len(rows):
        return rows
    keyed = rows.select(["experiment", "metric", "bucket"]).to_pandas(date_as_object=False)
    last = keyed.groupby(["experiment", "metric"], sort=False).bucket.transform("max")
    return rows.filter((keyed.bucket == last).to_numpy())


def overall(rows: pa.Table) -> pa.Table:
    return rows.filter(pc.equal(rows["segment"], ALL))


def worse_metrics(rows: pa.Table) -> list[str]:
    """In the whole population, at the latest bucket. Among many segments, one is often worse by chance."""
    rows = latest(overall(rows))
    return rows.filter(pc.equal(rows["verdict"], "worse"))["metric"].unique().to_pylist()


def exposures(units: pa.Table, settings: Settings) -> pa.Table:
    """Result rows that count every exposed unit, whatever its windows and missing values."""
    constants = {"metric": "units", "segment": ALL, "segment_value": ALL, "mean": 0.0, "variance": 0.0}
    for name, value in constants.items():
        units = units.append_column(name, pa.repeat(value, len(units)))
    return finalized(units, {"units": Reading()}, settings).rows


def sample_ratio_warnings(rows: pa.Table, units: pa.Table | None, settings: Settings) -> dict[str, str]:
    """By experiment. The exposed units show a fault a window earlier than any metric, so they come first."""
    if not settings.arms:
        return {}
    exposed = {} if units is None else _alerts(exposures(units, settings))
    warnings = {
        name: f"Sample-ratio mismatch in {quoted(name)}: {_shares(alerts, settings.arms)}. Assignment or "
        "logging is probably broken; do not trust these results."
        for name, alerts in exposed.items()
    }
    for name, alerts in _alerts(rows).items():
        metrics = listed(dict.fromkeys(row["metric"] for row in alerts))
        warnings.setdefault(
            name,
            f"Sample-ratio mismatch in {quoted(name)}, among the units of {metrics}: "
            f"{_shares(alerts, settings.arms)}. The arms may not be comparable.",
        )
    return warnings


def _alerts(rows: pa.Table) -> dict[str, list[dict[str, Any]]]:
    rows = latest(overall(rows))
    alerts: dict[str, list[dict[str, Any]]] = {}
    for row in rows.filter(pc.less_equal(rows["srm_p_value"], SRM_ALERT)).to_pylist():
        alerts.setdefault(row["experiment"], []).append(row)
    return alerts


def _shares(alerts: list[dict[str, Any]], planned: dict[str, float]) -> str:
    first = alerts[0]
    sizes = {first["control"]: first["n_control"]}
    sizes |= {row["arm"]: row["n_arm"] for row in alerts if row["metric"] == first["metric"]}
    total = sum(sizes.values())
    return ", ".join(
        f"{quoted(arm)} has {n / total:.1%} (planned {planned[arm]:.1%})" for arm, n in sizes.items()
    )
