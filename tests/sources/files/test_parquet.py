from datetime import UTC, date, datetime
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from seqsql.errors import InputError
from seqsql.sources.files import ReadOptions, open_file, open_frame


@pytest.fixture
def parquet(write):
    def parquet(name="data.parquet", **columns):
        path = write(b"", name)
        pq.write_table(pa.table(columns), path)
        return path

    return parquet


def test_types_are_kept_and_text_is_parsed(read, parquet):
    path = parquet(
        id=[2**62 + 1], arm=[True], money=[Decimal("1.25")], text=["1,5"], day=["31/01/2026"], key=[20260131],
        epoch=[1769868300000], nanos=pa.array([1769868300 * 10**9], pa.timestamp("ns")), ID=[" x "],
    )  # fmt: skip
    roles = {"id": "id", "arm": "label", "money": "number", "text": "number", "other": ("ID", "label")}
    outcome = read(path, roles | dict.fromkeys(["day", "key", "epoch", "nanos"], "time"))
    day, time = date(2026, 1, 31), datetime(2026, 1, 31, 14, 5)
    expected = [2**62 + 1, True, Decimal("1.25"), 1.5, "x", day, day, time.replace(tzinfo=UTC), time]
    assert list(outcome.table.to_pylist()[0].values()) == expected
    assert outcome.selection.portable


@pytest.mark.parametrize(
    ("values", "role", "message"),
    [
        ([date(2026, 1, 31)], "number", "has the type DATE"),
        ([True], "time", "has the type BOOLEAN"),
        ([[1]], "label", "lists or records"),
        (["1"] * 3000 + ["x"], "number", 'row 3,001, column "x": "x"'),
        ([1, 2], "time", 'row 1, column "x": "1"'),
        ([1.0, 2.0**60], "id", "row 2.*rounded"),
    ],
)
def test_wrong_columns(read, parquet, values, role, message):
    with pytest.raises(InputError, match=message):
        read(parquet(x=values), {"x": role})


def test_files_with_different_types_lose_nothing(read, parquet, tmp_path):
    parquet("1.parquet", y=[1], id=[7.0], t=[date(2026, 1, 31)])
    parquet("2.parquet", id=["7"], y=[1.5], t=[datetime(2026, 1, 31, 14)])
    outcome = read(tmp_path, {"y": "number", "id": "id", "t": "time"})
    assert (outcome["y"], outcome["id"]) == ([1, 1.5], ["7", "7"])
    assert outcome["t"] == [datetime(2026, 1, 31), datetime(2026, 1, 31, 14)]


def test_files_with_columns_in_another_order(read, parquet, tmp_path):
    parquet("1.parquet", a=[1], b=[2])
    parquet("2.parquet", b=[4], a=[3])
    assert read(tmp_path, {"a": "number"})["a"] == [1, 3]


def test_a_partitioned_folder(read, parquet, write, tmp_path):
    parquet("zip=01/part-0", y=[1])
    parquet("zip=NA/part-0.parquet", y=[2])
    parquet("zip=__HIVE_DEFAULT_PARTITION__/part-0.parquet", y=[3])
    parquet("_temporary/part-0.parquet", y=[4])
    write("", "_SUCCESS")
    outcome = read(tmp_path, {"zip": "label", "y": "number"})
    assert (outcome["zip"], outcome["y"]) == (["01", "NA", None], [1, 2, 3])
    write("", "_delta_log/0.json")
    with pytest.raises(InputError, match="deleted rows"):
        read(tmp_path, {"y": "number"})


def test_a_folder_name_does_not_overwrite_a_column(read, parquet):
    assert read(parquet("y=5/data.parquet", y=[1]), {"y": "number"})["y"] == [1]


def test_a_cut_file(read, parquet, write):
    with pytest.raises(InputError, match="cut short"):
        read(write(parquet(y=[1]).read_bytes()[:-9]), {"y": "number"})


def test_filters_and_projections_reach_the_scan(backend, opened, parquet):
    path = parquet(wave=[1, 2], text=["1", "2"], spare=[1, 2])
    selection = opened(path).select(
        {"w": ("wave", "auto"), "y": ("text", "number"), "s": ("spare", "number")}
    )
    table = backend.sql(selection.sql, schema=selection.schema)
    [(_, plan)] = backend.con.execute(
        f"EXPLAIN {backend.compile(table.filter(table.w == 2).select('y'))}"
    ).fetchall()
    assert "wave=2" in plan.partition("Filters:")[2].replace(" ", "")
    assert "spare" not in plan


def test_a_read_only_database(parquet, tmp_path):
    duckdb.connect(tmp_path / "shop.duckdb").close()
    con = duckdb.connect(tmp_path / "shop.duckdb", read_only=True)
    for reader in (
        open_file(con, str(parquet(y=["1,5"])), ReadOptions(), tmp_path, thorough=True),
        open_frame(con, pa.table({"y": ["1,5"]}), ReadOptions(), thorough=True),
    ):
        assert con.sql(reader.select({"y": ("y", "number")}).sql).fetchall() == [(1.5,)]
