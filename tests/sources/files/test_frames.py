import math
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from seqsql.errors import InputError

DATA = {"arm": [" a", None], "y": [1, 2], "t": ["2026-01-31", "NaT"]}


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
def test_kinds_of_frame(read, make):
    outcome = read(make(DATA), {"t": "time", "arm": "label", "y": "number"})
    assert outcome.table.to_pydict() == {"t": [date(2026, 1, 31), None], "arm": ["a", None], "y": [1, 2]}
    assert (outcome.type("y"), outcome.selection.portable) == ("int64", False)


def test_a_stream_serves_both_passes(read):
    outcome = read(pa.table({"y": ["1"] * 3000 + ["2,5"]}).to_reader(), {"y": "number"})
    assert (sum(outcome["y"]), outcome.passes) == (3002.5, 2)


@pytest.mark.parametrize(
    ("values", "role", "expected"),
    [
        (pd.Categorical(["a", None]), "label", ["a", None]),
        (pd.Categorical([0, 1]), "label", ["0", "1"]),
        (pd.Categorical([1.251]), "number", [1.251]),
        (pd.cut([1], [0, 5]), "label", ["(0, 5]"]),
        ([1, "a", None], "label", ["1", "a", None]),
        ([1, "2.5", True, np.nan], "number", [1, 2.5, 1, None]),
        ([2**70, 2**70 + 1], "id", [str(2**70), str(2**70 + 1)]),
        (pd.array([2**62 + 1, None], "Int64"), "id", [2**62 + 1, None]),
        (np.array([1.5], "float16"), "number", [1.5]),
        ([None, None], "number", [None, None]),
        ([np.nan], "time", [None]),
        ([20260131, np.nan], "time", [date(2026, 1, 31), None]),
        ([1769868300, np.nan], "time", [datetime(2026, 1, 31, 14, 5, tzinfo=UTC), None]),
        (
            [date(2026, 1, 1), datetime(2026, 1, 1, 5)],
            "time",
            [datetime(2026, 1, 1), datetime(2026, 1, 1, 5)],
        ),
        (pd.to_datetime(["2026-01-01 01:00+01:00"]), "time", [datetime(2026, 1, 1, tzinfo=UTC)]),
        (pd.period_range("2026-01-31", periods=1), "time", [date(2026, 1, 31)]),
        ([1, 2], "number_or_time", [1, 2]),
    ],
)
def test_pandas_columns(read, values, role, expected):
    assert read(pd.DataFrame({"x": values}), {"x": role})["x"] == expected


def test_pandas_names(opened, read):
    frame = pd.DataFrame([[1, object(), 3]], columns=[0, " odd", "odd"], index=pd.Index(["a"], name="arm"))
    assert opened(frame).names == ["0", "odd", "odd", "arm"]
    assert read(frame, {"arm": "label", "0": "number"}).table.to_pylist() == [{"arm": "a", "0": 1}]


def test_polars_columns(read):
    columns = {"*": pl.Series(["a"], dtype=pl.Enum(["a"])), "nan": [math.nan], "odd": pl.Series([object()])}
    outcome = read(pl.DataFrame(columns), {"*": "label", "nan": "label", "y": ("nan", "number")})
    assert (outcome["*"], outcome["nan"]) == (["a"], [None])
    assert math.isnan(outcome["y"][0])


def test_a_lazy_frame_computes_only_what_is_selected(read):
    frame = pl.LazyFrame(DATA).with_columns(fails=pl.col("arm").cast(pl.Int64))
    assert read(frame, {"y": "number"})["y"] == [1, 2]


@pytest.mark.parametrize("thing", [[1], pd.Series([1])])
def test_not_a_frame(opened, thing):
    with pytest.raises(InputError, match="cannot read a"):
        opened(thing)
