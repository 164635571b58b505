"""How often `events end early` is raised: on sound event tables, and on some that were cut off."""

from typing import NamedTuple

import duckdb
import numpy as np
import pandas as pd

import seqsql
from benchmarks.paper.study import Study, seeded, table

RUNS = 50
_MONDAY = pd.Timestamp("2026-03-02")


class Shop(NamedTuple):
    units: int = 5_000
    """Exposed evenly over 14 to 28 days."""
    events: float = 1.0
    """Of a unit, on average. They come within six days of its exposure."""
    office_hours: bool = False
    later: float = 0
    """The days from the last exposure to the run."""
    missing: float = 0
    """The days of events that the export lacks."""


SHOPS = {
    "Busy": Shop(),
    "Sparse: about 2 events a day": Shop(events=0.01),
    "Weekdays from 9 to 17 only": Shop(office_hours=True),
    "Sparse, on weekdays only": Shop(events=0.05, office_hours=True),
    "Ended a year ago": Shop(later=365),
    "Cut off 2 days early": Shop(missing=2),
    "Cut off at the last exposure, and run a month later": Shop(later=30, missing=30),
    "Cut off 2 days after it, and run a month later": Shop(later=30, missing=28),
}


def is_flagged(shop: Shop, random: np.random.Generator) -> bool:
    """In any bucket, for a metric with a 7-day window or one to date. The run is at a random time of week."""
    first, length = random.uniform(0, 7), random.uniform(14, 28)
    exposed, now = first + random.uniform(0, length, shop.units), first + length + shop.later
    owner = np.repeat(np.arange(shop.units), random.poisson(shop.events, shop.units))
    day = exposed[owner] + random.uniform(0, 6, len(owner))
    kept = day < now - shop.missing
    if shop.office_hours:
        kept &= (day % 7 < 5) & (day % 1 >= 9 / 24) & (day % 1 < 17 / 24)

    def times(days: np.ndarray | float) -> pd.Timestamp:
        return _MONDAY + pd.to_timedelta(np.round(days * 86_400), unit="s")

    con = duckdb.connect()
    con.from_df(pd.DataFrame({"id": range(shop.units), "t": times(exposed)}).eval("arm = id % 2")).create("u")
    con.from_df(pd.DataFrame({"id": owner[kept], "t": times(day[kept])})).create("e")
    count = {"events": "e", "aggregate": "count"}
    spec = {
        "units": {"table": "u", "id": "id", "time": "t", "arm": "arm"},
        "events": {"e": {"table": "e", "id": "id", "time": "t"}},
        "metrics": {"week": count | {"window": "7d"}, "to date": count},
    }
    result = seqsql.run(spec, control=0, connection=con, as_of=times(now))
    return bool(result.to_pandas().caution.str.contains("events end early", na=False).any())


def silences(study: Study) -> None:
    def share(name: str) -> float:
        random = seeded("silences", name)
        return float(np.mean([is_flagged(SHOPS[name], random) for _ in range(study.runs(RUNS))]))

    table(
        "Runs with events end early",
        ["Event table", "Flagged"],
        ([name, f"{share(name):.0%}"] for name in SHOPS),
    )
