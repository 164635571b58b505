"""All that differs between engines in a query.

`Dialect` uses Ibis alone, and serves any backend that has no class here. In each class, a *local* time is a
timestamp without a zone, and an *instant* is one with a zone. No result depends on the session's zone.
"""

import datetime
from typing import ClassVar

import ibis
import ibis.expr.datatypes as dt
import ibis.expr.types as ir
import sqlglot.expressions as sge

from seqsql.errors import InputError
from seqsql.nodes import STEP_PREFIX, aggregate, call, multiplied

LOCAL = dt.timestamp
INSTANT = dt.Timestamp(timezone="UTC")


class Dialect:
    KEEPS_STEPS = False
    """Whether a step is computed once, however often the query refers to it."""

    def total(self, x: ir.Column) -> ir.Scalar:
        """A sum that does not drift: in a plain one, a million times 1e9 + 0.01 loses the 0.01.

        Veltkamp's split gives each value a short upper half, whose sum is exact, and a small remainder.
        """
        upper = x * 134217729 - (x * 134217729 - x)
        return upper.sum() + (x - upper).sum()

    def variance(self, x: ir.Column) -> ir.Scalar:
        """The population variance; exactly 0 for a constant, which PostgreSQL's alone is not."""
        return ibis.ifelse(x.min() == x.max(), 0.0, x.var(how="pop"))

    def covariance(self, x: ir.Column, y: ir.Column) -> ir.Scalar:
        return x.cov(y, how="pop")

    def text(self, x: ir.Column) -> ir.Column:
        """As text without surrounding spaces, which sorts by code point."""
        return x.cast(dt.string).strip()

    def comparable(self, text: ir.Column) -> ir.Column:
        """Whatever tells two labels apart most cheaply."""
        return text

    def at_most_distinct(self, x: ir.Column, most: int, message: str) -> ir.Column | None:
        """True, or a failure of the query with `message`; None where that is not cheap."""
        return None

    def timestamp(self, x: ir.Column) -> ir.Column:
        """A date or a timestamp column as a local time or an instant, whichever it holds."""
        return x.cast(LOCAL) if x.type().is_date() else x

    def local(self, instant: ir.Column, zone: str) -> ir.Column:
        if zone != "UTC":
            raise InputError(
                "this backend cannot convert time zones; use timezone UTC, or a column in local time"
            )
        return instant.cast(LOCAL)

    def later(self, time: ir.Column, seconds: int) -> ir.Column:
        """Elapsed time for an instant; time on the clock for a local time."""
        return time + ibis.interval(seconds=seconds)

    def bucket(self, local: ir.Column, size: str) -> ir.Column:
        if size == "hour":
            return local.truncate("h")
        return local.date() if size == "day" else local.truncate({"week": "W", "month": "M"}[size]).date()

    def literal(self, time: datetime.datetime) -> ir.Value:
        """Comparable with a plain timestamp column: a zoned one if `time` has a zone, which is then UTC."""
        return ibis.literal(time, INSTANT if time.tzinfo else LOCAL)

    def now(self) -> ir.Value:
        return ibis.now()

    def null(self, dtype: dt.DataType) -> ir.Value:
        return ibis.null(dtype)

    def uniform(self, text: ir.Column, salt: ir.Column) -> ir.Column:
        """A float in [0, 1) from a salted hash."""
        return (salt.cast(dt.string) + ":" + text).hash().abs() % 2**31 / 2.0**31


class Templated(Dialect):
    """An engine whose functions were checked. Ibis's own time operations differ by engine, or are invalid."""

    TEXT = "TRIM(CAST({0} AS VARCHAR))"
    VARIANCE = "CASE WHEN MIN({0}) = MAX({0}) THEN 0 ELSE VAR_POP({0}) END"
    COVARIANCE = "COVAR_POP({0}, {1})"
    TOTAL = "(SUM({0} * 134217729 - ({0} * 134217729 - {0})) + SUM({0} - ({0} * 134217729 - ({0} * 134217729 - {0}))))"  # noqa: E501
    LOCAL_TYPE = "TIMESTAMP"
    INSTANT_LITERAL = "CAST({0} AS TIMESTAMPTZ)"
    NOW = "CURRENT_TIMESTAMP"
    TO_LOCAL = "TIMEZONE({1}, {0})"
    LATER_LOCAL = "({0} + {1} * INTERVAL '1 second')"
    LATER_INSTANT: str | None = None
    ALIASES_HIDE_COLUMNS = False
    HASH: str
    """The first 32 bits of the MD5 of text, as a number."""
    SERIES = "GENERATE_SERIES(0, {0})"
    SERIES_JOIN: str | None = None
    """Where a SELECT list cannot make rows: the join that does, whose number `SERIES` then reads."""
    BUCKETS: ClassVar = {
        "hour": "DATE_TRUNC('HOUR', {0})",
        "day": "CAST({0} AS DATE)",
        "week": "CAST(DATE_TRUNC('WEEK', {0}) AS DATE)",
        "month": "CAST(DATE_TRUNC('MONTH', {0}) AS DATE)",
    }

    def total(self, x: ir.Column) -> ir.Scalar:
        return aggregate(self.TOTAL, dt.float64, x)

    def variance(self, x: ir.Column) -> ir.Scalar:
        return aggregate(self.VARIANCE, dt.float64, x)

    def covariance(self, x: ir.Column, y: ir.Column) -> ir.Scalar:
        return aggregate(self.COVARIANCE, dt.float64, x, y)

    def text(self, x: ir.Column) -> ir.Column:
        return call(self.TEXT, dt.string, x)

    def timestamp(self, x: ir.Column) -> ir.Column:
        return call(f"CAST({{0}} AS {self.LOCAL_TYPE})", LOCAL, x) if x.type().is_date() else x

    def local(self, instant: ir.Column, zone: str) -> ir.Column:
        return call(self.TO_LOCAL, LOCAL, instant, zone)

    def later(self, time: ir.Column, seconds: int) -> ir.Column:
        template = (time.type().timezone and self.LATER_INSTANT) or self.LATER_LOCAL
        return call(template, time.type(), time, seconds)

    def bucket(self, local: ir.Column, size: str) -> ir.Column:
        return call(self.BUCKETS[size], LOCAL if size == "hour" else dt.date, local)

    def literal(self, time: datetime.datetime) -> ir.Value:
        if time.tzinfo:
            return call(self.INSTANT_LITERAL, INSTANT, time.isoformat(" "))
        return call(f"CAST({{0}} AS {self.LOCAL_TYPE})", LOCAL, time.isoformat(" "))

    def now(self) -> ir.Value:
        return call(self.NOW, INSTANT)

    def null(self, dtype: dt.DataType) -> ir.Value:
        # To Ibis a local time is TIMESTAMP, which on some engines is an instant.
        return call(f"CAST(NULL AS {self.LOCAL_TYPE})", LOCAL) if dtype == LOCAL else ibis.null(dtype)

    def uniform(self, text: ir.Column, salt: ir.Column) -> ir.Column:
        salted = salt.cast(dt.string).concat(":", text)
        return call(self.HASH, dt.int64, salted).cast(dt.float64) / 2**32

    def separate_steps(self, query: sge.Select) -> None:
        """Keep the engine from pasting the finalizer's steps into each other, if it would."""

    def repeated(self, table: ir.Table, last: str, name: str) -> ir.Table:
        """Each row once for every number from 0 to its column `last`, with that number as `name`."""
        return multiplied(table, last, name, self.SERIES, self.SERIES_JOIN)


class DuckDB(Templated):
    HASH = "CAST('0x' || SUBSTR(MD5({0}), 1, 8) AS BIGINT)"
    KEEPS_STEPS = True
    VARIANCE = "VAR_POP({0})"
    TOTAL = "FSUM({0})"
    LATER_LOCAL = "({0} + TO_SECONDS({1}))"
    SERIES = "UNNEST(GENERATE_SERIES(0, {0}))"

    def separate_steps(self, query: sge.Select) -> None:
        # Pushing the finalizer's filters down into the joins can take the optimizer many seconds.
        next(cte for cte in query.ctes if cte.alias == STEP_PREFIX + "moments").set("materialized", True)

    def comparable(self, text: ir.Column) -> ir.Column:
        return call("HASH({0})", dt.uint64, text)

    def at_most_distinct(self, x: ir.Column, most: int, message: str) -> ir.Column:
        template = "CASE WHEN COUNT(DISTINCT {0}) OVER () > {1} THEN ERROR({2}) ELSE TRUE END"
        return call(template, dt.boolean, x, most, message)

    def timestamp(self, x: ir.Column) -> ir.Column:
        # Second and nanosecond timestamps lack some functions, and do not unite with others.
        return (
            x if x.type().is_timestamp() and x.type().timezone else call("CAST({0} AS TIMESTAMP)", LOCAL, x)
        )

    def local(self, instant: ir.Column, zone: str) -> ir.Column:
        if zone == "UTC":  # spares a calendar look-up for each row
            return call("MAKE_TIMESTAMP(EPOCH_US({0}))", LOCAL, instant)
        return super().local(instant, zone)


class Postgres(Templated):
    HASH = "CAST(CAST('x' || SUBSTR(MD5({0}), 1, 8) AS BIT(32)) AS BIGINT)"
    TEXT = '(TRIM(CAST({0} AS VARCHAR)) COLLATE "C")'

    def separate_steps(self, query: sge.Select) -> None:
        # PostgreSQL copies a step's expression to every place that uses it, which grows exponentially.
        names = [cte.alias for cte in query.ctes]
        for cte in query.ctes[names.index(STEP_PREFIX + "moments") :]:
            cte.set("materialized", True)


class BigQuery(Templated):
    HASH = "CAST('0x' || SUBSTR(TO_HEX(MD5({0})), 1, 8) AS INT64)"
    TEXT = "TRIM(CAST({0} AS STRING), ' ')"
    LOCAL_TYPE = "DATETIME"
    INSTANT_LITERAL = "TIMESTAMP {0}"
    NOW = "CURRENT_TIMESTAMP()"
    TO_LOCAL = "DATETIME({0}, {1})"
    LATER_LOCAL = "DATETIME_ADD({0}, INTERVAL {1} SECOND)"
    LATER_INSTANT = "TIMESTAMP_ADD({0}, INTERVAL {1} SECOND)"
    SERIES, SERIES_JOIN = "copies", "CROSS JOIN UNNEST(GENERATE_ARRAY(0, {0})) AS copies"
    BUCKETS: ClassVar = {
        "hour": "DATETIME_TRUNC({0}, HOUR)",
        "day": "DATE({0})",
        "week": "DATE_TRUNC(DATE({0}), ISOWEEK)",
        "month": "DATE_TRUNC(DATE({0}), MONTH)",
    }


class Snowflake(Templated):
    HASH = "TO_NUMBER(SUBSTR(MD5({0}), 1, 8), 'XXXXXXXX')"
    LOCAL_TYPE = "TIMESTAMP_NTZ"
    INSTANT_LITERAL = "CAST({0} AS TIMESTAMP_TZ)"
    NOW = "CURRENT_TIMESTAMP()"
    TO_LOCAL = "CAST(CONVERT_TIMEZONE({1}, {0}) AS TIMESTAMP_NTZ)"
    LATER_LOCAL = "(DATEADD(SECOND, {1}, {0}))"
    SERIES = "CAST(copies.value AS BIGINT)"
    SERIES_JOIN = ", LATERAL FLATTEN(INPUT => ARRAY_GENERATE_RANGE(0, {0} + 1)) AS copies"
    # DATE_TRUNC follows the session's WEEK_START; DAYOFWEEKISO does not.
    BUCKETS: ClassVar = Templated.BUCKETS | {"week": "CAST(DATEADD(DAY, 1 - DAYOFWEEKISO({0}), {0}) AS DATE)"}

    def timestamp(self, x: ir.Column) -> ir.Column:
        if x.type().is_timestamp() and x.type().timezone:  # TIMESTAMP_LTZ and TIMESTAMP_TZ do not unite
            return call("CAST({0} AS TIMESTAMP_TZ)", INSTANT, x)
        return super().timestamp(x)


class Spark(Templated):
    HASH = "CAST(CONV(SUBSTR(MD5({0}), 1, 8), 16, 10) AS BIGINT)"
    TEXT = "TRIM(CAST({0} AS STRING))"
    LOCAL_TYPE = "TIMESTAMP_NTZ"
    INSTANT_LITERAL = "CAST({0} AS TIMESTAMP)"
    NOW = "CURRENT_TIMESTAMP()"
    # Casts, DATE_TRUNC and interval arithmetic on an instant all go through the session's zone.
    TO_LOCAL = (
        "CONVERT_TIMEZONE('UTC', {1}, TIMESTAMP_NTZ '1970-01-01' + UNIX_MICROS({0}) * INTERVAL 1 MICROSECOND)"
    )
    LATER_LOCAL = "({0} + {1} * INTERVAL 1 SECOND)"
    LATER_INSTANT = "TIMESTAMP_MICROS(UNIX_MICROS({0}) + {1} * 1000000L)"
    SERIES = "EXPLODE(SEQUENCE(0L, {0}))"
    BUCKETS: ClassVar = {
        "hour": "(CAST(CAST({0} AS DATE) AS TIMESTAMP_NTZ) + HOUR({0}) * INTERVAL 1 HOUR)",
        "day": "CAST({0} AS DATE)",
        "week": "TRUNC(CAST({0} AS DATE), 'WEEK')",
        "month": "TRUNC(CAST({0} AS DATE), 'MONTH')",
    }


class ClickHouse(Templated):
    """ClickHouse has instants only. A local time is the instant at which a UTC clock shows it."""

    HASH = "reinterpretAsUInt32(reverse(substring(MD5({0}), 1, 4)))"
    ALIASES_HIDE_COLUMNS = True
    TEXT = "trimBoth(CAST({0} AS Nullable(String)))"
    VARIANCE = "if(min({0}) = max({0}), 0, varPopStable({0}))"
    COVARIANCE = "covarPopStable({0}, {1})"
    TOTAL = "sumKahan({0})"
    LOCAL_TYPE = "DateTime64(6)"
    NOW = "now64(6, 'UTC')"
    TO_LOCAL = "addSeconds(toDateTime64({0}, 6, 'UTC'), timeZoneOffset(toTimeZone({0}, {1})))"
    LATER_LOCAL = "addSeconds({0}, {1})"
    SERIES = "arrayJoin(range(toInt64(assumeNotNull({0}) + 1)))"
    BUCKETS: ClassVar = {
        "hour": "toDateTime64(toStartOfHour({0}), 6, 'UTC')",
        "day": "toDate32({0})",
        "week": "toDate32(toMonday({0}))",
        "month": "toDate32(toStartOfMonth({0}))",
    }

    def timestamp(self, x: ir.Column) -> ir.Column:
        if x.type().is_date():
            return call("toDateTime64({0}, 6, 'UTC')", LOCAL, x)
        if x.type().timezone:
            return call("toDateTime64({0}, 6, 'UTC')", INSTANT, x)
        return call("addSeconds(toDateTime64({0}, 6, 'UTC'), timeZoneOffset({0}))", LOCAL, x)

    def null(self, dtype: dt.DataType) -> ir.Value:
        return call("CAST(NULL AS Nullable(DateTime64(6, 'UTC')))", dtype)

    def literal(self, time: datetime.datetime) -> ir.Value:
        if time.tzinfo:
            return call("toDateTime64({0}, 6, 'UTC')", INSTANT, time.replace(tzinfo=None).isoformat(" "))
        return super().literal(time)


DIALECTS: dict[str, Templated] = {
    "duckdb": DuckDB(),
    "postgres": Postgres(),
    "bigquery": BigQuery(),
    "snowflake": Snowflake(),
    "pyspark": Spark(),
    "databricks": Spark(),
    "clickhouse": ClickHouse(),
}


def dialect_of(backend: str) -> Dialect:
    return DIALECTS.get(backend, Dialect())
