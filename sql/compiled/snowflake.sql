WITH "sq_rows" AS (
  -- Constants in this query. Periods are in seconds.
  -- 134217729: 2^27 + 1 splits a float into two halves whose sums do not drift (Veltkamp).
  -- 0.999999: Spares rounding error where the moments are tested for values of both signs.
  -- 1e+70: A larger value counts as infinite, since the bounds take fourth powers.
  -- 1e-13: A variance below this share of its terms is rounding error, and becomes 0.
  -- 1e-26: The same, squared, for a mean.
  -- 4e-30: A variance below this share of the squared mean is beyond a float's precision.
  -- -700.0: The lowest exponent: some engines fail where EXP underflows.
  /* The rows of the units table. Status 1 to 4 counts; a higher one is a reason to leave a row out. */
  SELECT
    CASE
      WHEN NULLIF(TRIM(CAST(COLLATE(CAST("arm" AS VARCHAR), '') AS VARCHAR)), '') IS NULL THEN 5
      WHEN "id" IS NULL THEN 6
      WHEN "time" IS NULL THEN 7
      WHEN NOT ("time" < CAST(CONVERT_TIMEZONE('UTC', CURRENT_TIMESTAMP()) AS TIMESTAMP_NTZ)) THEN 9
      ELSE 1
    END AS "status",
    NULLIF(TRIM(CAST(COLLATE(CAST("arm" AS VARCHAR), '') AS VARCHAR)), '') AS "arm",
    NULLIF(TRIM(CAST(COLLATE(CAST("segment_0" AS VARCHAR), '') AS VARCHAR)), '') AS "segment_0",
    "id", "time"
  FROM (
    SELECT
      "USER_ID" AS "id",
      "VARIANT" AS "arm",
      "EXPOSED_AT" AS "time",
      "DEVICE" AS "segment_0"
    FROM "EXPOSURES"
  ) AS "t1"
  WHERE
    ("time" >= CAST('2025-02-03 00:00:00' AS TIMESTAMP_NTZ)) OR ("time" IS NULL)
), "sq_instants" AS (
  /* A unit's rows at one instant take the smallest value. A tie between arms is left out. */
  SELECT
    "id", "status",
    CASE WHEN "id" IS NOT NULL THEN "time" END AS "time",
    MIN("arm") AS "arm",
    MIN("segment_0") AS "segment_0",
    MAX("arm") AS "last_arm",
    COUNT(*) AS "size"
  FROM "sq_rows" AS "t0"
  GROUP BY
    1, 2, 3
), "sq_first_rows" AS (
  SELECT
    "id", "status", "time", "arm", "segment_0", "last_arm", "size",
    ROW_NUMBER() OVER (PARTITION BY "id", "status" ORDER BY "time" ASC) - 1 AS "position"
  FROM "sq_instants" AS "t0"
), "sq_units" AS (
  /* Each unit's first exposure. */
  SELECT
    "arm", "segment_0", "id", "time",
    CAST(IFF("status" = 1, CASE WHEN "arm" <> "last_arm" THEN 10 ELSE 1 END, "status") AS SMALLINT) AS "status",
    IFF("status" = 1, 1, "size") AS "size"
  FROM "sq_first_rows" AS "t0"
  WHERE
    ("position" = 0) OR ("status" <> 1)
), "sq_events" AS (
  /* The event tables, with what each row adds to a unit's values. */
  SELECT
    "id" AS "event_id",
    1 AS "event_table",
    "time" AS "event_local",
    CASE
      WHEN "time" < CAST(CONVERT_TIMEZONE('UTC', CURRENT_TIMESTAMP()) AS TIMESTAMP_NTZ)
      THEN DATE_TRUNC('HOUR', "time")
    END AS "event_hour",
    CASE WHEN "time" < CAST(CONVERT_TIMEZONE('UTC', CURRENT_TIMESTAMP()) AS TIMESTAMP_NTZ) THEN CAST(1 AS DOUBLE) END AS "amount_0",
    CASE
      WHEN "time" < CAST(CONVERT_TIMEZONE('UTC', CURRENT_TIMESTAMP()) AS TIMESTAMP_NTZ)
      THEN CASE WHEN ABS(CAST("value_1" AS DOUBLE)) < 1e+70 THEN CAST("value_1" AS DOUBLE) END
    END AS "amount_1"
  FROM (
    SELECT
      "USER_ID" AS "id",
      "ORDERED_AT" AS "time",
      "AMOUNT" AS "value_1"
    FROM "ORDERS"
  ) AS "t1"
  WHERE
    (("time" >= CAST('2025-02-03 00:00:00' AS TIMESTAMP_NTZ)) OR ("time" IS NULL))
    AND "id" IS NOT NULL
), "sq_windows" AS (
  /* The period in which each value's events count. */
  SELECT
    "arm", "segment_0", "id", "time", "status", "size",
    "time" AS "opens_0",
    (DATEADD(SECOND, 604800, "time")) AS "closes_0"
  FROM "sq_units" AS "t0"
), "sq_attributed" AS (
  SELECT
    "t4"."arm", "t4"."segment_0", "t4"."id", "t4"."time", "t4"."status", "t4"."size", "t4"."opens_0",
    "t4"."closes_0", "t2"."event_id", "t2"."event_table", "t2"."event_local", "t2"."event_hour",
    "t2"."amount_0", "t2"."amount_1"
  FROM (
    SELECT
      *
    FROM "sq_windows" AS "t0"
    WHERE
      "status" BETWEEN 1 AND 4
  ) AS "t4"
  FULL OUTER JOIN "sq_events" AS "t2"
    ON "t4"."id" = "t2"."event_id"
), "sq_unit_totals" AS (
  /* Each unit's events, and in the same pass each table's events by the hour. */
  SELECT
    "id", "arm", "segment_0", "time", "status", "size", "event_table", "event_hour",
    SUM(CASE WHEN ("event_local" >= "opens_0") AND ("event_local" < "closes_0") THEN "amount_0" END) AS "value_0",
    SUM(CASE WHEN ("event_local" >= "opens_0") AND ("event_local" < "closes_0") THEN "amount_1" END) AS "value_1",
    COUNT(*) AS "events",
    COUNT(
      CASE
        WHEN ("event_table" = 1) AND (("event_local" >= "opens_0") AND ("event_local" < "closes_0")) THEN CASE
          WHEN "event_table" = 1
          THEN (CAST(DATE_PART(EPOCH_MICROSECOND, "event_local") AS DOUBLE) / 1000000) - (CAST(DATE_PART(EPOCH_MICROSECOND, "opens_0") AS DOUBLE) / 1000000)
        END
      END
    ) AS "in_windows",
    SUM(
      CASE
        WHEN ("event_table" = 1) AND (("event_local" >= "opens_0") AND ("event_local" < "closes_0")) THEN CASE
          WHEN "event_table" = 1
          THEN (CAST(DATE_PART(EPOCH_MICROSECOND, "event_local") AS DOUBLE) / 1000000) - (CAST(DATE_PART(EPOCH_MICROSECOND, "opens_0") AS DOUBLE) / 1000000)
        END
      END * CASE
        WHEN ("event_table" = 1) AND (("event_local" >= "opens_0") AND ("event_local" < "closes_0")) THEN CASE
          WHEN "event_table" = 1
          THEN (CAST(DATE_PART(EPOCH_MICROSECOND, "event_local") AS DOUBLE) / 1000000) - (CAST(DATE_PART(EPOCH_MICROSECOND, "opens_0") AS DOUBLE) / 1000000)
        END
      END
    ) AS "squares",
    SUM(
      CASE
        WHEN ("event_table" = 1) AND (("event_local" >= "opens_0") AND ("event_local" < "closes_0")) THEN CASE
          WHEN "event_table" = 1
          THEN (CAST(DATE_PART(EPOCH_MICROSECOND, "event_local") AS DOUBLE) / 1000000) - (CAST(DATE_PART(EPOCH_MICROSECOND, "opens_0") AS DOUBLE) / 1000000)
        END
      END * CASE
        WHEN ("event_table" = 1) AND (("event_local" >= "opens_0") AND ("event_local" < "closes_0")) THEN CASE
          WHEN "event_table" = 1
          THEN (CAST(DATE_PART(EPOCH_MICROSECOND, "event_local") AS DOUBLE) / 1000000) - (CAST(DATE_PART(EPOCH_MICROSECOND, "opens_0") AS DOUBLE) / 1000000)
        END
      END * CASE
        WHEN ("event_table" = 1) AND (("event_local" >= "opens_0") AND ("event_local" < "closes_0")) THEN CASE
          WHEN "event_table" = 1
          THEN (CAST(DATE_PART(EPOCH_MICROSECOND, "event_local") AS DOUBLE) / 1000000) - (CAST(DATE_PART(EPOCH_MICROSECOND, "opens_0") AS DOUBLE) / 1000000)
        END
      END
    ) AS "cubes"
  FROM "sq_attributed" AS "t0"
  GROUP BY
    GROUPING SETS (("id", "arm", "segment_0", "time", "status", "size"), ("event_table", "event_hour"))
), "sq_units_and_hours" AS (
  SELECT
    "id", "arm", "segment_0", "time", "size", "value_0", "value_1",
    CASE
      WHEN ("event_table" = 1)
      AND ((COALESCE("event_table", 0) > 0) AND ("event_hour" >= CAST('1900-01-01 00:00:00' AS TIMESTAMP_NTZ)))
      THEN CAST("events" AS DOUBLE)
    END AS "tally_1_in_hour",
    CASE
      WHEN ("event_table" = 1)
      AND ((COALESCE("event_table", 0) > 0) AND ("event_hour" >= CAST('1900-01-01 00:00:00' AS TIMESTAMP_NTZ)))
      THEN CAST("in_windows" AS DOUBLE)
    END AS "tally_1_in_windows",
    CASE
      WHEN ("event_table" = 1)
      AND ((COALESCE("event_table", 0) > 0) AND ("event_hour" >= CAST('1900-01-01 00:00:00' AS TIMESTAMP_NTZ)))
      THEN CAST("squares" AS DOUBLE)
    END AS "tally_1_squares",
    CASE
      WHEN ("event_table" = 1)
      AND ((COALESCE("event_table", 0) > 0) AND ("event_hour" >= CAST('1900-01-01 00:00:00' AS TIMESTAMP_NTZ)))
      THEN CAST("cubes" AS DOUBLE)
    END AS "tally_1_cubes",
    CASE WHEN NOT (COALESCE("event_table", 0) > 0) THEN "status" END AS "status",
    CASE
      WHEN (COALESCE("event_table", 0) > 0) AND ("event_hour" >= CAST('1900-01-01 00:00:00' AS TIMESTAMP_NTZ))
      THEN "event_hour"
    END AS "hour"
  FROM "sq_unit_totals" AS "t0"
  WHERE
    (COALESCE("event_table", 0) > 0) OR ("status" > 0)
), "sq_unit_values" AS (
  SELECT
    "id", "arm", "segment_0", "time", "size",
    CAST(CAST(COALESCE("value_0", 0.0) > 0 AS INT) AS DOUBLE) AS "value_0",
    CASE WHEN COALESCE("value_1", 0.0) > 500.0 THEN 500.0 ELSE COALESCE("value_1", 0.0) END AS "value_1",
    "tally_1_in_hour", "tally_1_in_windows", "tally_1_squares", "tally_1_cubes", "status", "hour"
  FROM "sq_units_and_hours" AS "t0"
), "sq_cells" AS (
  /* The one GROUP BY over units: by arm, bucket and all segment columns. m0 is the first metric. */
  SELECT
    "status", "hour", "arm", "segment_0",
    CAST("time" AS DATE) AS "bucket_0",
    CASE
      WHEN (DATEADD(SECOND, 604800, "time")) < CAST(CONVERT_TIMEZONE('UTC', CURRENT_TIMESTAMP()) AS TIMESTAMP_NTZ)
      THEN CAST((DATEADD(SECOND, 604800, "time")) AS DATE)
    END AS "bucket_1",
    SUM("size") AS "size",
    SUM("tally_1_in_hour") AS "tally_1_in_hour",
    SUM("tally_1_in_windows") AS "tally_1_in_windows",
    SUM("tally_1_squares") AS "tally_1_squares",
    SUM("tally_1_cubes") AS "tally_1_cubes",
    MAX("time") AS "latest",
    COUNT("value_0") AS "m0_n",
    (SUM("value_0" * 134217729 - ("value_0" * 134217729 - "value_0")) + SUM("value_0" - ("value_0" * 134217729 - ("value_0" * 134217729 - "value_0")))) / NULLIF(COUNT("value_0"), 0) AS "m0_mean",
    CASE WHEN MIN("value_0") = MAX("value_0") THEN 0 ELSE VAR_POP("value_0") END AS "m0_variance",
    COUNT("value_1") AS "m1_n",
    (SUM("value_1" * 134217729 - ("value_1" * 134217729 - "value_1")) + SUM("value_1" - ("value_1" * 134217729 - ("value_1" * 134217729 - "value_1")))) / NULLIF(COUNT("value_1"), 0) AS "m1_mean",
    CASE WHEN MIN("value_1") = MAX("value_1") THEN 0 ELSE VAR_POP("value_1") END AS "m1_variance"
  FROM "sq_unit_values" AS "t0"
  GROUP BY
    1, 2, 3, 4, 5, 6
), "sq_labelled_cells" AS (
  SELECT
    IFF(
      "status" BETWEEN 1 AND 4,
      CASE WHEN "arm" IS NULL THEN 5 WHEN NOT ("arm" IN ('control', 'green')) THEN 11 ELSE "status" END,
      "status"
    ) AS "status",
    "arm",
    COALESCE("segment_0", '(missing)') AS "segment_0",
    "bucket_0", "bucket_1", "size", "tally_1_in_hour", "tally_1_in_windows", "tally_1_squares",
    "tally_1_cubes",
    (CAST(DATE_PART(EPOCH_MICROSECOND, "latest") AS DOUBLE) / 1000000) AS "latest",
    "m0_n", "m0_mean", "m0_variance", "m1_n", "m1_mean", "m1_variance",
    CAST(FLOOR((CAST(DATE_PART(EPOCH_MICROSECOND, "hour") AS DOUBLE) / 1000000) / 3600) AS BIGINT) AS "bin",
    CAST("hour" AS DATE) AS "bin_bucket"
  FROM "sq_cells" AS "t0"
), "sq_layout" AS (
  /* Every pair of a topic (a metric, or last the count of units) and a segment (0 is everyone). */
  SELECT
    *
  FROM (
    SELECT
      "t2"."topic", "t3"."segment"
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
    "t3"."segment",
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
    "t2"."latest", "t2"."arm",
    COALESCE(
      CASE "t3"."topic"
        WHEN 0 THEN CAST("t2"."m0_n" AS DOUBLE)
        WHEN 1 THEN CAST("t2"."m1_n" AS DOUBLE)
        WHEN 2 THEN "t2"."tally_1_in_hour"
        WHEN 3 THEN "t2"."tally_1_in_windows"
        WHEN 4 THEN "t2"."tally_1_squares"
        WHEN 5 THEN "t2"."tally_1_cubes"
        WHEN 6 THEN CAST("t2"."size" AS DOUBLE)
      END,
      0
    ) AS "n",
    COALESCE(CASE "t3"."topic" WHEN 0 THEN "t2"."m0_mean" WHEN 1 THEN "t2"."m1_mean" END, 0) AS "mean",
    COALESCE(CASE "t3"."topic" WHEN 0 THEN "t2"."m0_variance" WHEN 1 THEN "t2"."m1_variance" END, 0) AS "variance"
  FROM "sq_labelled_cells" AS "t2"
  CROSS JOIN "sq_layout" AS "t3"
), "sq_centred" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket", "bin", "latest", "arm", "n", "mean", "variance",
    COALESCE(
      SUM("n" * "mean") OVER (
        PARTITION BY "topic", "segment", "segment_value", "bucket", "bin", "arm"
        ORDER BY NULL ASC
        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
      ) / NULLIF(
        SUM("n") OVER (
          PARTITION BY "topic", "segment", "segment_value", "bucket", "bin", "arm"
          ORDER BY NULL ASC
          ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
        ),
        0
      ),
      0.0
    ) AS "mean_centre"
  FROM (
    SELECT
      "topic", "segment", "segment_value", "bucket", "bin", "latest", "arm", "n", "mean", "variance"
    FROM "sq_crossed" AS "t0"
    WHERE
      (("counted" AND ("bucket" IS NOT NULL)) OR "topic" IN (2, 3, 4, 5)) AND "n" > 0
  ) AS "t1"
), "sq_moments" AS (
  /* Count, mean and variance of the units that enter in each bucket. */
  SELECT
    "topic", "segment", "segment_value", "bucket", "bin", "arm",
    SUM("n") AS "n",
    MAX("mean_centre") + COALESCE(SUM("n" * ("mean" - "mean_centre")) / NULLIF(SUM("n"), 0), 0.0) AS "mean",
    ABS(
      COALESCE(
        SUM("n" * ("variance" + (("mean" - "mean_centre") * ("mean" - "mean_centre")))) / NULLIF(SUM("n"), 0),
        0.0
      ) - (COALESCE(SUM("n" * ("mean" - "mean_centre")) / NULLIF(SUM("n"), 0), 0.0) * COALESCE(SUM("n" * ("mean" - "mean_centre")) / NULLIF(SUM("n"), 0), 0.0))
    ) AS "variance",
    MAX("latest") AS "latest"
  FROM "sq_centred" AS "t0"
  GROUP BY
    1, 2, 3, 4, 5, 6
), "sq_flow" AS (
  /* From here to marked_moments: whether an event table falls silent before windows close. */
  SELECT
    "topic", "segment", "segment_value", "bucket", "bin", "arm", "n", "mean", "variance", "latest",
    CASE
      WHEN (
        SUM("n") OVER (PARTITION BY "topic" ORDER BY "bin" ASC ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW) > CASE
          WHEN (SUM("n") OVER (PARTITION BY "topic" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) / 500) > 10.0
          THEN 10.0
          ELSE SUM("n") OVER (PARTITION BY "topic" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) / 500
        END
      )
      AND (
        SUM("n") OVER (PARTITION BY "topic" ORDER BY "bin" ASC ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING) > CASE
          WHEN (SUM("n") OVER (PARTITION BY "topic" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) / 500) > 10.0
          THEN 10.0
          ELSE SUM("n") OVER (PARTITION BY "topic" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) / 500
        END
      ) THEN "bin"
    END AS "hour"
  FROM "sq_moments" AS "t0"
), "sq_hours" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket", "bin", "arm", "n", "mean", "variance", "latest", "hour",
    MAX("hour") OVER (PARTITION BY "topic" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "last_hour",
    MAX("hour") OVER (PARTITION BY "topic" ORDER BY "bin" ASC ROWS BETWEEN UNBOUNDED PRECEDING AND 1 preceding) AS "previous_hour"
  FROM "sq_flow" AS "t0"
), "sq_activity" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket", "arm", "n", "mean", "variance", "bin", "latest",
    MAX(CASE WHEN "topic" = 2 THEN "hour" END) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "last_0",
    MIN(CASE WHEN ("topic" = 2) AND ("hour" > ("last_hour" - 840)) THEN "hour" END) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "first_0",
    SUM(CASE WHEN ("topic" = 2) AND ("hour" > ("last_hour" - 840)) THEN "n" END) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "events_0",
    MAX(
      CASE
        WHEN ("topic" = 2) AND ("previous_hour" > ("last_hour" - 840)) THEN ("hour" - "previous_hour") - 1
      END
    ) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "longest_gap_0",
    SUM(CASE WHEN ("topic" = 2) AND ("hour" > ("last_hour" - 24)) THEN "n" END) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "on_last_day_0",
    MIN(CASE WHEN "topic" = 3 THEN "bin" END) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "first_in_window_0",
    SUM(CASE WHEN "topic" = 3 THEN "n" END) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "in_windows_0",
    SUM(CASE WHEN "topic" = 4 THEN "n" END) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "squares_0",
    SUM(CASE WHEN "topic" = 5 THEN "n" END) OVER (ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "cubes_0"
  FROM "sq_hours" AS "t0"
), "sq_silences" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket", "arm", "n", "mean", "variance", "latest", "last_0",
    CASE
      WHEN "events_0" >= 10 THEN CASE
        WHEN (("last_0" % 168) < 48)
        AND (((CAST(DATE_PART(EPOCH_MICROSECOND, CAST(CONVERT_TIMEZONE('UTC', CURRENT_TIMESTAMP()) AS TIMESTAMP_NTZ)) AS DOUBLE) / 1000000) / 3600) < (("last_0" - ("last_0" % 168)) + 120))
        AND (((("last_0" + 1) - "first_0") < 168) OR (COALESCE("longest_gap_0", 0) >= 12)) THEN CASE
          WHEN CASE
            WHEN (((("last_0" + 1) - "first_0") / NULLIF("events_0", 0)) * 20) < (COALESCE("longest_gap_0", 0) * 2)
            THEN COALESCE("longest_gap_0", 0) * 2
            ELSE ((("last_0" + 1) - "first_0") / NULLIF("events_0", 0)) * 20
          END < 72 THEN 72
          ELSE CASE
            WHEN (((("last_0" + 1) - "first_0") / NULLIF("events_0", 0)) * 20) < (COALESCE("longest_gap_0", 0) * 2)
            THEN COALESCE("longest_gap_0", 0) * 2
            ELSE ((("last_0" + 1) - "first_0") / NULLIF("events_0", 0)) * 20
          END
        END
        ELSE CASE
          WHEN (((("last_0" + 1) - "first_0") / NULLIF("events_0", 0)) * 20) < (COALESCE("longest_gap_0", 0) * 2)
          THEN COALESCE("longest_gap_0", 0) * 2
          ELSE ((("last_0" + 1) - "first_0") / NULLIF("events_0", 0)) * 20
        END
      END
    END AS "tolerance_0",
    CASE
      WHEN ("in_windows_0" >= 10)
      AND (
        ("last_0" - "first_in_window_0") >= (
          (
            (
              CASE
                WHEN "on_last_day_0" < ((("events_0" * 6) / NULLIF(("last_0" + 1) - "first_0", 0)) + 12)
                THEN 0.8
                ELSE 1.5
              END * CASE WHEN "squares_0" > 0 THEN "cubes_0" / NULLIF("squares_0", 0) ELSE 0.0 END
            ) / 3600
          ) * 2
        )
      ) THEN (
        CASE
          WHEN "on_last_day_0" < ((("events_0" * 6) / NULLIF(("last_0" + 1) - "first_0", 0)) + 12) THEN 0.8
          ELSE 1.5
        END * CASE WHEN "squares_0" > 0 THEN "cubes_0" / NULLIF("squares_0", 0) ELSE 0.0 END
      ) / 3600
    END AS "reach_0"
  FROM "sq_activity" AS "t0"
  WHERE
    "bin" IS NULL
), "sq_marked_moments" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket", "arm", "n", "mean", "variance",
    CAST(IFF(
      "topic" IN (0, 1)
      AND (("latest" / 3600) > (("last_0" + 1 + CASE WHEN "tolerance_0" < 24.0 THEN 24.0 ELSE "tolerance_0" END) - CASE WHEN "reach_0" >= 0 THEN CASE WHEN "reach_0" > 168.0 THEN 168.0 ELSE "reach_0" END ELSE 168.0 END)),
      1, 0
    ) AS DOUBLE) AS "events_end_early"
  FROM "sq_silences" AS "t0"
), "sq_numbered" AS (
  /* From here to the grid, buckets and arms without units get empty rows. */
  SELECT
    "topic", "segment", "segment_value", "bucket", "arm", "n", "mean", "variance", "events_end_early",
    CAST(CASE "arm" WHEN 'control' THEN 0 WHEN 'green' THEN 1 ELSE 2 END AS BIGINT) AS "arm_number",
    DENSE_RANK() OVER (PARTITION BY "topic" ORDER BY "bucket" ASC) - 1 AS "bucket_number"
  FROM "sq_marked_moments" AS "t0"
), "sq_extents" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket", "arm", "n", "mean", "variance", "events_end_early",
    "arm_number", "bucket_number",
    1 AS "comparisons",
    IFF(
      ((ROW_NUMBER() OVER (PARTITION BY "topic", "segment", "segment_value" ORDER BY "bucket_number" ASC, "arm_number" ASC) - 1) = 0)
      AND ("topic" < 2),
      ((MAX("bucket_number") OVER (PARTITION BY "topic" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) - "bucket_number") + 1) * (1 + 1),
      0
    ) AS "fillers"
  FROM "sq_numbered" AS "t0"
), "sq_repeated" AS (
  SELECT
    "t0".*,
    CAST(copies.value AS BIGINT) AS "filler"
  FROM "sq_extents" AS "t0" , LATERAL FLATTEN(INPUT => ARRAY_GENERATE_RANGE(0, "t0"."fillers" + 1)) AS copies
), "sq_filled" AS (
  SELECT
    "topic", "segment", "segment_value", "comparisons",
    IFF(
      "filler" = 0,
      "bucket_number",
      "bucket_number" + CAST(FLOOR(("filler" - 1) / ("comparisons" + 1)) AS BIGINT)
    ) AS "bucket_number",
    IFF(
      "filler" = 0,
      "arm_number",
      ("filler" - 1) - (CAST(FLOOR(("filler" - 1) / ("comparisons" + 1)) AS BIGINT) * ("comparisons" + 1))
    ) AS "arm_number",
    MAX(CASE WHEN "filler" = 0 THEN "arm" END) AS "arm",
    MAX(CASE WHEN "filler" = 0 THEN "bucket" END) AS "bucket",
    COALESCE(MAX(CASE WHEN "filler" = 0 THEN "n" END), 0) AS "n",
    COALESCE(MAX(CASE WHEN "filler" = 0 THEN "mean" END), 0) AS "mean",
    COALESCE(MAX(CASE WHEN "filler" = 0 THEN "variance" END), 0) AS "variance",
    COALESCE(MAX(CASE WHEN "filler" = 0 THEN "events_end_early" END), 0) AS "events_end_early"
  FROM "sq_repeated" AS "t0"
  GROUP BY
    1, 2, 3, 4, 5, 6
), "sq_named" AS (
  SELECT
    "topic", "segment", "segment_value",
    CAST("comparisons" AS DOUBLE) AS "comparisons",
    "bucket_number", "arm_number",
    CASE "arm_number" WHEN 0 THEN 'control' WHEN 1 THEN 'green' END AS "arm",
    MAX("bucket") OVER (PARTITION BY "topic", "bucket_number" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) AS "bucket",
    "n", "mean", "variance", "events_end_early",
    'control' AS "control"
  FROM "sq_filled" AS "t0"
), "sq_grid" AS (
  SELECT
    *
  FROM "sq_named" AS "t0"
  WHERE
    "topic" < 2
), "sq_running_counts" AS (
  /* Moments so far, as deviations from the first mean so that nothing large is squared. */
  /* A metric that has values of both signs is never early. */
  SELECT
    "topic", "segment", "segment_value", "comparisons", "bucket_number", "arm_number", "arm", "bucket", "n",
    "mean", "variance", "control",
    SUM("n") OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "total_n",
    SUM(
      CASE
        WHEN ("n" > 0)
        AND (((("n" - 1) * "mean" * "mean") < ("variance" * 0.999999)) OR ("mean" > 0)) THEN 1.0
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "positives",
    SUM(
      CASE
        WHEN ("n" > 0)
        AND (((("n" - 1) * "mean" * "mean") < ("variance" * 0.999999)) OR ("mean" < 0)) THEN 1.0
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "negatives",
    SUM("events_end_early") OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "cuts"
  FROM "sq_grid" AS "t0"
), "sq_origins" AS (
  /* The sample-ratio check. */
  SELECT
    "topic", "segment", "segment_value", "comparisons", "bucket_number", "arm_number", "arm", "bucket", "n",
    "mean", "variance", "control", "total_n", "positives", "negatives", "cuts",
    MAX(CASE WHEN ("n" > 0) AND ("n" = "total_n") THEN "mean" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "origin_mean",
    COALESCE(
      SUM("total_n") OVER (
        PARTITION BY "topic", "segment", "segment_value", "bucket_number"
        ORDER BY NULL ASC
        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
      ),
      0
    ) AS "split_total",
    CAST(CASE "arm" WHEN 'control' THEN 0.5 WHEN 'green' THEN 0.5 END AS DOUBLE) AS "planned_share"
  FROM "sq_running_counts" AS "t0"
), "sq_running_sums" AS (
  SELECT
    "topic", "segment", "segment_value", "comparisons", "bucket_number", "arm_number", "arm", "bucket", "n",
    "control", "total_n", "origin_mean", "positives", "negatives", "cuts", "split_total",
    SUM("n" * ("mean" - CASE WHEN "total_n" > 0 THEN "origin_mean" ELSE 0.0 END)) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "sum_mean",
    SUM(
      "n" * ("variance" + (("mean" - CASE WHEN "total_n" > 0 THEN "origin_mean" ELSE 0.0 END) * ("mean" - CASE WHEN "total_n" > 0 THEN "origin_mean" ELSE 0.0 END)))
    ) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "sum_variance",
    MAX(
      ((("total_n" / NULLIF("split_total", 0)) - "planned_share") * (("total_n" / NULLIF("split_total", 0)) - "planned_share")) / ("planned_share" * (1 - "planned_share"))
    ) OVER (
      PARTITION BY "topic", "segment", "segment_value", "bucket_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "split_distance"
  FROM "sq_origins" AS "t0"
), "sq_running_moments" AS (
  SELECT
    "topic", "segment", "segment_value", "comparisons", "bucket_number", "arm_number", "arm", "bucket", "n",
    "control", "total_n", "positives", "negatives", "cuts", "split_total", "split_distance",
    CASE WHEN "total_n" > 0 THEN "origin_mean" ELSE 0.0 END + ("sum_mean" / NULLIF("total_n", 0)) AS "raw_mean",
    ("sum_variance" / NULLIF("total_n", 0)) - (("sum_mean" / NULLIF("total_n", 0)) * ("sum_mean" / NULLIF("total_n", 0))) AS "raw_variance",
    "sum_variance" / NULLIF("total_n", 0) AS "raw_gross_variance"
  FROM "sq_running_sums" AS "t0"
), "sq_cumulative" AS (
  /* Rounding error is not variance. */
  SELECT
    "topic", "segment", "segment_value", "comparisons", "bucket_number", "arm_number", "arm", "bucket", "n",
    "control", "total_n", "positives", "negatives", "cuts", "split_total", "split_distance",
    CASE WHEN ("raw_mean" * "raw_mean") <= ("raw_gross_variance" * 1e-26) THEN 0.0 ELSE "raw_mean" END AS "cumulative_mean",
    CASE
      WHEN "raw_variance" <= (("raw_gross_variance" * 1e-13) + ("raw_mean" * "raw_mean" * 4e-30)) THEN 0.0
      ELSE "raw_variance"
    END AS "cumulative_variance"
  FROM "sq_running_moments" AS "t0"
), "sq_pairs" AS (
  /* Each arm beside control. The next step drops control's own rows. */
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "n", "control",
    "total_n", "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts",
    MAX(CASE WHEN "arm_number" = 0 THEN "positives" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "bucket_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "positives_control",
    MAX(CASE WHEN "arm_number" = 0 THEN "negatives" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "bucket_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "negatives_control",
    MAX(CASE WHEN "arm_number" = 0 THEN "cuts" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "bucket_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "cut_control",
    MAX(CASE WHEN "arm_number" = 0 THEN "total_n" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "bucket_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "n_control",
    MAX(CASE WHEN "arm_number" = 0 THEN "cumulative_mean" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "bucket_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "mean_control",
    MAX(CASE WHEN "arm_number" = 0 THEN "cumulative_variance" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "bucket_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "variance_control",
    MAX(CASE WHEN "arm_number" = 0 THEN "n" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "bucket_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) AS "new_control",
    CASE WHEN "comparisons" < 1.0 THEN 1.0 ELSE "comparisons" END AS "correction",
    CASE
      WHEN (
        SQRT(("split_total" * 0.001) + 1) * EXP(
          CASE
            WHEN ((-("split_total") * "split_total" * 0.001 * "split_distance") / ((("split_total" * 0.001) + 1) * 2)) < -700.0
            THEN -700.0
            ELSE (-("split_total") * "split_total" * 0.001 * "split_distance") / ((("split_total" * 0.001) + 1) * 2)
          END
        ) * 2
      ) > 1.0 THEN 1.0
      ELSE SQRT(("split_total" * 0.001) + 1) * EXP(
        CASE
          WHEN ((-("split_total") * "split_total" * 0.001 * "split_distance") / ((("split_total" * 0.001) + 1) * 2)) < -700.0
          THEN -700.0
          ELSE (-("split_total") * "split_total" * 0.001 * "split_distance") / ((("split_total" * 0.001) + 1) * 2)
        END
      ) * 2
    END AS "srm_p_value"
  FROM "sq_cumulative" AS "t0"
), "sq_effects" AS (
  /* Whether the split has changed: each bucket's share against that of the earlier ones. */
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "control", "total_n",
    "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts", "positives_control",
    "negatives_control", "cut_control", "n_control", "mean_control", "variance_control", "correction",
    "srm_p_value",
    CASE WHEN ("n_control" >= 30) AND ("total_n" >= 30) THEN "n_control" END AS "n0",
    CASE WHEN ("n_control" >= 30) AND ("total_n" >= 30) THEN "total_n" END AS "n1",
    CASE WHEN ("n_control" >= 30) AND ("total_n" >= 30) THEN "n_control" + "total_n" END AS "n_both",
    "cumulative_mean" - "mean_control" AS "effect",
    SUM(
      CASE
        WHEN ("new_control" >= 0)
        AND ("n" >= 0)
        AND ((("n_control" + "total_n") - ("new_control" + "n")) > 0) THEN (("new_control" + "n") * (("n_control" + "total_n") - ("new_control" + "n"))) / NULLIF("n_control" + "total_n", 0)
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "share_weights",
    SUM(
      CASE
        WHEN (
          CASE
            WHEN ("new_control" >= 0)
            AND ("n" >= 0)
            AND ((("n_control" + "total_n") - ("new_control" + "n")) > 0) THEN (("new_control" + "n") * (("n_control" + "total_n") - ("new_control" + "n"))) / NULLIF("n_control" + "total_n", 0)
            ELSE 0.0
          END > 0
        )
        AND (("n_control" * "total_n") > 0) THEN CASE
          WHEN ("new_control" >= 0)
          AND ("n" >= 0)
          AND ((("n_control" + "total_n") - ("new_control" + "n")) > 0) THEN (("new_control" + "n") * (("n_control" + "total_n") - ("new_control" + "n"))) / NULLIF("n_control" + "total_n", 0)
          ELSE 0.0
        END * (("n" / NULLIF("new_control" + "n", 0)) - (("total_n" - "n") / NULLIF(("n_control" + "total_n") - ("new_control" + "n"), 0))) * (("n_control" + "total_n") / NULLIF(SQRT("n_control" * "total_n"), 0))
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "share_terms"
  FROM (
    SELECT
      *
    FROM "sq_pairs" AS "t0"
    WHERE
      "arm_number" > 0
  ) AS "t1"
), "sq_variances" AS (
  /* The bounds are effect +/- sqrt(effect_variance) * beta. */
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "control", "total_n",
    "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts", "positives_control",
    "negatives_control", "cut_control", "n_control", "mean_control", "variance_control", "correction",
    "srm_p_value", "n_both", "effect",
    ("n0" + "n1") * CASE
      WHEN (("variance_control" / ("n0" - 1)) + ("cumulative_variance" / ("n1" - 1))) < (((("variance_control" / "n1") + ("cumulative_variance" / "n0")) * ("n0" + "n1")) / (("n0" + "n1") - 2))
      THEN ((("variance_control" / "n1") + ("cumulative_variance" / "n0")) * ("n0" + "n1")) / (("n0" + "n1") - 2)
      ELSE ("variance_control" / ("n0" - 1)) + ("cumulative_variance" / ("n1" - 1))
    END AS "effect_variance",
    SQRT(
      (((("n_both" * 0.001) + 1) * 2) / ("n_both" * "n_both" * 0.001)) * LN(SQRT(("n_both" * 0.001) + 1) / (0.05 / "correction"))
    ) AS "beta",
    "variance_control" / ("n0" - 1) AS "w0",
    "cumulative_variance" / ("n1" - 1) AS "w1",
    (("variance_control" / ("n0" - 1)) * "n0") / "n1" AS "x0",
    (("cumulative_variance" / ("n1" - 1)) * "n1") / "n0" AS "x1",
    SUM(
      CASE
        WHEN (
          (
            SQRT(("share_weights" * 0.001) + 1) * EXP(
              CASE
                WHEN ((-("share_weights") * "share_weights" * 0.001 * (("share_terms" / NULLIF("share_weights", 0)) * ("share_terms" / NULLIF("share_weights", 0)))) / ((("share_weights" * 0.001) + 1) * 2)) < -700.0
                THEN -700.0
                ELSE (-("share_weights") * "share_weights" * 0.001 * (("share_terms" / NULLIF("share_weights", 0)) * ("share_terms" / NULLIF("share_weights", 0)))) / ((("share_weights" * 0.001) + 1) * 2)
              END
            )
          ) <= 0.001
        )
        AND (ABS("share_terms" / NULLIF("share_weights", 0)) > 0.01) THEN 1.0
        ELSE 0.0
      END
    ) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "share_alarms"
  FROM "sq_effects" AS "t0"
), "sq_effect_bounds" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "control", "total_n",
    "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts", "positives_control",
    "negatives_control", "cut_control", "n_control", "mean_control", "variance_control", "correction",
    "srm_p_value", "effect", "w0", "w1", "x0", "x1", "share_alarms",
    SQRT(CASE WHEN "effect_variance" > 0 THEN "effect_variance" END) * "beta" AS "radius",
    SQRT(("n_both" * 0.001) + 1) * EXP(
      CASE
        WHEN ((-("n_both") * "n_both" * 0.001 * (("effect" * "effect") / CASE WHEN "effect_variance" > 0 THEN "effect_variance" END)) / ((("n_both" * 0.001) + 1) * 2)) < -700.0
        THEN -700.0
        ELSE (-("n_both") * "n_both" * 0.001 * (("effect" * "effect") / CASE WHEN "effect_variance" > 0 THEN "effect_variance" END)) / ((("n_both" * 0.001) + 1) * 2)
      END
    ) AS "crossing_level",
    ("variance_control" > 0) AND ("cumulative_variance" > 0) AS "both_vary",
    "n_both" * "beta" * "beta" AS "critical",
    CASE
      WHEN (("w0" / NULLIF("mean_control" * "mean_control", 0)) + ("w1" / NULLIF("cumulative_mean" * "cumulative_mean", 0))) < (("x0" / NULLIF("mean_control" * "mean_control", 0)) + ("x1" / NULLIF("cumulative_mean" * "cumulative_mean", 0)))
      THEN ("x0" / NULLIF("mean_control" * "mean_control", 0)) + ("x1" / NULLIF("cumulative_mean" * "cumulative_mean", 0))
      ELSE ("w0" / NULLIF("mean_control" * "mean_control", 0)) + ("w1" / NULLIF("cumulative_mean" * "cumulative_mean", 0))
    END AS "log_error"
  FROM "sq_variances" AS "t0"
), "sq_lift_critical" AS (
  /* Benjamini-Hochberg across segments. */
  /* Whether a segment value's log ratio differs from the weighted mean of the others'. */
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "control", "total_n",
    "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts", "positives_control",
    "negatives_control", "cut_control", "n_control", "mean_control", "variance_control", "correction",
    "srm_p_value", "effect", "w0", "w1", "x0", "x1", "radius", "crossing_level", "critical", "share_alarms",
    CASE
      WHEN "both_vary" THEN CASE
        WHEN (
          (("effect" * "effect") > ("radius" * "radius"))
          AND (("effect" * "effect") <= ("critical" * CASE WHEN ("w0" + "w1") < ("x0" + "x1") THEN "x0" + "x1" ELSE "w0" + "w1" END))
        )
        OR (
          (("effect" * "effect") <= ("radius" * "radius"))
          AND (("effect" * "effect") > ("critical" * CASE WHEN ("w0" + "w1") < ("x0" + "x1") THEN "x0" + "x1" ELSE "w0" + "w1" END))
        ) THEN ("radius" * "radius") / NULLIF(CASE WHEN ("w0" + "w1") < ("x0" + "x1") THEN "x0" + "x1" ELSE "w0" + "w1" END, 0)
        ELSE "critical"
      END
    END AS "lift_c",
    CASE WHEN "segment" > 0 THEN "crossing_level" END AS "segment_p",
    LN(
      CASE
        WHEN CASE
          WHEN "both_vary"
          AND (("mean_control" * "cumulative_mean") > 0)
          AND (("critical" * "log_error") < 1) THEN "log_error"
        END > 0 THEN "cumulative_mean" / NULLIF("mean_control", 0)
      END
    ) AS "differs_log",
    1.0 / NULLIF(
      CASE
        WHEN "both_vary"
        AND (("mean_control" * "cumulative_mean") > 0)
        AND (("critical" * "log_error") < 1) THEN "log_error"
      END,
      0
    ) AS "differs_precision",
    CASE
      WHEN CASE
        WHEN "both_vary"
        AND (("mean_control" * "cumulative_mean") > 0)
        AND (("critical" * "log_error") < 1) THEN "log_error"
      END > 0 THEN "n_control" + "total_n"
    END AS "differs_n"
  FROM "sq_effect_bounds" AS "t0"
), "sq_lift_quadratics" AS (
  /* Fieller's bounds on the lift: a quadratic for each of three variances. */
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "control", "total_n",
    "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts", "positives_control",
    "negatives_control", "cut_control", "n_control", "mean_control", "variance_control", "correction",
    "srm_p_value", "effect", "w0", "w1", "x0", "x1", "radius", "crossing_level", "critical", "share_alarms",
    "segment_p", "differs_log", "differs_precision", "differs_n",
    CASE
      WHEN ("mean_control" * "mean_control") > ("lift_c" * "w0") THEN ("mean_control" * "mean_control") - ("lift_c" * "w0")
    END AS "own_a",
    ("effect" * "mean_control") + ("lift_c" * ("w0" + 0.0)) AS "own_b",
    ("effect" * "effect") - ("lift_c" * ("w1" + 0.0 + "w0")) AS "own_k",
    SQRT(
      CASE
        WHEN ("lift_c" * (("mean_control" * "mean_control" * "w1") + ("mean_control" * "cumulative_mean" * 0.0) + ("cumulative_mean" * "cumulative_mean" * "w0") + ("lift_c" * (0.0 - ("w1" * "w0"))))) < 0.0
        THEN 0.0
        ELSE "lift_c" * (("mean_control" * "mean_control" * "w1") + ("mean_control" * "cumulative_mean" * 0.0) + ("cumulative_mean" * "cumulative_mean" * "w0") + ("lift_c" * (0.0 - ("w1" * "w0"))))
      END
    ) AS "own_root",
    CASE
      WHEN ("mean_control" * "mean_control") > ("lift_c" * "x0") THEN ("mean_control" * "mean_control") - ("lift_c" * "x0")
    END AS "values_a",
    ("effect" * "mean_control") + ("lift_c" * ("x0" + 0.0)) AS "values_b",
    ("effect" * "effect") - ("lift_c" * ("x1" + 0.0 + "x0")) AS "values_k",
    SQRT(
      CASE
        WHEN ("lift_c" * (("mean_control" * "mean_control" * "x1") + ("mean_control" * "cumulative_mean" * 0.0) + ("cumulative_mean" * "cumulative_mean" * "x0") + ("lift_c" * (0.0 - ("x1" * "x0"))))) < 0.0
        THEN 0.0
        ELSE "lift_c" * (("mean_control" * "mean_control" * "x1") + ("mean_control" * "cumulative_mean" * 0.0) + ("cumulative_mean" * "cumulative_mean" * "x0") + ("lift_c" * (0.0 - ("x1" * "x0"))))
      END
    ) AS "values_root",
    CASE
      WHEN ("mean_control" * "mean_control") > ("lift_c" * 0.0) THEN ("mean_control" * "mean_control") - ("lift_c" * 0.0)
    END AS "buyers_a",
    ("effect" * "mean_control") + ("lift_c" * ((("x0" + "x1") / 2) + 0.0)) AS "buyers_b",
    ("effect" * "effect") - ("lift_c" * ("x0" + "x1" + 0.0 + 0.0)) AS "buyers_k",
    SQRT(
      CASE
        WHEN ("lift_c" * (("mean_control" * "mean_control" * 0.0) + ("mean_control" * "cumulative_mean" * ("x0" + "x1")) + ("cumulative_mean" * "cumulative_mean" * 0.0) + ("lift_c" * (((("x0" + "x1") * ("x0" + "x1")) / 4) - 0.0)))) < 0.0
        THEN 0.0
        ELSE "lift_c" * (("mean_control" * "mean_control" * 0.0) + ("mean_control" * "cumulative_mean" * ("x0" + "x1")) + ("cumulative_mean" * "cumulative_mean" * 0.0) + ("lift_c" * (((("x0" + "x1") * ("x0" + "x1")) / 4) - 0.0)))
      END
    ) AS "buyers_root",
    ("segment_p" * COUNT("segment_p") OVER (PARTITION BY "topic", "bucket_number" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)) / NULLIF(
      COUNT("segment_p") OVER (PARTITION BY "topic", "bucket_number" ORDER BY "segment_p" ASC RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW),
      0
    ) AS "scaled_p",
    SUM("differs_log" * "differs_precision") OVER (
      PARTITION BY "topic", "bucket_number", "segment", "arm_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) - ("differs_log" * "differs_precision") AS "differs_logs",
    SUM("differs_precision") OVER (
      PARTITION BY "topic", "bucket_number", "segment", "arm_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) - "differs_precision" AS "differs_precisions",
    SUM("differs_n") OVER (
      PARTITION BY "topic", "bucket_number", "segment", "arm_number"
      ORDER BY NULL ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    ) - "differs_n" AS "differs_units"
  FROM "sq_lift_critical" AS "t0"
), "sq_lift_roots" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "control", "total_n",
    "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts", "positives_control",
    "negatives_control", "cut_control", "n_control", "mean_control", "variance_control", "correction",
    "srm_p_value", "effect", "w0", "w1", "x0", "x1", "radius", "crossing_level", "critical", "share_alarms",
    "segment_p",
    CASE WHEN "own_a" > 0 THEN "own_b" + CASE WHEN "own_b" < 0 THEN -(
      "own_root"
    ) ELSE "own_root" END END / "own_a" AS "own_far",
    "own_k" / NULLIF(CASE WHEN "own_a" > 0 THEN "own_b" + CASE WHEN "own_b" < 0 THEN -(
      "own_root"
    ) ELSE "own_root" END END, 0) AS "own_near",
    CASE
      WHEN "values_a" > 0 THEN "values_b" + CASE WHEN "values_b" < 0 THEN -(
        "values_root"
      ) ELSE "values_root" END
    END / "values_a" AS "values_far",
    "values_k" / NULLIF(
      CASE
        WHEN "values_a" > 0 THEN "values_b" + CASE WHEN "values_b" < 0 THEN -(
          "values_root"
        ) ELSE "values_root" END
      END,
      0
    ) AS "values_near",
    CASE
      WHEN "buyers_a" > 0 THEN "buyers_b" + CASE WHEN "buyers_b" < 0 THEN -(
        "buyers_root"
      ) ELSE "buyers_root" END
    END / "buyers_a" AS "buyers_far",
    "buyers_k" / NULLIF(
      CASE
        WHEN "buyers_a" > 0 THEN "buyers_b" + CASE WHEN "buyers_b" < 0 THEN -(
          "buyers_root"
        ) ELSE "buyers_root" END
      END,
      0
    ) AS "buyers_near",
    MIN("scaled_p") OVER (
      PARTITION BY "topic", "bucket_number"
      ORDER BY "segment_p" DESC NULLS LAST
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "segment_q",
    CASE
      WHEN "segment" > 0 THEN SQRT(
        (CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END * 0.001) + 1
      ) * EXP(
        CASE
          WHEN (
            (
              -(
                CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END
              ) * CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END * 0.001 * (((("differs_log" - ("differs_logs" / CASE WHEN ("differs_units" > 0) AND ("differs_precisions" > 0) THEN "differs_precisions" END)) * ("differs_log" - ("differs_logs" / CASE WHEN ("differs_units" > 0) AND ("differs_precisions" > 0) THEN "differs_precisions" END))) / ((1 / "differs_precision") + (1 / CASE WHEN ("differs_units" > 0) AND ("differs_precisions" > 0) THEN "differs_precisions" END))) / CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END)
            ) / (((CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END * 0.001) + 1) * 2)
          ) < -700.0 THEN -700.0
          ELSE (
            -(
              CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END
            ) * CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END * 0.001 * (((("differs_log" - ("differs_logs" / CASE WHEN ("differs_units" > 0) AND ("differs_precisions" > 0) THEN "differs_precisions" END)) * ("differs_log" - ("differs_logs" / CASE WHEN ("differs_units" > 0) AND ("differs_precisions" > 0) THEN "differs_precisions" END))) / ((1 / "differs_precision") + (1 / CASE WHEN ("differs_units" > 0) AND ("differs_precisions" > 0) THEN "differs_precisions" END))) / CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END)
          ) / (((CASE WHEN "differs_units" > 0 THEN ("differs_n" * "differs_units") / ("differs_n" + "differs_units") END * 0.001) + 1) * 2)
        END
      )
    END AS "differs_segment_p"
  FROM "sq_lift_quadratics" AS "t0"
), "sq_lift_ends" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "control", "total_n",
    "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts", "positives_control",
    "negatives_control", "cut_control", "n_control", "mean_control", "variance_control", "correction",
    "srm_p_value", "effect", "w0", "w1", "x0", "x1", "radius", "crossing_level", "critical", "own_far",
    "values_far", "share_alarms", "segment_p", "segment_q", "differs_segment_p",
    LEAST(
      "own_far", "own_near", "values_far", "values_near",
      CASE WHEN ("mean_control" * "cumulative_mean") > 0 THEN "buyers_far" ELSE "own_far" END,
      CASE WHEN ("mean_control" * "cumulative_mean") > 0 THEN "buyers_near" ELSE "own_far" END
    ) AS "least_root",
    -(
      LEAST(
        -("own_far"),
        -("own_near"),
        -("values_far"),
        -("values_near"),
        -(CASE WHEN ("mean_control" * "cumulative_mean") > 0 THEN "buyers_far" ELSE "own_far" END),
        -(CASE WHEN ("mean_control" * "cumulative_mean") > 0 THEN "buyers_near" ELSE "own_far" END)
      )
    ) AS "greatest_root",
    ("differs_segment_p" * COUNT("differs_segment_p") OVER (PARTITION BY "topic", "bucket_number" ORDER BY NULL ASC ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)) / NULLIF(
      COUNT("differs_segment_p") OVER (
        PARTITION BY "topic", "bucket_number"
        ORDER BY "differs_segment_p" ASC
        RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
      ),
      0
    ) AS "differs_scaled_p"
  FROM "sq_lift_roots" AS "t0"
), "sq_bounds" AS (
  SELECT
    "topic", "segment", "segment_value", "bucket_number", "arm_number", "arm", "bucket", "control", "total_n",
    "cumulative_mean", "cumulative_variance", "positives", "negatives", "cuts", "positives_control",
    "negatives_control", "cut_control", "n_control", "mean_control", "variance_control", "correction",
    "srm_p_value", "effect", "crossing_level", "share_alarms", "segment_p", "segment_q", "differs_segment_p",
    "effect" - "radius" AS "effect_lower",
    "effect" + "radius" AS "effect_upper",
    "effect" / NULLIF(ABS("mean_control"), 0) AS "lift",
    CASE
      WHEN ABS("own_far" + "values_far") >= 0 THEN CASE WHEN "mean_control" < 0 THEN -(
        "greatest_root"
      ) ELSE "least_root" END
    END AS "lift_lower",
    CASE
      WHEN ABS("own_far" + "values_far") >= 0 THEN CASE WHEN "mean_control" < 0 THEN -(
        "least_root"
      ) ELSE "greatest_root" END
    END AS "lift_upper",
    ("radius" > 0)
    AND (
      (("critical" * 16 * CASE WHEN "w0" < "x0" THEN "x0" ELSE "w0" END) >= ("mean_control" * "mean_control"))
      OR (("critical" * 16 * CASE WHEN "w1" < "x1" THEN "x1" ELSE "w1" END) >= ("cumulative_mean" * "cumulative_mean"))
    ) AS "imprecise",
    MIN("differs_scaled_p") OVER (
      PARTITION BY "topic", "bucket_number"
      ORDER BY "differs_segment_p" DESC NULLS LAST
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "differs_segment_q"
  FROM "sq_lift_ends" AS "t0"
), "sq_decisions" AS (
  SELECT
    "topic", "segment", "segment_value", "arm", "bucket", "control", "total_n", "cumulative_mean",
    "cumulative_variance", "positives", "negatives", "cuts", "positives_control", "negatives_control",
    "cut_control", "n_control", "mean_control", "variance_control", "correction", "srm_p_value", "effect",
    "crossing_level", "effect_lower", "effect_upper", "lift", "lift_lower", "lift_upper", "imprecise",
    "share_alarms", "segment_p", "segment_q", "differs_segment_p", "differs_segment_q",
    MIN(CASE WHEN ("effect_lower" > 0) OR ("effect_upper" < 0) THEN "bucket" END) OVER (
      PARTITION BY "topic", "segment", "segment_value", "arm_number"
      ORDER BY "bucket_number" ASC
      ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW
    ) AS "first_decided"
  FROM "sq_bounds" AS "t0"
)
SELECT
  'checkout' AS "experiment",
  CASE "t0"."topic" WHEN 0 THEN 'converted' WHEN 1 THEN 'revenue' ELSE NULL END AS "metric",
  CASE "t0"."segment" WHEN 0 THEN '(all)' WHEN 1 THEN 'device' ELSE NULL END AS "segment",
  "t0"."segment_value", "t0"."bucket", "t0"."arm", "t0"."control",
  CAST("t0"."n_control" AS BIGINT) AS "n_control",
  CAST("t0"."total_n" AS BIGINT) AS "n_arm",
  "t0"."mean_control",
  "t0"."cumulative_mean" AS "mean_arm",
  "t0"."effect", "t0"."effect_lower", "t0"."effect_upper", "t0"."lift", "t0"."lift_lower", "t0"."lift_upper",
  CASE
    WHEN ("t0"."correction" * "t0"."crossing_level") > 1.0 THEN 1.0
    ELSE "t0"."correction" * "t0"."crossing_level"
  END AS "p_value",
  CASE
    WHEN CASE WHEN "t0"."segment_p" IS NOT NULL THEN "t0"."segment_q" ELSE NULL END > 1.0 THEN 1.0
    ELSE CASE WHEN "t0"."segment_p" IS NOT NULL THEN "t0"."segment_q" ELSE NULL END
  END AS "q_value",
  CASE WHEN "t0"."effect_lower" > 0 THEN 'better' WHEN "t0"."effect_upper" < 0 THEN 'worse' ELSE 'undecided' END AS "verdict",
  "t0"."first_decided", "t0"."srm_p_value",
  CASE
    WHEN ("t0"."n_control" < 30) OR ("t0"."total_n" < 30) THEN 'too few units'
    WHEN "t0"."effect" IS NULL THEN 'denominator is 0'
    WHEN ("t0"."variance_control" + "t0"."cumulative_variance") IS NULL THEN 'variance is missing'
    WHEN ("t0"."effect_lower" IS NULL) OR (("t0"."variance_control" + "t0"."cumulative_variance") = 0)
    THEN 'no variance'
    WHEN "t0"."mean_control" = 0 THEN 'control mean too close to 0'
    WHEN ("t0"."variance_control" = 0) OR ("t0"."cumulative_variance" = 0) THEN 'no variance in one arm'
    WHEN "t0"."lift_upper" IS NULL THEN 'control mean too close to 0'
    ELSE NULL
  END AS "note",
  'centered' AS "method",
  CAST(0.05 AS DOUBLE) AS "alpha",
  CAST(0.001 AS DOUBLE) AS "rho2",
  NULLIF(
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
      IFF(
        (2 + 1) >= 1,
        2 + 1,
        2 + 1 + LENGTH(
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
      )
    ),
    ''
  ) AS "caution",
  CASE
    WHEN CASE WHEN "t0"."differs_segment_p" IS NOT NULL THEN "t0"."differs_segment_q" ELSE NULL END > 1.0
    THEN 1.0
    ELSE CASE WHEN "t0"."differs_segment_p" IS NOT NULL THEN "t0"."differs_segment_q" ELSE NULL END
  END AS "differs_q_value"
FROM "sq_decisions" AS "t0"
ORDER BY
  "t0"."topic" ASC,
  "t0"."segment" ASC,
  "t0"."segment_value" ASC,
  "t0"."bucket" ASC,
  "t0"."arm" ASC
