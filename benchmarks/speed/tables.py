"""The benchmark's tables, and the hand-written SQL that sets the floor."""

from collections.abc import Sequence

SEGMENTS = ("country", "device", "plan")
METRICS = ("converted", "revenue", "visits")


def units(rows: int, *, days: int = 30, more: str = "") -> str:
    """Three arms; 20 countries, 3 devices and 2 plans make 26 slices with the whole population."""
    return f"""
        select
            i as user_id,
            ['control', 'b', 'c'][1 + (hash(i, 1) % 3)::int] as arm,
            timestamp '2026-01-01' + to_seconds(i * {days} * 86400 // {rows}) as ts,
            'c' || (hash(i, 2) % 20) as country,
            ['ios', 'android', 'web'][1 + (hash(i, 3) % 3)::int] as device,
            ['free', 'pro'][1 + (hash(i, 4) % 2)::int] as plan,
            (hash(i, 5) % 10 = 0)::int as converted,
            case when hash(i, 5) % 10 = 0 then (hash(i, 6) % 10000) / 100.0 else 0 end as revenue,
            (hash(i, 7) % 9)::int as visits{more}
        from range({rows}) t(i)"""


def exposures_and_events(events: int, *, days: int = 30) -> str:
    """One exposure for every five events."""
    return f"""
        create table exposures as
        select user_id, arm, ts, country, device, plan from ({units(events, days=days)})
        where user_id % 5 = 0;
        create table events as
        select
            (hash(i, 8) % {events // 5})::bigint * 5 as user_id,
            timestamp '2026-01-01' + to_seconds(i * {days} * 86400 // {events}) as ts,
            (hash(i, 9) % 10000) / 100.0 as amount
        from range({events}) t(i)"""


EXPOSURE_LOG = """
    create table exposure_log as
    select
        'x' || k as experiment, user_id, ts, device,
        ['control', 'b'][1 + (hash(user_id, k) % 2)::int] as arm
    from exposures, range(20) t(k)
    where hash(user_id, k, 7) % 10 = 0"""
"""20 experiments, each on a tenth of the exposed units."""


def units_floor(
    source: str = "units", segments: Sequence[str] = SEGMENTS, bucket: str = "day", double: str = "double"
) -> str:
    """The least an engine must do: one scan and one GROUP BY."""
    keys = ", ".join(["arm", f"date_trunc('{bucket}', ts)", *segments])
    moments = ", ".join(f"avg(cast({m} as {double})), var_pop(cast({m} as {double}))" for m in METRICS)
    return f"select {keys}, count(*), {moments} from {source} group by {keys}"


def events_floor(first: str = "arg_min({}, ts)") -> str:
    """Every day's moments of revenue to date. A unit adds to a day the change in its total and its square.

    `first` is the engine's way to take a column of a unit's first row.
    """
    labels = ("arm", *SEGMENTS)
    firsts, keys = ", ".join(f"{first.format(name)} as {name}" for name in labels), ", ".join(labels)
    return f"""
        with first_exposure as (
            select user_id, min(ts) as ts, {firsts} from exposures group by user_id
        ), unit_days as (
            select u.user_id, date_trunc('day', e.ts) as bucket, sum(e.amount) as added
            from first_exposure u
            join events e on e.user_id = u.user_id and e.ts >= u.ts
            group by 1, 2
        ), running as (
            select *, sum(added) over (partition by user_id order by bucket rows unbounded preceding) as total
            from unit_days
        )
        select
            {keys}, bucket, 0 as entered,
            sum(added), sum(total * total - (total - added) * (total - added))
        from running
        join first_exposure using (user_id)
        group by {keys}, bucket
        union all
        select {keys}, date_trunc('day', ts), count(*), 0, 0
        from first_exposure
        group by {keys}, date_trunc('day', ts)"""


def per_unit(value: str, within: str = "true") -> str:
    """Each unit's final value of an event metric, as y. The benchmark's exposures have no repeats."""
    return f"""(
        select *, coalesce(total, 0) as y from exposures left join (
            select e.user_id, {value} as total
            from exposures u join events e on e.user_id = u.user_id and e.ts >= u.ts and {within}
            group by all
        ) using (user_id)
    )"""
