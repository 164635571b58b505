"""A seeded experiment whose true effect is known."""

import itertools
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from seqsql.errors import InputError
from seqsql.present.files import replacing
from seqsql.text import quoted

_USERS = 80_000
_DAYS, _WINDOW, _BEFORE = 28, 7, 14
_TRUE_LIFT = 0.12
# Each user orders at a rate of their own, drawn from a gamma distribution; that is what CUPED can use.
_SHAPE, _ORDERS_PER_WINDOW = 0.4, 0.5

SPEC = """\
# Edit this file, then run: seqsql run checkout.yml
name: checkout
units:
  file: exposures.parquet    # or table: analytics.exposures, with a connection: URL above
  id: user_id
  arm: variant
  time: exposed_at
control: control
arms: {control: 0.5, green: 0.5}
segments: [device]
bucket: day
events:
  orders:
    file: orders.parquet
    id: user_id
    time: ordered_at
    complete_until: 2025-03-10    # when it was exported; for a live table, a lag such as 1d, or last_event
metrics:
  converted: {events: orders, aggregate: any, window: 7d}
  orders: {events: orders, aggregate: count, window: 7d, cuped: 14d}
  revenue: {events: orders, aggregate: sum, column: amount, window: 7d, cuped: 14d}
  order_value: {numerator: revenue, denominator: orders}
"""


def truth() -> str:
    def conversion(orders: float) -> float:
        return float(1 - (1 + orders / _SHAPE) ** -_SHAPE)

    converted = conversion(_ORDERS_PER_WINDOW * (1 + _TRUE_LIFT)) / conversion(_ORDERS_PER_WINDOW) - 1
    return (
        f"This experiment is simulated. On every device, the true lift of green is {_TRUE_LIFT:+.1%} for "
        f"orders and revenue, {converted:+.1%} for converted, and 0% for order_value."
    )


def create(folder: Path) -> Path:
    """Write the data and the spec, and return the spec's path. A folder with other work is left alone."""
    candidates = (folder if i == 1 else Path(f"{folder.absolute()}-{i}") for i in itertools.count(1))
    try:
        folder = next(filter(_is_free, candidates))
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {quoted(folder)}: {error.strerror}") from None
    with replacing(folder / "checkout.yml") as stream:
        stream.write(SPEC.encode())
    for name, table in _simulated().items():
        with replacing(folder / f"{name}.parquet") as stream:
            pyarrow.parquet.write_table(table, stream)
    return folder / "checkout.yml"


def _is_free(folder: Path) -> bool:
    if not folder.is_dir():
        return not folder.exists()
    spec = folder / "checkout.yml"
    if not spec.is_file():
        return not any(folder.iterdir())
    data = [folder / "exposures.parquet", folder / "orders.parquet"]
    return spec.read_bytes() == SPEC.encode() and all(_is_simulated(file) for file in data if file.exists())


def _is_simulated(file: Path) -> bool:
    try:
        return b"seqsql" in (pyarrow.parquet.read_schema(file).metadata or {})
    except pa.ArrowInvalid:
        return False


def _simulated() -> dict[str, pa.Table]:
    random = np.random.default_rng(2023)
    exposed = random.uniform(0, _DAYS, _USERS)
    green = random.random(_USERS) < 0.5
    device = random.choice(["android", "ios", "web"], _USERS, p=[0.35, 0.5, 0.15])
    daily = random.gamma(_SHAPE, _ORDERS_PER_WINDOW / _WINDOW / _SHAPE, _USERS)

    # The log has a row for every visit; only the first is the exposure.
    seen = np.repeat(np.arange(_USERS), 1 + random.poisson(0.5, _USERS))
    later = np.where(np.diff(seen, prepend=-1) == 0, random.uniform(0, _DAYS - exposed[seen]), 0)
    exposures = {
        "user_id": seen,
        "variant": np.where(green, "green", "control")[seen],
        "exposed_at": _times(exposed[seen] + later),
        "device": device[seen],
    }
    before = np.repeat(np.arange(_USERS), random.poisson(daily * _BEFORE))
    after = np.repeat(np.arange(_USERS), random.poisson(daily * _WINDOW * (1 + _TRUE_LIFT * green)))
    offsets = np.concatenate(
        [random.uniform(-_BEFORE, 0, len(before)), random.uniform(0, _WINDOW, len(after))]
    )
    buyers = np.concatenate([before, after])
    orders = {
        "user_id": buyers,
        "ordered_at": _times(exposed[buyers] + offsets),
        "amount": random.lognormal(3.5, 0.6, len(buyers)).round(2),
    }
    mark = {"seqsql": "demo"}
    return {"exposures": pa.table(exposures, metadata=mark), "orders": pa.table(orders, metadata=mark)}


def _times(days: np.ndarray) -> np.ndarray:
    return np.datetime64("2025-02-03", "us") + (days * 86_400).astype("timedelta64[s]")
