WITH "sq_rows" AS (
  -- Constants in this query. Periods are in seconds.
  -- 0.999999: Spares rounding error where the moments are tested for values of both signs.
  -- 1e+70: A larger value counts as infinite, since the bounds take fourth powers.
  -- 1e-13: A variance below this share of its terms is rounding error, and becomes 0.
  -- 1e-26: The same, squared, for a mean.
  -- 4e-30: A variance below this share of the squared mean is beyond a float's precision.
  -- -700.0: The lowest exponent: some engines fail where EXP underflows.
  /* The rows of the units table. Status 1 to 4 counts; a higher one is a reason to leave a row out. */
  SELECT
    CASE
      WHEN isNull(nullIf(trimBoth(CAST("t1"."sq_arm" AS Nullable(String))), '')) THEN 5
      WHEN isNull("t1"."sq_id") THEN 6
      WHEN isNull("t1"."sq_time") THEN 7
      WHEN NOT (addSeconds(toDateTime64("t1"."sq_time", 6, 'UTC'), timeZoneOffset("t1"."sq_time")) < addSeconds(toDateTime64(now64(6, 'UTC'), 6, 'UTC'), timeZoneOffset(toTimeZone(now64(6, 'UTC'), 'UTC'))))
      THEN 9
      ELSE 1
    END AS "status",
    nullIf(trimBoth(CAST("t1"."sq_arm" AS Nullable(String))), '') AS "arm",
    nullIf(trimBoth(CAST("t1"."sq_segment_0" AS Nullable(String))), '') AS "segment_0",
    "t1"."sq_id" AS "id",
    addSeconds(toDateTime64("t1"."sq_time", 6, 'UTC'), timeZoneOffset("t1"."sq_time")) AS "time"
  FROM (
    SELECT
      "user_id" AS "sq_id",
      "variant" AS "sq_arm",
      "exposed_at" AS "sq_time",
      "device" AS "sq_segment_0"
    FROM "exposures"
  ) AS "t1"
  WHERE
    ("t1"."sq_time" >= CAST('2025-02-03 00:00:00' AS DateTime64(6))) OR isNull("t1"."sq_time")
), "sq_instants" AS (
  /* A unit's rows at one instant take the smallest value. A tie between arms is left out. */
  SELECT
    "t0"."id" AS "id",
    "t0"."status" AS "status",
    CASE WHEN isNotNull("t0"."id") THEN "t0"."time" END AS "time",
    MIN("t0"."arm") AS "arm",
    MIN("t0"."segment_0") AS "segment_0",
    MAX("t0"."arm") AS "last_arm",
    COUNT(*) AS "size"
  FROM "sq_rows" AS "t0"
  GROUP BY
    "t0"."id", "t0"."status",
    CASE WHEN isNotNull("t0"."id") THEN "t0"."time" END
), "sq_first_rows" AS (
  SELECT
    "t0"."id" AS "id",
    "t0"."status" AS "status",
    "t0"."time" AS "time",
    "t0"."arm" AS "arm",
    "t0"."segment_0" AS "segment_0",
    "t0"."last_arm" AS "last_arm",
    "t0"."size" AS "size",
    ROW_NUMBER() OVER (PARTITION BY "t0"."id", "t0"."status" ORDER BY "t0"."time" ASC) - 1 AS "position"
  FROM "sq_instants" AS "t0"
), "sq_units" AS (
  /* Each unit's first exposure. */
  SELECT
    "t0"."arm" AS "arm",
    "t0"."segment_0" AS "segment_0",
    "t0"."id" AS "id",
    "t0"."time" AS "time",
    CAST(CASE WHEN "t0"."status" = 1 THEN CASE WHEN "t0"."arm" <> "t0"."last_arm" THEN 10 ELSE 1 END ELSE "t0"."status" END AS Nullable(Int16)) AS "status",
    CASE WHEN "t0"."status" = 1 THEN 1 ELSE "t0"."size" END AS "size"
  FROM "sq_first_rows" AS "t0"
  WHERE
    ("t0"."position" = 0) OR ("t0"."status" <> 1)
), "sq_events" AS (
  /* The event tables, with what each row adds to a unit's values. */
  SELECT
    "t1"."sq_id" AS "event_id",
    1 AS "event_table",
    addSeconds(toDateTime64("t1"."sq_time", 6, 'UTC'), timeZoneOffset("t1"."sq_time")) AS "event_local",
    CASE
      WHEN addSeconds(toDateTime64("t1"."sq_time", 6, 'UTC'), timeZoneOffset("t1"."sq_time")) < addSeconds(toDateTime64(now64(6, 'UTC'), 6, 'UTC'), timeZoneOffset(toTimeZone(now64(6, 'UTC'), 'UTC')))
      THEN toDateTime64(toStartOfHour(addSeconds(toDateTime64("t1"."sq_time", 6, 'UTC'), timeZoneOffset("t1"."sq_time"))), 6, 'UTC')
    END AS "event_hour",
    CASE
      WHEN addSeconds(toDateTime64("t1"."sq_time", 6, 'UTC'), timeZoneOffset("t1"."sq_time")) < addSeconds(toDateTime64(now64(6, 'UTC'), 6, 'UTC'), timeZoneOffset(toTimeZone(now64(6, 'UTC'), 'UTC')))
      THEN CAST(1 AS Nullable(Float64))
    END AS "amount_0",
    CASE
      WHEN addSeconds(toDateTime64("t1"."sq_time", 6, 'UTC'), timeZoneOffset("t1"."sq_time")) < addSeconds(toDateTime64(now64(6, 'UTC'), 6, 'UTC'), timeZoneOffset(toTimeZone(now64(6, 'UTC'), 'UTC')))
      THEN CASE
        WHEN ABS(CAST("t1"."sq_value_1" AS Nullable(Float64))) < 1e+70
        THEN CAST("t1"."sq_value_1" AS Nullable(Float64))
      END
    END AS "amount_1"
  FROM (
    SELECT
      "user_id" AS "sq_id",
      "ordered_at" AS "sq_time",
      "amount" AS "sq_value_1"
    FROM "orders"
  ) AS "t1"
  WHERE
    (("t1"."sq_time" >= CAST('2025-02-03 00:00:00' AS DateTime64(6))) OR isNull("t1"."sq_time"))
    AND isNotNull("t1"."sq_id")
), "sq_windows" AS (
  /* The period in which each value's events count. */
  SELECT
    "t0"."arm" AS "arm",
    "t0"."segment_0" AS "segment_0",
    "t0"."id" AS "id",
    "t0"."time" AS "time",
    "t0"."status" AS "status",
    "t0"."size" AS "size",
    "t0"."time" AS "opens_0",
    addSeconds("t0"."time", 604800) AS "closes_0"
  FROM "sq_units" AS "t0"
), "sq_attributed" AS (
  SELECT
    "t4"."arm" AS "arm",
    "t4"."segment_0" AS "segment_0",
    "t4"."id" AS "id",
    "t4"."time" AS "time",
    "t4"."status" AS "status",
    "t4"."size" AS "size",
    "t4"."opens_0" AS "opens_0",
    "t4"."closes_0" AS "closes_0",
    "t2"."event_id" AS "event_id",
    "t2"."event_table" AS "event_table",
    "t2"."event_local" AS "event_local",
    "t2"."event_hour" AS "event_hour",
    "t2"."amount_0" AS "amount_0",
    "t2"."amount_1" AS "amount_1"
  FROM (
    SELECT
      *
    FROM "sq_windows" AS "t0"
    WHERE
      "t0"."status" BETWEEN 1 AND 4
  ) AS "t4"
  FULL OUTER JOIN "sq_events" AS "t2"
    ON "t4"."id" = "t2"."event_id"
), "sq_unit_totals" AS (
  /* Each unit's events, and in the same pass each table's events by the hour. */
  SELECT
    "t0"."id" AS "id",
    "t0"."arm" AS "arm",
    "t0"."segment_0" AS "segment_0",
    "t0"."time" AS "time",
    "t0"."status" AS "status",
    "t0"."size" AS "size",
    "t0"."event_table" AS "event_table",
    "t0"."event_hour" AS "event_hour",
    SUM(
      CASE
        WHEN ("t0"."event_local" >= "t0"."opens_0") AND ("t0"."event_local" < "t0"."closes_0")
        THEN "t0"."amount_0"
      END
    ) AS "value_0",
    SUM(
      CASE
        WHEN ("t0"."event_local" >= "t0"."opens_0") AND ("t0"."event_local" < "t0"."closes_0")
        THEN "t0"."amount_1"
      END
    ) AS "value_1",
    COUNT(*) AS "events",
    COUNT(
      CASE
        WHEN ("t0"."event_table" = 1)
        AND (("t0"."event_local" >= "t0"."opens_0") AND ("t0"."event_local" < "t0"."closes_0")) THEN CASE
          WHEN "t0"."event_table" = 1
          THEN (toUnixTimestamp64Micro("t0"."event_local") / 1e6) - (toUnixTimestamp64Micro("t0"."opens_0") / 1e6)
        END
      END
    ) AS "in_windows",
    SUM(
      CASE
        WHEN ("t0"."event_table" = 1)
        AND (("t0"."event_local" >= "t0"."opens_0") AND ("t0"."event_local" < "t0"."closes_0")) THEN CASE
          WHEN "t0"."event_table" = 1
          THEN (toUnixTimestamp64Micro("t0"."event_local") / 1e6) - (toUnixTimestamp64Micro("t0"."opens_0") / 1e6)
        END
      END * CASE
        WHEN ("t0"."event_table" = 1)
        AND (("t0"."event_local" >= "t0"."opens_0") AND ("t0"."event_local" < "t0"."closes_0")) THEN CASE
          WHEN "t0"."event_table" = 1
          THEN (toUnixTimestamp64Micro("t0"."event_local") / 1e6) - (toUnixTimestamp64Micro("t0"."opens_0") / 1e6)
        END
      END
    ) AS "squares",
    SUM(
      CASE
        WHEN ("t0"."event_table" = 1)
        AND (("t0"."event_local" >= "t0"."opens_0") AND ("t0"."event_local" < "t0"."closes_0")) THEN CASE
          WHEN "t0"."event_table" = 1
          THEN (toUnixTimestamp64Micro("t0"."event_local") / 1e6) - (toUnixTimestamp64Micro("t0"."opens_0") / 1e6)
        END
      END * CASE
        WHEN ("t0"."event_table" = 1)
        AND (("t0"."event_local" >= "t0"."opens_0") AND ("t0"."event_local" < "t0"."closes_0")) THEN CASE
          WHEN "t0"."event_table" = 1
          THEN (toUnixTimestamp64Micro("t0"."event_local") / 1e6) - (toUnixTimestamp64Micro("t0"."opens_0") / 1e6)
        END
      END * CASE
        WHEN ("t0"."event_table" = 1)
        AND (("t0"."event_local" >= "t0"."opens_0") AND ("t0"."event_local" < "t0"."closes_0")) THEN CASE
          WHEN "t0"."event_table" = 1
          THEN (toUnixTimestamp64Micro("t0"."event_local") / 1e6) - (toUnixTimestamp64Micro("t0"."opens_0") / 1e6)
        END
      END
    ) AS "cubes"
  FROM "sq_attributed" AS "t0"
  GROUP BY
    GROUPING SETS (
      ("t0"."id", "t0"."arm", "t0"."segment_0", "t0"."time", "t0"."status", "t0"."size"),
      ("t0"."event_table", "t0"."event_hour")
    )
), "sq_units_and_hours" AS (
  SELECT
    "t0"."id" AS "id",
    "t0"."arm" AS "arm",
    "t0"."segment_0" AS "segment_0",
    "t0"."time" AS "time",
    "t0"."size" AS "size",
    "t0"."value_0" AS "value_0",
    "t0"."value_1" AS "value_1",
    CASE
      WHEN ("t0"."event_table" = 1)
      AND (
        (COALESCE("t0"."event_table", 0) > 0)
        AND ("t0"."event_hour" >= addSeconds(toDateTime64(CAST('1900-01-01 00:00:00' AS DateTime64(6)), 6, 'UTC'), timeZoneOffset(CAST('1900-01-01 00:00:00' AS DateTime64(6)))))
      ) THEN CAST("t0"."events" AS Nullable(Float64))
    END AS "tally_1_in_hour",
    CASE
      WHEN ("t0"."event_table" = 1)
      AND (
        (COALESCE("t0"."event_table", 0) > 0)
        AND ("t0"."event_hour" >= addSeconds(toDateTime64(CAST('1900-01-01 00:00:00' AS DateTime64(6)), 6, 'UTC'), timeZoneOffset(CAST('1900-01-01 00:00:00' AS DateTime64(6)))))
      ) THEN CAST("t0"."in_windows" AS Nullable(Float64))
    END AS "tally_1_in_windows",
    CASE
      WHEN ("t0"."event_table" = 1)
      AND (
        (COALESCE("t0"."event_table", 0) > 0)
        AND ("t0"."event_hour" >= addSeconds(toDateTime64(CAST('1900-01-01 00:00:00' AS DateTime64(6)), 6, 'UTC'), timeZoneOffset(CAST('1900-01-01 00:00:00' AS DateTime64(6)))))
      ) THEN CAST("t0"."squares" AS Nullable(Float64))
    END AS "tally_1_squares",
    CASE
      WHEN ("t0"."event_table" = 1)
      AND (
        (COALESCE("t0"."event_table", 0) > 0)
        AND ("t0"."event_hour" >= addSeconds(toDateTime64(CAST('1900-01-01 00:00:00' AS DateTime64(6)), 6, 'UTC'), timeZoneOffset(CAST('1900-01-01 00:00:00' AS DateTime64(6)))))
      ) THEN CAST("t0"."cubes" AS Nullable(Float64))
    END AS "tally_1_cubes",
    CASE WHEN NOT (COALESCE("t0"."event_table", 0) > 0) THEN "t0"."status" END AS "status",
    CASE
      WHEN (COALESCE("t0"."event_table", 0) > 0)
      AND ("t0"."event_hour" >= addSeconds(toDateTime64(CAST('1900-01-01 00:00:00' AS DateTime64(6)), 6, 'UTC'), timeZoneOffset(CAST('1900-01-01 00:00:00' AS DateTime64(6)))))
      THEN "t0"."event_hour"
    END AS "hour"
  FROM "sq_unit_totals" AS "t0"
  WHERE
    (COALESCE("t0"."event_table", 0) > 0) OR ("t0"."status" > 0)
), "sq_unit_values" AS (
  SELECT
    "t0"."id" AS "id",
    "t0"."arm" AS "arm",
    "t0"."segment_0" AS "segment_0",
    "t0"."time" AS "time",
    "t0"."size" AS "size",
    CAST(CAST(COALESCE("t0"."value_0", 0.0) > 0 AS Nullable(Int32)) AS Nullable(Float64)) AS "value_0",
    CASE WHEN COALESCE("t0"."value_1", 0.0) > 500.0 THEN 500.0 ELSE COALESCE("t0"."value_1", 0.0) END AS "value_1",
    "t0"."tally_1_in_hour" AS "tally_1_in_hour",
    "t0"."tally_1_in_windows" AS "tally_1_in_windows",
    "t0"."tally_1_squares" AS "tally_1_squares",
    "t0"."tally_1_cubes" AS "tally_1_cubes",
    "t0"."status" AS "status",
    "t0"."hour" AS "hour"
  FROM "sq_units_and_hours" AS "t0"
), "sq_cells" AS (
  /* The one GROUP BY over units: by arm, bucket and all segment columns. m0 is the first metric. */
  SELECT
    "t0"."status" AS "status",
    "t0"."hour" AS "hour",
    "t0"."arm" AS "arm",
    "t0"."segment_0" AS "segment_0",
    toDate32("t0"."time") AS "bucket_0",
    CASE
      WHEN addSeconds("t0"."time", 604800) < addSeconds(toDateTime64(now64(6, 'UTC'), 6, 'UTC'), timeZoneOffset(toTimeZone(now64(6, 'UTC'), 'UTC')))
      THEN toDate32(addSeconds("t0"."time", 604800))
    END AS "bucket_1",
    SUM("t0"."size") AS "size",
    SUM("t0"."tally_1_in_hour") AS "tally_1_in_hour",
    SUM("t0"."tally_1_in_windows") AS "tally_1_in_windows",
    SUM("t0"."tally_1_squares") AS "tally_1_squares",
    SUM("t0"."tally_1_cubes") AS "tally_1_cubes",
    MAX("t0"."time") AS "latest",
    COUNT("t0"."value_0") AS "m0_n",
    sumKahan("t0"."value_0") / nullIf(COUNT("t0"."value_0"), 0) AS "m0_mean",
    if(min("t0"."value_0") = max("t0"."value_0"), 0, varPopStable("t0"."value_0")) AS "m0_variance",
    COUNT("t0"."value_1") AS "m1_n",
    sumKahan("t0"."value_1") / nullIf(COUNT("t0"."value_1"), 0) AS "m1_mean",
    if(min("t0"."value_1") = max("t0"."value_1"), 0, varPopStable("t0"."value_1")) AS "m1_variance"
  FROM "sq_unit_values" AS "t0"
  GROUP BY
    "t0"."status", "t0"."hour", "t0"."arm", "t0"."segment_0",
    toDate32("t0"."time"),
    CASE
      WHEN addSeconds("t0"."time", 604800) < addSeconds(toDateTime64(now64(6, 'UTC'), 6, 'UTC'), timeZoneOffset(toTimeZone(now64(6, 'UTC'), 'UTC')))
      THEN toDate32(addSeconds("t0"."time", 604800))
    END
), "sq_labelled_cells" AS (
  SELECT
    CASE
      WHEN "t0"."status" BETWEEN 1 AND 4 THEN CASE WHEN isNull("t0"."arm") THEN 5 WHEN NOT ("t0"."arm" IN ('control', 'green')) THEN 11 ELSE "t0"."status" END
      ELSE "t0"."status"
    END AS "status",
    "t0"."arm" AS "arm",
    COALESCE("t0"."segment_0", '(missing)') AS "segment_0",
    "t0"."bucket_0" AS "bucket_0",
    "t0"."bucket_1" AS "bucket_1",
    "t0"."size" AS "size",
    "t0"."tally_1_in_hour" AS "tally_1_in_hour",
    "t0"."tally_1_in_windows" AS "tally_1_in_windows",
    "t0"."tally_1_squares" AS "tally_1_squares",
    "t0"."tally_1_cubes" AS "tally_1_cubes",
    (toUnixTimestamp64Micro("t0"."latest") / 1e6) AS "latest",
    "t0"."m0_n" AS "m0_n",
    "t0"."m0_mean" AS "m0_mean",
    "t0"."m0_variance" AS "m0_variance",
    "t0"."m1_n" AS "m1_n",
    "t0"."m1_mean" AS "m1_mean",
    "t0"."m1_variance" AS "m1_variance",
    CAST(FLOOR((toUnixTimestamp64Micro("t0"."hour") / 1e6) / 3600) AS Nullable(Int64)) AS "bin",
    toDate32("t0"."hour") AS "bin_bucket"
  FROM "sq_cells" AS "t0"
), "sq_layout" AS (
  /* Every pair of a topic (a metric, or last the count of units) and a segment (0 is everyone). */
  SELECT
    *
  FROM (
    SELECT
      "t2"."topic" AS "topic",
      "t3"."segment" AS "segment"
    FROM (
      SELECT
        0 AS "topic" UNION ALL SELECT 1 UNION ALL SELECT 2 UNION ALL SELECT 3 UNION ALL SELECT 4 UNION ALL SELECT 5 UNION ALL SELECT 6
    ) AS "t2"
    CROSS JOIN (
      SELECT
        0 AS "segment" UNION ALL SELECT 1
    ) AS "t3"
  ) AS "t4"
  WHERE
    ("t4"."topic" < 2) OR ("t4"."segment" = 0)
), "sq_crossed" AS (
  /* A row for each cell, topic and segment. */
  SELECT
    "t2"."status" BETWEEN 1 AND 4 AS "counted",
    "t3"."topic" + CASE "t3"."topic" WHEN 6 THEN "t2"."status" ELSE 0 END AS "topic",
    "t3"."segment" AS "segment",
    CASE "t3"."segment" WHEN 1 THEN "t2"."segment_0" ELSE '(all)' END AS "segment_value",
    CASE "t3"."topic"
      WHEN 0 THEN "t2"."bucket_1"
      WHEN 1 THEN "t2"."bucket_1"
      WHEN 2 THEN "t2"."bin_bucket"
      WHEN 3 THEN "t2"."bin_bucket"
      WHEN 4 THEN "t2"."bin_bucket"
      WHEN 5 THEN "t2"."bin_bucket"
      ELSE "t2"."bucket_0"
    END AS "bucket",
    CASE WHEN "t3"."topic" IN (2, 3, 4, 5) THEN "t2"."bin" END AS "bin",
    "t2"."latest" AS "latest",
    "t2"."arm" AS "arm",
    COALESCE(
      CASE "t3"."topic"
        WHEN 0 THEN CAST("t2"."m0_n" AS Nullable(Float64))
        WHEN 1 THEN CAST("t2"."m1_n" AS Nullable(Float64))
        WHEN 2 THEN "t2"."tally_1_in_hour"
        WHEN 3 THEN "t2"."tally_1_in_windows"
        WHEN 4 THEN "t2"."tally_1_squares"
        WHEN 5 THEN "t2"."tally_1_cubes"
        WHEN 6 THEN CAST("t2"."size" AS Nullable(Float64))
      END,
      0
    ) AS "n",
    COALESCE(CASE "t3"."topic" WHEN 0 THEN "t2"."m0_mean" WHEN 1 THEN "t2"."m1_mean" END, 0) AS "mean",
    COALESCE(CASE "t3"."topic" WHEN 0 THEN "t2"."m0_variance" WHEN 1 THEN "t2"."m1_variance" END, 0) AS "variance"
  FROM "sq_labelled_cells" AS "t2"
  CROSS JOIN "sq_layout" AS "t3"
), "sq_centred" AS (
  SELECT
    "t1"."topic" AS "topic",
    "t1"."segment" AS "segment",
    "t1"."segment_value" AS "segment_value",
    "t1"."bucket" AS "bucket",
    "t1"."bin" AS "bin",
    "t1"."latest" AS "latest",
    "t1"."arm" AS "arm",
    "t1"."n" AS "n",
    "t1"."mean" AS "mean",
    "t1"."variance" AS "variance",
    COALESCE(
      SUM("t1"."n" * "t1"."mean") OVER (PARTITION BY "t1"."topic", "t1"."segment", "t1"."segment_value", "t1"."bucket", "t1"."bin", "t1"."arm") / nullIf(
        SUM("t1"."n") OVER (PARTITION BY "t1"."topic", "t1"."segment", "t1"."segment_value", "t1"."bucket", "t1"."bin", "t1"."arm"),
        0
      ),
      0.0
    ) AS "mean_centre"
  FROM (
    SELECT
      "t0"."topic" AS "topic",
      "t0"."segment" AS "segment",
      "t0"."segment_value" AS "segment_value",
      "t0"."bucket" AS "bucket",
      "t0"."bin" AS "bin",
      "t0"."latest" AS "latest",
      "t0"."arm" AS "arm",
      "t0"."n" AS "n",
      "t0"."mean" AS "mean",
      "t0"."variance" AS "variance"
    FROM "sq_crossed" AS "t0"
    WHERE
      (("t0"."counted" AND isNotNull("t0"."bucket")) OR "t0"."topic" IN (2, 3, 4, 5)) AND "t0"."n" > 0
  ) AS "t1"
), "sq_moments" AS (
  /* Count, mean and variance of the units that enter in each bucket. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket" AS "bucket",
    "t0"."bin" AS "bin",
    "t0"."arm" AS "arm",
    SUM("t0"."n") AS "n",
    MAX("t0"."mean_centre") + COALESCE(SUM("t0"."n" * ("t0"."mean" - "t0"."mean_centre")) / nullIf(SUM("t0"."n"), 0), 0.0) AS "mean",
    ABS(
      COALESCE(
        SUM(
          "t0"."n" * ("t0"."variance" + (("t0"."mean" - "t0"."mean_centre") * ("t0"."mean" - "t0"."mean_centre")))
        ) / nullIf(SUM("t0"."n"), 0),
        0.0
      ) - (COALESCE(SUM("t0"."n" * ("t0"."mean" - "t0"."mean_centre")) / nullIf(SUM("t0"."n"), 0), 0.0) * COALESCE(SUM("t0"."n" * ("t0"."mean" - "t0"."mean_centre")) / nullIf(SUM("t0"."n"), 0), 0.0))
    ) AS "variance",
    MAX("t0"."latest") AS "latest"
  FROM "sq_centred" AS "t0"
  GROUP BY
    "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket", "t0"."bin", "t0"."arm"
), "sq_flow" AS (
  /* From here to marked_moments: whether an event table falls silent before windows close. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket" AS "bucket",
    "t0"."bin" AS "bin",
    "t0"."arm" AS "arm",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."latest" AS "latest",
    CASE
      WHEN (
        SUM("t0"."n") OVER (PARTITION BY "t0"."topic" ORDER BY "t0"."bin" ASC ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW) > CASE
          WHEN (SUM("t0"."n") OVER (PARTITION BY "t0"."topic") / 500) > 10.0 THEN 10.0
          ELSE SUM("t0"."n") OVER (PARTITION BY "t0"."topic") / 500
        END
      )
      AND (
        SUM("t0"."n") OVER (PARTITION BY "t0"."topic" ORDER BY "t0"."bin" ASC ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING) > CASE
          WHEN (SUM("t0"."n") OVER (PARTITION BY "t0"."topic") / 500) > 10.0 THEN 10.0
          ELSE SUM("t0"."n") OVER (PARTITION BY "t0"."topic") / 500
        END
      ) THEN "t0"."bin"
    END AS "hour"
  FROM "sq_moments" AS "t0"
), "sq_hours" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket" AS "bucket",
    "t0"."bin" AS "bin",
    "t0"."arm" AS "arm",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."latest" AS "latest",
    "t0"."hour" AS "hour",
    MAX("t0"."hour") OVER (PARTITION BY "t0"."topic") AS "last_hour",
    MAX("t0"."hour") OVER (PARTITION BY "t0"."topic" ORDER BY "t0"."bin" ASC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 preceding) AS "previous_hour"
  FROM "sq_flow" AS "t0"
), "sq_activity" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket" AS "bucket",
    "t0"."arm" AS "arm",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."bin" AS "bin",
    "t0"."latest" AS "latest",
    MAX(CASE WHEN "t0"."topic" = 2 THEN "t0"."hour" END) OVER () AS "last_0",
    MIN(CASE WHEN ("t0"."topic" = 2) AND ("t0"."hour" > ("t0"."last_hour" - 840)) THEN "t0"."hour" END) OVER () AS "first_0",
    SUM(CASE WHEN ("t0"."topic" = 2) AND ("t0"."hour" > ("t0"."last_hour" - 840)) THEN "t0"."n" END) OVER () AS "events_0",
    MAX(
      CASE
        WHEN ("t0"."topic" = 2) AND ("t0"."previous_hour" > ("t0"."last_hour" - 840)) THEN ("t0"."hour" - "t0"."previous_hour") - 1
      END
    ) OVER () AS "longest_gap_0",
    SUM(CASE WHEN ("t0"."topic" = 2) AND ("t0"."hour" > ("t0"."last_hour" - 24)) THEN "t0"."n" END) OVER () AS "on_last_day_0",
    MIN(CASE WHEN "t0"."topic" = 3 THEN "t0"."bin" END) OVER () AS "first_in_window_0",
    SUM(CASE WHEN "t0"."topic" = 3 THEN "t0"."n" END) OVER () AS "in_windows_0",
    SUM(CASE WHEN "t0"."topic" = 4 THEN "t0"."n" END) OVER () AS "squares_0",
    SUM(CASE WHEN "t0"."topic" = 5 THEN "t0"."n" END) OVER () AS "cubes_0"
  FROM "sq_hours" AS "t0"
), "sq_silences" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket" AS "bucket",
    "t0"."arm" AS "arm",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."latest" AS "latest",
    "t0"."last_0" AS "last_0",
    CASE
      WHEN "t0"."events_0" >= 10 THEN CASE
        WHEN (("t0"."last_0" % 168) < 48)
        AND (((toUnixTimestamp64Micro(addSeconds(toDateTime64(now64(6, 'UTC'), 6, 'UTC'), timeZoneOffset(toTimeZone(now64(6, 'UTC'), 'UTC')))) / 1e6) / 3600) < (("t0"."last_0" - ("t0"."last_0" % 168)) + 120))
        AND (((("t0"."last_0" + 1) - "t0"."first_0") < 168) OR (COALESCE("t0"."longest_gap_0", 0) >= 12))
        THEN CASE
          WHEN CASE
            WHEN (((("t0"."last_0" + 1) - "t0"."first_0") / nullIf("t0"."events_0", 0)) * 20) < (COALESCE("t0"."longest_gap_0", 0) * 2)
            THEN COALESCE("t0"."longest_gap_0", 0) * 2
            ELSE ((("t0"."last_0" + 1) - "t0"."first_0") / nullIf("t0"."events_0", 0)) * 20
          END < 72 THEN 72
          ELSE CASE
            WHEN (((("t0"."last_0" + 1) - "t0"."first_0") / nullIf("t0"."events_0", 0)) * 20) < (COALESCE("t0"."longest_gap_0", 0) * 2)
            THEN COALESCE("t0"."longest_gap_0", 0) * 2
            ELSE ((("t0"."last_0" + 1) - "t0"."first_0") / nullIf("t0"."events_0", 0)) * 20
          END
        END
        ELSE CASE
          WHEN (((("t0"."last_0" + 1) - "t0"."first_0") / nullIf("t0"."events_0", 0)) * 20) < (COALESCE("t0"."longest_gap_0", 0) * 2)
          THEN COALESCE("t0"."longest_gap_0", 0) * 2
          ELSE ((("t0"."last_0" + 1) - "t0"."first_0") / nullIf("t0"."events_0", 0)) * 20
        END
      END
    END AS "tolerance_0",
    CASE
      WHEN ("t0"."in_windows_0" >= 10)
      AND (
        ("t0"."last_0" - "t0"."first_in_window_0") >= (
          (
            (
              CASE
                WHEN "t0"."on_last_day_0" < ((("t0"."events_0" * 6) / nullIf(("t0"."last_0" + 1) - "t0"."first_0", 0)) + 12)
                THEN 0.8
                ELSE 1.5
              END * CASE WHEN "t0"."squares_0" > 0 THEN "t0"."cubes_0" / nullIf("t0"."squares_0", 0) ELSE 0.0 END
            ) / 3600
          ) * 2
        )
      ) THEN (
        CASE
          WHEN "t0"."on_last_day_0" < ((("t0"."events_0" * 6) / nullIf(("t0"."last_0" + 1) - "t0"."first_0", 0)) + 12)
          THEN 0.8
          ELSE 1.5
        END * CASE WHEN "t0"."squares_0" > 0 THEN "t0"."cubes_0" / nullIf("t0"."squares_0", 0) ELSE 0.0 END
      ) / 3600
    END AS "reach_0"
  FROM "sq_activity" AS "t0"
  WHERE
    isNull("t0"."bin")
), "sq_marked_moments" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket" AS "bucket",
    "t0"."arm" AS "arm",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    CAST(CASE
      WHEN "t0"."topic" IN (0, 1)
      AND (
        ("t0"."latest" / 3600) > (
          ("t0"."last_0" + 1 + CASE WHEN "t0"."tolerance_0" < 24.0 THEN 24.0 ELSE "t0"."tolerance_0" END) - CASE
            WHEN "t0"."reach_0" >= 0 THEN CASE WHEN "t0"."reach_0" > 168.0 THEN 168.0 ELSE "t0"."reach_0" END
            ELSE 168.0
          END
        )
      ) THEN 1
      ELSE 0
    END AS Nullable(Float64)) AS "events_end_early"
  FROM "sq_silences" AS "t0"
), "sq_numbered" AS (
  /* From here to the grid, buckets and arms without units get empty rows. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket" AS "bucket",
    "t0"."arm" AS "arm",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."events_end_early" AS "events_end_early",
    CAST(CASE "t0"."arm" WHEN 'control' THEN 0 WHEN 'green' THEN 1 ELSE 2 END AS Nullable(Int64)) AS "arm_number",
    DENSE_RANK() OVER (PARTITION BY "t0"."topic" ORDER BY "t0"."bucket" ASC RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW) - 1 AS "bucket_number"
  FROM "sq_marked_moments" AS "t0"
), "sq_extents" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket" AS "bucket",
    "t0"."arm" AS "arm",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."events_end_early" AS "events_end_early",
    "t0"."arm_number" AS "arm_number",
    "t0"."bucket_number" AS "bucket_number",
    1 AS "comparisons",
    CASE
      WHEN (
        (
          ROW_NUMBER() OVER (
            PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value"
            ORDER BY "t0"."bucket_number" ASC, "t0"."arm_number" ASC
          ) - 1
        ) = 0
      )
      AND ("t0"."topic" < 2) THEN ((MAX("t0"."bucket_number") OVER (PARTITION BY "t0"."topic") - "t0"."bucket_number") + 1) * (1 + 1)
      ELSE 0
    END AS "fillers"
  FROM "sq_numbered" AS "t0"
), "sq_repeated" AS (
  SELECT
    "t0".*,
    arrayJoin(range(toInt64(assumeNotNull("t0"."fillers") + 1))) AS "filler"
  FROM "sq_extents" AS "t0"
), "sq_filled" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."comparisons" AS "comparisons",
    CASE
      WHEN "t0"."filler" = 0 THEN "t0"."bucket_number"
      ELSE "t0"."bucket_number" + CAST(FLOOR(("t0"."filler" - 1) / ("t0"."comparisons" + 1)) AS Nullable(Int64))
    END AS "bucket_number",
    CASE
      WHEN "t0"."filler" = 0 THEN "t0"."arm_number"
      ELSE ("t0"."filler" - 1) - (CAST(FLOOR(("t0"."filler" - 1) / ("t0"."comparisons" + 1)) AS Nullable(Int64)) * ("t0"."comparisons" + 1))
    END AS "arm_number",
    MAX(CASE WHEN "t0"."filler" = 0 THEN "t0"."arm" END) AS "arm",
    MAX(CASE WHEN "t0"."filler" = 0 THEN "t0"."bucket" END) AS "bucket",
    COALESCE(MAX(CASE WHEN "t0"."filler" = 0 THEN "t0"."n" END), 0) AS "n",
    COALESCE(MAX(CASE WHEN "t0"."filler" = 0 THEN "t0"."mean" END), 0) AS "mean",
    COALESCE(MAX(CASE WHEN "t0"."filler" = 0 THEN "t0"."variance" END), 0) AS "variance",
    COALESCE(MAX(CASE WHEN "t0"."filler" = 0 THEN "t0"."events_end_early" END), 0) AS "events_end_early"
  FROM "sq_repeated" AS "t0"
  GROUP BY
    "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."comparisons",
    CASE
      WHEN "t0"."filler" = 0 THEN "t0"."bucket_number"
      ELSE "t0"."bucket_number" + CAST(FLOOR(("t0"."filler" - 1) / ("t0"."comparisons" + 1)) AS Nullable(Int64))
    END,
    CASE
      WHEN "t0"."filler" = 0 THEN "t0"."arm_number"
      ELSE ("t0"."filler" - 1) - (CAST(FLOOR(("t0"."filler" - 1) / ("t0"."comparisons" + 1)) AS Nullable(Int64)) * ("t0"."comparisons" + 1))
    END
), "sq_named" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    CAST("t0"."comparisons" AS Nullable(Float64)) AS "comparisons",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    CASE "t0"."arm_number" WHEN 0 THEN 'control' WHEN 1 THEN 'green' END AS "arm",
    MAX("t0"."bucket") OVER (PARTITION BY "t0"."topic", "t0"."bucket_number") AS "bucket",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."events_end_early" AS "events_end_early",
    'control' AS "control"
  FROM "sq_filled" AS "t0"
), "sq_grid" AS (
  SELECT
    *
  FROM "sq_named" AS "t0"
  WHERE
    "t0"."topic" < 2
), "sq_running_counts" AS (
  /* Moments so far, as deviations from the first mean so that nothing large is squared. */
  /* A metric that has values of both signs is never early. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."comparisons" AS "comparisons",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."control" AS "control",
    SUM("t0"."n") OVER (
      PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number"
      ORDER BY "t0"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "total_n",
    SUM(
      CASE
        WHEN ("t0"."n" > 0)
        AND (
          ((("t0"."n" - 1) * "t0"."mean" * "t0"."mean") < ("t0"."variance" * 0.999999))
          OR ("t0"."mean" > 0)
        ) THEN 1.0
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number"
      ORDER BY "t0"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "positives",
    SUM(
      CASE
        WHEN ("t0"."n" > 0)
        AND (
          ((("t0"."n" - 1) * "t0"."mean" * "t0"."mean") < ("t0"."variance" * 0.999999))
          OR ("t0"."mean" < 0)
        ) THEN 1.0
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number"
      ORDER BY "t0"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "negatives",
    SUM("t0"."events_end_early") OVER (
      PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number"
      ORDER BY "t0"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "cuts"
  FROM "sq_grid" AS "t0"
), "sq_origins" AS (
  /* The sample-ratio check. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."comparisons" AS "comparisons",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."n" AS "n",
    "t0"."mean" AS "mean",
    "t0"."variance" AS "variance",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    MAX(CASE WHEN ("t0"."n" > 0) AND ("t0"."n" = "t0"."total_n") THEN "t0"."mean" END) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number") AS "origin_mean",
    COALESCE(
      SUM("t0"."total_n") OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number"),
      0
    ) AS "split_total",
    CAST(CASE "t0"."arm" WHEN 'control' THEN 0.5 WHEN 'green' THEN 0.5 END AS Nullable(Float64)) AS "planned_share"
  FROM "sq_running_counts" AS "t0"
), "sq_running_sums" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."comparisons" AS "comparisons",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."n" AS "n",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."origin_mean" AS "origin_mean",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."split_total" AS "split_total",
    SUM("t0"."n" * ("t0"."mean" - CASE WHEN "t0"."total_n" > 0 THEN "t0"."origin_mean" ELSE 0.0 END)) OVER (
      PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number"
      ORDER BY "t0"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "sum_mean",
    SUM(
      "t0"."n" * ("t0"."variance" + (("t0"."mean" - CASE WHEN "t0"."total_n" > 0 THEN "t0"."origin_mean" ELSE 0.0 END) * ("t0"."mean" - CASE WHEN "t0"."total_n" > 0 THEN "t0"."origin_mean" ELSE 0.0 END)))
    ) OVER (
      PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number"
      ORDER BY "t0"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "sum_variance",
    MAX(
      ((("t0"."total_n" / nullIf("t0"."split_total", 0)) - "t0"."planned_share") * (("t0"."total_n" / nullIf("t0"."split_total", 0)) - "t0"."planned_share")) / ("t0"."planned_share" * (1 - "t0"."planned_share"))
    ) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number") AS "split_distance"
  FROM "sq_origins" AS "t0"
), "sq_running_moments" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."comparisons" AS "comparisons",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."n" AS "n",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."split_total" AS "split_total",
    "t0"."split_distance" AS "split_distance",
    CASE WHEN "t0"."total_n" > 0 THEN "t0"."origin_mean" ELSE 0.0 END + ("t0"."sum_mean" / nullIf("t0"."total_n", 0)) AS "raw_mean",
    ("t0"."sum_variance" / nullIf("t0"."total_n", 0)) - (("t0"."sum_mean" / nullIf("t0"."total_n", 0)) * ("t0"."sum_mean" / nullIf("t0"."total_n", 0))) AS "raw_variance",
    "t0"."sum_variance" / nullIf("t0"."total_n", 0) AS "raw_gross_variance"
  FROM "sq_running_sums" AS "t0"
), "sq_cumulative" AS (
  /* Rounding error is not variance. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."comparisons" AS "comparisons",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."n" AS "n",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."split_total" AS "split_total",
    "t0"."split_distance" AS "split_distance",
    CASE
      WHEN ("t0"."raw_mean" * "t0"."raw_mean") <= ("t0"."raw_gross_variance" * 1e-26) THEN 0.0
      ELSE "t0"."raw_mean"
    END AS "cumulative_mean",
    CASE
      WHEN "t0"."raw_variance" <= (("t0"."raw_gross_variance" * 1e-13) + ("t0"."raw_mean" * "t0"."raw_mean" * 4e-30))
      THEN 0.0
      ELSE "t0"."raw_variance"
    END AS "cumulative_variance"
  FROM "sq_running_moments" AS "t0"
), "sq_pairs" AS (
  /* Each arm beside control. The next step drops control's own rows. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."n" AS "n",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    MAX(CASE WHEN "t0"."arm_number" = 0 THEN "t0"."positives" END) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number") AS "positives_control",
    MAX(CASE WHEN "t0"."arm_number" = 0 THEN "t0"."negatives" END) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number") AS "negatives_control",
    MAX(CASE WHEN "t0"."arm_number" = 0 THEN "t0"."cuts" END) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number") AS "cut_control",
    MAX(CASE WHEN "t0"."arm_number" = 0 THEN "t0"."total_n" END) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number") AS "n_control",
    MAX(CASE WHEN "t0"."arm_number" = 0 THEN "t0"."cumulative_mean" END) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number") AS "mean_control",
    MAX(CASE WHEN "t0"."arm_number" = 0 THEN "t0"."cumulative_variance" END) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number") AS "variance_control",
    MAX(CASE WHEN "t0"."arm_number" = 0 THEN "t0"."n" END) OVER (PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."bucket_number") AS "new_control",
    CASE WHEN "t0"."comparisons" < 1.0 THEN 1.0 ELSE "t0"."comparisons" END AS "correction",
    CASE
      WHEN (
        SQRT(("t0"."split_total" * 0.001) + 1) * EXP(
          CASE
            WHEN ((-("t0"."split_total") * "t0"."split_total" * 0.001 * "t0"."split_distance") / ((("t0"."split_total" * 0.001) + 1) * 2)) < -700.0
            THEN -700.0
            ELSE (-("t0"."split_total") * "t0"."split_total" * 0.001 * "t0"."split_distance") / ((("t0"."split_total" * 0.001) + 1) * 2)
          END
        ) * 2
      ) > 1.0 THEN 1.0
      ELSE SQRT(("t0"."split_total" * 0.001) + 1) * EXP(
        CASE
          WHEN ((-("t0"."split_total") * "t0"."split_total" * 0.001 * "t0"."split_distance") / ((("t0"."split_total" * 0.001) + 1) * 2)) < -700.0
          THEN -700.0
          ELSE (-("t0"."split_total") * "t0"."split_total" * 0.001 * "t0"."split_distance") / ((("t0"."split_total" * 0.001) + 1) * 2)
        END
      ) * 2
    END AS "srm_p_value"
  FROM "sq_cumulative" AS "t0"
), "sq_effects" AS (
  /* Whether the split has changed: each bucket's share against that of the earlier ones. */
  SELECT
    "t1"."topic" AS "topic",
    "t1"."segment" AS "segment",
    "t1"."segment_value" AS "segment_value",
    "t1"."bucket_number" AS "bucket_number",
    "t1"."arm_number" AS "arm_number",
    "t1"."arm" AS "arm",
    "t1"."bucket" AS "bucket",
    "t1"."control" AS "control",
    "t1"."total_n" AS "total_n",
    "t1"."cumulative_mean" AS "cumulative_mean",
    "t1"."cumulative_variance" AS "cumulative_variance",
    "t1"."positives" AS "positives",
    "t1"."negatives" AS "negatives",
    "t1"."cuts" AS "cuts",
    "t1"."positives_control" AS "positives_control",
    "t1"."negatives_control" AS "negatives_control",
    "t1"."cut_control" AS "cut_control",
    "t1"."n_control" AS "n_control",
    "t1"."mean_control" AS "mean_control",
    "t1"."variance_control" AS "variance_control",
    "t1"."correction" AS "correction",
    "t1"."srm_p_value" AS "srm_p_value",
    CASE WHEN ("t1"."n_control" >= 30) AND ("t1"."total_n" >= 30) THEN "t1"."n_control" END AS "n0",
    CASE WHEN ("t1"."n_control" >= 30) AND ("t1"."total_n" >= 30) THEN "t1"."total_n" END AS "n1",
    CASE WHEN ("t1"."n_control" >= 30) AND ("t1"."total_n" >= 30) THEN "t1"."n_control" + "t1"."total_n" END AS "n_both",
    "t1"."cumulative_mean" - "t1"."mean_control" AS "effect",
    SUM(
      CASE
        WHEN ("t1"."new_control" >= 0)
        AND ("t1"."n" >= 0)
        AND ((("t1"."n_control" + "t1"."total_n") - ("t1"."new_control" + "t1"."n")) > 0) THEN (("t1"."new_control" + "t1"."n") * (("t1"."n_control" + "t1"."total_n") - ("t1"."new_control" + "t1"."n"))) / nullIf("t1"."n_control" + "t1"."total_n", 0)
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "t1"."topic", "t1"."segment", "t1"."segment_value", "t1"."arm_number"
      ORDER BY "t1"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "share_weights",
    SUM(
      CASE
        WHEN (
          CASE
            WHEN ("t1"."new_control" >= 0)
            AND ("t1"."n" >= 0)
            AND ((("t1"."n_control" + "t1"."total_n") - ("t1"."new_control" + "t1"."n")) > 0) THEN (("t1"."new_control" + "t1"."n") * (("t1"."n_control" + "t1"."total_n") - ("t1"."new_control" + "t1"."n"))) / nullIf("t1"."n_control" + "t1"."total_n", 0)
            ELSE 0.0
          END > 0
        )
        AND (("t1"."n_control" * "t1"."total_n") > 0) THEN CASE
          WHEN ("t1"."new_control" >= 0)
          AND ("t1"."n" >= 0)
          AND ((("t1"."n_control" + "t1"."total_n") - ("t1"."new_control" + "t1"."n")) > 0) THEN (("t1"."new_control" + "t1"."n") * (("t1"."n_control" + "t1"."total_n") - ("t1"."new_control" + "t1"."n"))) / nullIf("t1"."n_control" + "t1"."total_n", 0)
          ELSE 0.0
        END * (("t1"."n" / nullIf("t1"."new_control" + "t1"."n", 0)) - (("t1"."total_n" - "t1"."n") / nullIf(("t1"."n_control" + "t1"."total_n") - ("t1"."new_control" + "t1"."n"), 0))) * (("t1"."n_control" + "t1"."total_n") / nullIf(SQRT("t1"."n_control" * "t1"."total_n"), 0))
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "t1"."topic", "t1"."segment", "t1"."segment_value", "t1"."arm_number"
      ORDER BY "t1"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "share_terms"
  FROM (
    SELECT
      *
    FROM "sq_pairs" AS "t0"
    WHERE
      "t0"."arm_number" > 0
  ) AS "t1"
), "sq_variances" AS (
  /* The bounds are effect +/- sqrt(effect_variance) * beta. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."positives_control" AS "positives_control",
    "t0"."negatives_control" AS "negatives_control",
    "t0"."cut_control" AS "cut_control",
    "t0"."n_control" AS "n_control",
    "t0"."mean_control" AS "mean_control",
    "t0"."variance_control" AS "variance_control",
    "t0"."correction" AS "correction",
    "t0"."srm_p_value" AS "srm_p_value",
    "t0"."n_both" AS "n_both",
    "t0"."effect" AS "effect",
    ("t0"."n0" + "t0"."n1") * CASE
      WHEN (("t0"."variance_control" / ("t0"."n0" - 1)) + ("t0"."cumulative_variance" / ("t0"."n1" - 1))) < (((("t0"."variance_control" / "t0"."n1") + ("t0"."cumulative_variance" / "t0"."n0")) * ("t0"."n0" + "t0"."n1")) / (("t0"."n0" + "t0"."n1") - 2))
      THEN ((("t0"."variance_control" / "t0"."n1") + ("t0"."cumulative_variance" / "t0"."n0")) * ("t0"."n0" + "t0"."n1")) / (("t0"."n0" + "t0"."n1") - 2)
      ELSE ("t0"."variance_control" / ("t0"."n0" - 1)) + ("t0"."cumulative_variance" / ("t0"."n1" - 1))
    END AS "effect_variance",
    SQRT(
      (((("t0"."n_both" * 0.001) + 1) * 2) / ("t0"."n_both" * "t0"."n_both" * 0.001)) * LN(SQRT((
        "t0"."n_both" * 0.001
      ) + 1) / (0.05 / "t0"."correction"))
    ) AS "beta",
    "t0"."variance_control" / ("t0"."n0" - 1) AS "w0",
    "t0"."cumulative_variance" / ("t0"."n1" - 1) AS "w1",
    (("t0"."variance_control" / ("t0"."n0" - 1)) * "t0"."n0") / "t0"."n1" AS "x0",
    (("t0"."cumulative_variance" / ("t0"."n1" - 1)) * "t0"."n1") / "t0"."n0" AS "x1",
    SUM(
      CASE
        WHEN (
          (
            SQRT(("t0"."share_weights" * 0.001) + 1) * EXP(
              CASE
                WHEN ((-("t0"."share_weights") * "t0"."share_weights" * 0.001 * (("t0"."share_terms" / nullIf("t0"."share_weights", 0)) * ("t0"."share_terms" / nullIf("t0"."share_weights", 0)))) / ((("t0"."share_weights" * 0.001) + 1) * 2)) < -700.0
                THEN -700.0
                ELSE (-("t0"."share_weights") * "t0"."share_weights" * 0.001 * (("t0"."share_terms" / nullIf("t0"."share_weights", 0)) * ("t0"."share_terms" / nullIf("t0"."share_weights", 0)))) / ((("t0"."share_weights" * 0.001) + 1) * 2)
              END
            )
          ) <= 0.001
        )
        AND (ABS("t0"."share_terms" / nullIf("t0"."share_weights", 0)) > 0.01) THEN 1.0
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number"
      ORDER BY "t0"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "share_alarms"
  FROM "sq_effects" AS "t0"
), "sq_effect_bounds" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."positives_control" AS "positives_control",
    "t0"."negatives_control" AS "negatives_control",
    "t0"."cut_control" AS "cut_control",
    "t0"."n_control" AS "n_control",
    "t0"."mean_control" AS "mean_control",
    "t0"."variance_control" AS "variance_control",
    "t0"."correction" AS "correction",
    "t0"."srm_p_value" AS "srm_p_value",
    "t0"."effect" AS "effect",
    "t0"."w0" AS "w0",
    "t0"."w1" AS "w1",
    "t0"."x0" AS "x0",
    "t0"."x1" AS "x1",
    "t0"."share_alarms" AS "share_alarms",
    SQRT(CASE WHEN "t0"."effect_variance" > 0 THEN "t0"."effect_variance" END) * "t0"."beta" AS "radius",
    SQRT(("t0"."n_both" * 0.001) + 1) * EXP(
      CASE
        WHEN ((-("t0"."n_both") * "t0"."n_both" * 0.001 * (("t0"."effect" * "t0"."effect") / CASE WHEN "t0"."effect_variance" > 0 THEN "t0"."effect_variance" END)) / ((("t0"."n_both" * 0.001) + 1) * 2)) < -700.0
        THEN -700.0
        ELSE (-("t0"."n_both") * "t0"."n_both" * 0.001 * (("t0"."effect" * "t0"."effect") / CASE WHEN "t0"."effect_variance" > 0 THEN "t0"."effect_variance" END)) / ((("t0"."n_both" * 0.001) + 1) * 2)
      END
    ) AS "crossing_level",
    ("t0"."variance_control" > 0) AND ("t0"."cumulative_variance" > 0) AS "both_vary",
    "t0"."n_both" * "t0"."beta" * "t0"."beta" AS "critical",
    CASE
      WHEN (("t0"."w0" / nullIf("t0"."mean_control" * "t0"."mean_control", 0)) + ("t0"."w1" / nullIf("t0"."cumulative_mean" * "t0"."cumulative_mean", 0))) < (("t0"."x0" / nullIf("t0"."mean_control" * "t0"."mean_control", 0)) + ("t0"."x1" / nullIf("t0"."cumulative_mean" * "t0"."cumulative_mean", 0)))
      THEN ("t0"."x0" / nullIf("t0"."mean_control" * "t0"."mean_control", 0)) + ("t0"."x1" / nullIf("t0"."cumulative_mean" * "t0"."cumulative_mean", 0))
      ELSE ("t0"."w0" / nullIf("t0"."mean_control" * "t0"."mean_control", 0)) + ("t0"."w1" / nullIf("t0"."cumulative_mean" * "t0"."cumulative_mean", 0))
    END AS "log_error"
  FROM "sq_variances" AS "t0"
), "sq_lift_critical" AS (
  /* Benjamini-Hochberg across segments. */
  /* Whether a segment value's log ratio differs from the weighted mean of the others'. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."positives_control" AS "positives_control",
    "t0"."negatives_control" AS "negatives_control",
    "t0"."cut_control" AS "cut_control",
    "t0"."n_control" AS "n_control",
    "t0"."mean_control" AS "mean_control",
    "t0"."variance_control" AS "variance_control",
    "t0"."correction" AS "correction",
    "t0"."srm_p_value" AS "srm_p_value",
    "t0"."effect" AS "effect",
    "t0"."w0" AS "w0",
    "t0"."w1" AS "w1",
    "t0"."x0" AS "x0",
    "t0"."x1" AS "x1",
    "t0"."radius" AS "radius",
    "t0"."crossing_level" AS "crossing_level",
    "t0"."critical" AS "critical",
    "t0"."share_alarms" AS "share_alarms",
    CASE
      WHEN "t0"."both_vary" THEN CASE
        WHEN (
          (("t0"."effect" * "t0"."effect") > ("t0"."radius" * "t0"."radius"))
          AND (
            ("t0"."effect" * "t0"."effect") <= (
              "t0"."critical" * CASE
                WHEN ("t0"."w0" + "t0"."w1") < ("t0"."x0" + "t0"."x1") THEN "t0"."x0" + "t0"."x1"
                ELSE "t0"."w0" + "t0"."w1"
              END
            )
          )
        )
        OR (
          (("t0"."effect" * "t0"."effect") <= ("t0"."radius" * "t0"."radius"))
          AND (
            ("t0"."effect" * "t0"."effect") > (
              "t0"."critical" * CASE
                WHEN ("t0"."w0" + "t0"."w1") < ("t0"."x0" + "t0"."x1") THEN "t0"."x0" + "t0"."x1"
                ELSE "t0"."w0" + "t0"."w1"
              END
            )
          )
        ) THEN ("t0"."radius" * "t0"."radius") / nullIf(
          CASE
            WHEN ("t0"."w0" + "t0"."w1") < ("t0"."x0" + "t0"."x1") THEN "t0"."x0" + "t0"."x1"
            ELSE "t0"."w0" + "t0"."w1"
          END,
          0
        )
        ELSE "t0"."critical"
      END
    END AS "lift_c",
    CASE WHEN "t0"."segment" > 0 THEN "t0"."crossing_level" END AS "segment_p",
    LN(
      CASE
        WHEN CASE
          WHEN "t0"."both_vary"
          AND (("t0"."mean_control" * "t0"."cumulative_mean") > 0)
          AND (("t0"."critical" * "t0"."log_error") < 1) THEN "t0"."log_error"
        END > 0 THEN "t0"."cumulative_mean" / nullIf("t0"."mean_control", 0)
      END
    ) AS "differs_log",
    1.0 / nullIf(
      CASE
        WHEN "t0"."both_vary"
        AND (("t0"."mean_control" * "t0"."cumulative_mean") > 0)
        AND (("t0"."critical" * "t0"."log_error") < 1) THEN "t0"."log_error"
      END,
      0
    ) AS "differs_precision",
    CASE
      WHEN CASE
        WHEN "t0"."both_vary"
        AND (("t0"."mean_control" * "t0"."cumulative_mean") > 0)
        AND (("t0"."critical" * "t0"."log_error") < 1) THEN "t0"."log_error"
      END > 0 THEN "t0"."n_control" + "t0"."total_n"
    END AS "differs_n"
  FROM "sq_effect_bounds" AS "t0"
), "sq_lift_quadratics" AS (
  /* Fieller's bounds on the lift: a quadratic for each of three variances. */
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."positives_control" AS "positives_control",
    "t0"."negatives_control" AS "negatives_control",
    "t0"."cut_control" AS "cut_control",
    "t0"."n_control" AS "n_control",
    "t0"."mean_control" AS "mean_control",
    "t0"."variance_control" AS "variance_control",
    "t0"."correction" AS "correction",
    "t0"."srm_p_value" AS "srm_p_value",
    "t0"."effect" AS "effect",
    "t0"."w0" AS "w0",
    "t0"."w1" AS "w1",
    "t0"."x0" AS "x0",
    "t0"."x1" AS "x1",
    "t0"."radius" AS "radius",
    "t0"."crossing_level" AS "crossing_level",
    "t0"."critical" AS "critical",
    "t0"."share_alarms" AS "share_alarms",
    "t0"."segment_p" AS "segment_p",
    "t0"."differs_log" AS "differs_log",
    "t0"."differs_precision" AS "differs_precision",
    "t0"."differs_n" AS "differs_n",
    CASE
      WHEN ("t0"."mean_control" * "t0"."mean_control") > ("t0"."lift_c" * "t0"."w0") THEN ("t0"."mean_control" * "t0"."mean_control") - ("t0"."lift_c" * "t0"."w0")
    END AS "own_a",
    ("t0"."effect" * "t0"."mean_control") + ("t0"."lift_c" * ("t0"."w0" + 0.0)) AS "own_b",
    ("t0"."effect" * "t0"."effect") - ("t0"."lift_c" * ("t0"."w1" + 0.0 + "t0"."w0")) AS "own_k",
    SQRT(
      CASE
        WHEN ("t0"."lift_c" * (("t0"."mean_control" * "t0"."mean_control" * "t0"."w1") + ("t0"."mean_control" * "t0"."cumulative_mean" * 0.0) + ("t0"."cumulative_mean" * "t0"."cumulative_mean" * "t0"."w0") + ("t0"."lift_c" * (0.0 - ("t0"."w1" * "t0"."w0"))))) < 0.0
        THEN 0.0
        ELSE "t0"."lift_c" * (("t0"."mean_control" * "t0"."mean_control" * "t0"."w1") + ("t0"."mean_control" * "t0"."cumulative_mean" * 0.0) + ("t0"."cumulative_mean" * "t0"."cumulative_mean" * "t0"."w0") + ("t0"."lift_c" * (0.0 - ("t0"."w1" * "t0"."w0"))))
      END
    ) AS "own_root",
    CASE
      WHEN ("t0"."mean_control" * "t0"."mean_control") > ("t0"."lift_c" * "t0"."x0") THEN ("t0"."mean_control" * "t0"."mean_control") - ("t0"."lift_c" * "t0"."x0")
    END AS "values_a",
    ("t0"."effect" * "t0"."mean_control") + ("t0"."lift_c" * ("t0"."x0" + 0.0)) AS "values_b",
    ("t0"."effect" * "t0"."effect") - ("t0"."lift_c" * ("t0"."x1" + 0.0 + "t0"."x0")) AS "values_k",
    SQRT(
      CASE
        WHEN ("t0"."lift_c" * (("t0"."mean_control" * "t0"."mean_control" * "t0"."x1") + ("t0"."mean_control" * "t0"."cumulative_mean" * 0.0) + ("t0"."cumulative_mean" * "t0"."cumulative_mean" * "t0"."x0") + ("t0"."lift_c" * (0.0 - ("t0"."x1" * "t0"."x0"))))) < 0.0
        THEN 0.0
        ELSE "t0"."lift_c" * (("t0"."mean_control" * "t0"."mean_control" * "t0"."x1") + ("t0"."mean_control" * "t0"."cumulative_mean" * 0.0) + ("t0"."cumulative_mean" * "t0"."cumulative_mean" * "t0"."x0") + ("t0"."lift_c" * (0.0 - ("t0"."x1" * "t0"."x0"))))
      END
    ) AS "values_root",
    CASE
      WHEN ("t0"."mean_control" * "t0"."mean_control") > ("t0"."lift_c" * 0.0) THEN ("t0"."mean_control" * "t0"."mean_control") - ("t0"."lift_c" * 0.0)
    END AS "buyers_a",
    ("t0"."effect" * "t0"."mean_control") + ("t0"."lift_c" * ((("t0"."x0" + "t0"."x1") / 2) + 0.0)) AS "buyers_b",
    ("t0"."effect" * "t0"."effect") - ("t0"."lift_c" * ("t0"."x0" + "t0"."x1" + 0.0 + 0.0)) AS "buyers_k",
    SQRT(
      CASE
        WHEN ("t0"."lift_c" * (("t0"."mean_control" * "t0"."mean_control" * 0.0) + ("t0"."mean_control" * "t0"."cumulative_mean" * ("t0"."x0" + "t0"."x1")) + ("t0"."cumulative_mean" * "t0"."cumulative_mean" * 0.0) + ("t0"."lift_c" * (((("t0"."x0" + "t0"."x1") * ("t0"."x0" + "t0"."x1")) / 4) - 0.0)))) < 0.0
        THEN 0.0
        ELSE "t0"."lift_c" * (("t0"."mean_control" * "t0"."mean_control" * 0.0) + ("t0"."mean_control" * "t0"."cumulative_mean" * ("t0"."x0" + "t0"."x1")) + ("t0"."cumulative_mean" * "t0"."cumulative_mean" * 0.0) + ("t0"."lift_c" * (((("t0"."x0" + "t0"."x1") * ("t0"."x0" + "t0"."x1")) / 4) - 0.0)))
      END
    ) AS "buyers_root",
    ("t0"."segment_p" * COUNT("t0"."segment_p") OVER (PARTITION BY "t0"."topic", "t0"."bucket_number")) / nullIf(
      COUNT("t0"."segment_p") OVER (
        PARTITION BY "t0"."topic", "t0"."bucket_number"
        ORDER BY "t0"."segment_p" ASC
        RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ),
      0
    ) AS "scaled_p",
    SUM("t0"."differs_log" * "t0"."differs_precision") OVER (PARTITION BY "t0"."topic", "t0"."bucket_number", "t0"."segment", "t0"."arm_number") - ("t0"."differs_log" * "t0"."differs_precision") AS "differs_logs",
    SUM("t0"."differs_precision") OVER (PARTITION BY "t0"."topic", "t0"."bucket_number", "t0"."segment", "t0"."arm_number") - "t0"."differs_precision" AS "differs_precisions",
    SUM("t0"."differs_n") OVER (PARTITION BY "t0"."topic", "t0"."bucket_number", "t0"."segment", "t0"."arm_number") - "t0"."differs_n" AS "differs_units"
  FROM "sq_lift_critical" AS "t0"
), "sq_lift_roots" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."positives_control" AS "positives_control",
    "t0"."negatives_control" AS "negatives_control",
    "t0"."cut_control" AS "cut_control",
    "t0"."n_control" AS "n_control",
    "t0"."mean_control" AS "mean_control",
    "t0"."variance_control" AS "variance_control",
    "t0"."correction" AS "correction",
    "t0"."srm_p_value" AS "srm_p_value",
    "t0"."effect" AS "effect",
    "t0"."w0" AS "w0",
    "t0"."w1" AS "w1",
    "t0"."x0" AS "x0",
    "t0"."x1" AS "x1",
    "t0"."radius" AS "radius",
    "t0"."crossing_level" AS "crossing_level",
    "t0"."critical" AS "critical",
    "t0"."share_alarms" AS "share_alarms",
    "t0"."segment_p" AS "segment_p",
    CASE
      WHEN "t0"."own_a" > 0 THEN "t0"."own_b" + CASE WHEN "t0"."own_b" < 0 THEN -(
        "t0"."own_root"
      ) ELSE "t0"."own_root" END
    END / "t0"."own_a" AS "own_far",
    "t0"."own_k" / nullIf(
      CASE
        WHEN "t0"."own_a" > 0 THEN "t0"."own_b" + CASE WHEN "t0"."own_b" < 0 THEN -(
          "t0"."own_root"
        ) ELSE "t0"."own_root" END
      END,
      0
    ) AS "own_near",
    CASE
      WHEN "t0"."values_a" > 0 THEN "t0"."values_b" + CASE WHEN "t0"."values_b" < 0 THEN -(
        "t0"."values_root"
      ) ELSE "t0"."values_root" END
    END / "t0"."values_a" AS "values_far",
    "t0"."values_k" / nullIf(
      CASE
        WHEN "t0"."values_a" > 0 THEN "t0"."values_b" + CASE WHEN "t0"."values_b" < 0 THEN -(
          "t0"."values_root"
        ) ELSE "t0"."values_root" END
      END,
      0
    ) AS "values_near",
    CASE
      WHEN "t0"."buyers_a" > 0 THEN "t0"."buyers_b" + CASE WHEN "t0"."buyers_b" < 0 THEN -(
        "t0"."buyers_root"
      ) ELSE "t0"."buyers_root" END
    END / "t0"."buyers_a" AS "buyers_far",
    "t0"."buyers_k" / nullIf(
      CASE
        WHEN "t0"."buyers_a" > 0 THEN "t0"."buyers_b" + CASE WHEN "t0"."buyers_b" < 0 THEN -(
          "t0"."buyers_root"
        ) ELSE "t0"."buyers_root" END
      END,
      0
    ) AS "buyers_near",
    MIN("t0"."scaled_p") OVER (
      PARTITION BY "t0"."topic", "t0"."bucket_number"
      ORDER BY "t0"."segment_p" DESC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "segment_q",
    CASE
      WHEN "t0"."segment" > 0 THEN SQRT(
        (
          CASE
            WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
          END * 0.001
        ) + 1
      ) * EXP(
        CASE
          WHEN (
            (
              -(
                CASE
                  WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
                END
              ) * CASE
                WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
              END * 0.001 * (
                (
                  (
                    (
                      "t0"."differs_log" - (
                        "t0"."differs_logs" / CASE
                          WHEN ("t0"."differs_units" > 0) AND ("t0"."differs_precisions" > 0)
                          THEN "t0"."differs_precisions"
                        END
                      )
                    ) * (
                      "t0"."differs_log" - (
                        "t0"."differs_logs" / CASE
                          WHEN ("t0"."differs_units" > 0) AND ("t0"."differs_precisions" > 0)
                          THEN "t0"."differs_precisions"
                        END
                      )
                    )
                  ) / (
                    (1 / "t0"."differs_precision") + (
                      1 / CASE
                        WHEN ("t0"."differs_units" > 0) AND ("t0"."differs_precisions" > 0)
                        THEN "t0"."differs_precisions"
                      END
                    )
                  )
                ) / CASE
                  WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
                END
              )
            ) / (
              (
                (
                  CASE
                    WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
                  END * 0.001
                ) + 1
              ) * 2
            )
          ) < -700.0 THEN -700.0
          ELSE (
            -(
              CASE
                WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
              END
            ) * CASE
              WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
            END * 0.001 * (
              (
                (
                  (
                    "t0"."differs_log" - (
                      "t0"."differs_logs" / CASE
                        WHEN ("t0"."differs_units" > 0) AND ("t0"."differs_precisions" > 0)
                        THEN "t0"."differs_precisions"
                      END
                    )
                  ) * (
                    "t0"."differs_log" - (
                      "t0"."differs_logs" / CASE
                        WHEN ("t0"."differs_units" > 0) AND ("t0"."differs_precisions" > 0)
                        THEN "t0"."differs_precisions"
                      END
                    )
                  )
                ) / (
                  (1 / "t0"."differs_precision") + (
                    1 / CASE
                      WHEN ("t0"."differs_units" > 0) AND ("t0"."differs_precisions" > 0)
                      THEN "t0"."differs_precisions"
                    END
                  )
                )
              ) / CASE
                WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
              END
            )
          ) / (
            (
              (
                CASE
                  WHEN "t0"."differs_units" > 0 THEN ("t0"."differs_n" * "t0"."differs_units") / ("t0"."differs_n" + "t0"."differs_units")
                END * 0.001
              ) + 1
            ) * 2
          )
        END
      )
    END AS "differs_segment_p"
  FROM "sq_lift_quadratics" AS "t0"
), "sq_lift_ends" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."positives_control" AS "positives_control",
    "t0"."negatives_control" AS "negatives_control",
    "t0"."cut_control" AS "cut_control",
    "t0"."n_control" AS "n_control",
    "t0"."mean_control" AS "mean_control",
    "t0"."variance_control" AS "variance_control",
    "t0"."correction" AS "correction",
    "t0"."srm_p_value" AS "srm_p_value",
    "t0"."effect" AS "effect",
    "t0"."w0" AS "w0",
    "t0"."w1" AS "w1",
    "t0"."x0" AS "x0",
    "t0"."x1" AS "x1",
    "t0"."radius" AS "radius",
    "t0"."crossing_level" AS "crossing_level",
    "t0"."critical" AS "critical",
    "t0"."own_far" AS "own_far",
    "t0"."values_far" AS "values_far",
    "t0"."share_alarms" AS "share_alarms",
    "t0"."segment_p" AS "segment_p",
    "t0"."segment_q" AS "segment_q",
    "t0"."differs_segment_p" AS "differs_segment_p",
    LEAST(
      "t0"."own_far", "t0"."own_near", "t0"."values_far", "t0"."values_near",
      CASE WHEN ("t0"."mean_control" * "t0"."cumulative_mean") > 0 THEN "t0"."buyers_far" ELSE "t0"."own_far" END,
      CASE WHEN ("t0"."mean_control" * "t0"."cumulative_mean") > 0 THEN "t0"."buyers_near" ELSE "t0"."own_far" END
    ) AS "least_root",
    -(
      LEAST(
        -("t0"."own_far"),
        -("t0"."own_near"),
        -("t0"."values_far"),
        -("t0"."values_near"),
        -(
          CASE WHEN ("t0"."mean_control" * "t0"."cumulative_mean") > 0 THEN "t0"."buyers_far" ELSE "t0"."own_far" END
        ),
        -(
          CASE WHEN ("t0"."mean_control" * "t0"."cumulative_mean") > 0 THEN "t0"."buyers_near" ELSE "t0"."own_far" END
        )
      )
    ) AS "greatest_root",
    ("t0"."differs_segment_p" * COUNT("t0"."differs_segment_p") OVER (PARTITION BY "t0"."topic", "t0"."bucket_number")) / nullIf(
      COUNT("t0"."differs_segment_p") OVER (
        PARTITION BY "t0"."topic", "t0"."bucket_number"
        ORDER BY "t0"."differs_segment_p" ASC
        RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ),
      0
    ) AS "differs_scaled_p"
  FROM "sq_lift_roots" AS "t0"
), "sq_bounds" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."bucket_number" AS "bucket_number",
    "t0"."arm_number" AS "arm_number",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."positives_control" AS "positives_control",
    "t0"."negatives_control" AS "negatives_control",
    "t0"."cut_control" AS "cut_control",
    "t0"."n_control" AS "n_control",
    "t0"."mean_control" AS "mean_control",
    "t0"."variance_control" AS "variance_control",
    "t0"."correction" AS "correction",
    "t0"."srm_p_value" AS "srm_p_value",
    "t0"."effect" AS "effect",
    "t0"."crossing_level" AS "crossing_level",
    "t0"."share_alarms" AS "share_alarms",
    "t0"."segment_p" AS "segment_p",
    "t0"."segment_q" AS "segment_q",
    "t0"."differs_segment_p" AS "differs_segment_p",
    "t0"."effect" - "t0"."radius" AS "effect_lower",
    "t0"."effect" + "t0"."radius" AS "effect_upper",
    "t0"."effect" / nullIf(ABS("t0"."mean_control"), 0) AS "lift",
    CASE
      WHEN ABS("t0"."own_far" + "t0"."values_far") >= 0 THEN CASE WHEN "t0"."mean_control" < 0 THEN -(
        "t0"."greatest_root"
      ) ELSE "t0"."least_root" END
    END AS "lift_lower",
    CASE
      WHEN ABS("t0"."own_far" + "t0"."values_far") >= 0 THEN CASE WHEN "t0"."mean_control" < 0 THEN -(
        "t0"."least_root"
      ) ELSE "t0"."greatest_root" END
    END AS "lift_upper",
    ("t0"."radius" > 0)
    AND (
      (("t0"."critical" * 16 * CASE WHEN "t0"."w0" < "t0"."x0" THEN "t0"."x0" ELSE "t0"."w0" END) >= ("t0"."mean_control" * "t0"."mean_control"))
      OR (("t0"."critical" * 16 * CASE WHEN "t0"."w1" < "t0"."x1" THEN "t0"."x1" ELSE "t0"."w1" END) >= ("t0"."cumulative_mean" * "t0"."cumulative_mean"))
    ) AS "imprecise",
    MIN("t0"."differs_scaled_p") OVER (
      PARTITION BY "t0"."topic", "t0"."bucket_number"
      ORDER BY "t0"."differs_segment_p" DESC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "differs_segment_q"
  FROM "sq_lift_ends" AS "t0"
), "sq_decisions" AS (
  SELECT
    "t0"."topic" AS "topic",
    "t0"."segment" AS "segment",
    "t0"."segment_value" AS "segment_value",
    "t0"."arm" AS "arm",
    "t0"."bucket" AS "bucket",
    "t0"."control" AS "control",
    "t0"."total_n" AS "total_n",
    "t0"."cumulative_mean" AS "cumulative_mean",
    "t0"."cumulative_variance" AS "cumulative_variance",
    "t0"."positives" AS "positives",
    "t0"."negatives" AS "negatives",
    "t0"."cuts" AS "cuts",
    "t0"."positives_control" AS "positives_control",
    "t0"."negatives_control" AS "negatives_control",
    "t0"."cut_control" AS "cut_control",
    "t0"."n_control" AS "n_control",
    "t0"."mean_control" AS "mean_control",
    "t0"."variance_control" AS "variance_control",
    "t0"."correction" AS "correction",
    "t0"."srm_p_value" AS "srm_p_value",
    "t0"."effect" AS "effect",
    "t0"."crossing_level" AS "crossing_level",
    "t0"."effect_lower" AS "effect_lower",
    "t0"."effect_upper" AS "effect_upper",
    "t0"."lift" AS "lift",
    "t0"."lift_lower" AS "lift_lower",
    "t0"."lift_upper" AS "lift_upper",
    "t0"."imprecise" AS "imprecise",
    "t0"."share_alarms" AS "share_alarms",
    "t0"."segment_p" AS "segment_p",
    "t0"."segment_q" AS "segment_q",
    "t0"."differs_segment_p" AS "differs_segment_p",
    "t0"."differs_segment_q" AS "differs_segment_q",
    MIN(CASE WHEN ("t0"."effect_lower" > 0) OR ("t0"."effect_upper" < 0) THEN "t0"."bucket" END) OVER (
      PARTITION BY "t0"."topic", "t0"."segment", "t0"."segment_value", "t0"."arm_number"
      ORDER BY "t0"."bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "first_decided"
  FROM "sq_bounds" AS "t0"
)
SELECT
  'checkout' AS "experiment",
  CASE "t0"."topic" WHEN 0 THEN 'converted' WHEN 1 THEN 'revenue' ELSE NULL END AS "metric",
  CASE "t0"."segment" WHEN 0 THEN '(all)' WHEN 1 THEN 'device' ELSE NULL END AS "segment",
  "t0"."segment_value" AS "segment_value",
  "t0"."bucket" AS "bucket",
  "t0"."arm" AS "arm",
  "t0"."control" AS "control",
  CAST("t0"."n_control" AS Nullable(Int64)) AS "n_control",
  CAST("t0"."total_n" AS Nullable(Int64)) AS "n_arm",
  "t0"."mean_control" AS "mean_control",
  "t0"."cumulative_mean" AS "mean_arm",
  "t0"."effect" AS "effect",
  "t0"."effect_lower" AS "effect_lower",
  "t0"."effect_upper" AS "effect_upper",
  "t0"."lift" AS "lift",
  "t0"."lift_lower" AS "lift_lower",
  "t0"."lift_upper" AS "lift_upper",
  CASE
    WHEN ("t0"."correction" * "t0"."crossing_level") > 1.0 THEN 1.0
    ELSE "t0"."correction" * "t0"."crossing_level"
  END AS "p_value",
  CASE
    WHEN CASE WHEN isNotNull("t0"."segment_p") THEN "t0"."segment_q" ELSE NULL END > 1.0 THEN 1.0
    ELSE CASE WHEN isNotNull("t0"."segment_p") THEN "t0"."segment_q" ELSE NULL END
  END AS "q_value",
  CASE WHEN "t0"."effect_lower" > 0 THEN 'better' WHEN "t0"."effect_upper" < 0 THEN 'worse' ELSE 'undecided' END AS "verdict",
  "t0"."first_decided" AS "first_decided",
  "t0"."srm_p_value" AS "srm_p_value",
  CASE
    WHEN ("t0"."n_control" < 30) OR ("t0"."total_n" < 30) THEN 'too few units'
    WHEN isNull("t0"."effect") THEN 'denominator is 0'
    WHEN isNull("t0"."variance_control" + "t0"."cumulative_variance") THEN 'variance is missing'
    WHEN isNull("t0"."effect_lower") OR (("t0"."variance_control" + "t0"."cumulative_variance") = 0)
    THEN 'no variance'
    WHEN "t0"."mean_control" = 0 THEN 'control mean too close to 0'
    WHEN ("t0"."variance_control" = 0) OR ("t0"."cumulative_variance" = 0) THEN 'no variance in one arm'
    WHEN isNull("t0"."lift_upper") THEN 'control mean too close to 0'
    ELSE NULL
  END AS "note",
  'centered' AS "method",
  CAST(0.05 AS Nullable(Float64)) AS "alpha",
  CAST(0.001 AS Nullable(Float64)) AS "rho2",
  nullIf(
    SUBSTRING(
      CONCAT(
        CASE WHEN "t0"."srm_p_value" <= 0.001 THEN ', sample ratio' ELSE '' END,
        CASE WHEN "t0"."share_alarms" > 0 THEN ', split changed' ELSE '' END,
        CASE WHEN ("t0"."cut_control" + "t0"."cuts") > 0 THEN ', events end early' ELSE '' END,
        CASE
          WHEN CASE
            WHEN "t0"."imprecise"
            AND (
              (("t0"."positives_control" + "t0"."positives") = 0)
              OR (("t0"."negatives_control" + "t0"."negatives") = 0)
            ) THEN 1.0
            ELSE 0.0
          END > 0 THEN ', early'
          ELSE ''
        END
      ),
      CASE
        WHEN (2 + 1) >= 1 THEN 2 + 1
        ELSE 2 + 1 + LENGTH(
          CONCAT(
            CASE WHEN "t0"."srm_p_value" <= 0.001 THEN ', sample ratio' ELSE '' END,
            CASE WHEN "t0"."share_alarms" > 0 THEN ', split changed' ELSE '' END,
            CASE WHEN ("t0"."cut_control" + "t0"."cuts") > 0 THEN ', events end early' ELSE '' END,
            CASE
              WHEN CASE
                WHEN "t0"."imprecise"
                AND (
                  (("t0"."positives_control" + "t0"."positives") = 0)
                  OR (("t0"."negatives_control" + "t0"."negatives") = 0)
                ) THEN 1.0
                ELSE 0.0
              END > 0 THEN ', early'
              ELSE ''
            END
          )
        )
      END
    ),
    ''
  ) AS "caution",
  CASE
    WHEN CASE WHEN isNotNull("t0"."differs_segment_p") THEN "t0"."differs_segment_q" ELSE NULL END > 1.0
    THEN 1.0
    ELSE CASE WHEN isNotNull("t0"."differs_segment_p") THEN "t0"."differs_segment_q" ELSE NULL END
  END AS "differs_q_value"
FROM "sq_decisions" AS "t0"
ORDER BY
  "t0"."topic" ASC,
  "t0"."segment" ASC,
  "t0"."segment_value" ASC,
  "t0"."bucket" ASC,
  "t0"."arm" ASC
