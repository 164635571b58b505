from datetime import date, datetime

import openpyxl
import pytest

from seqsql.errors import InputError


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()  # its first sheet stays empty
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return workbook


def test_cells_keep_their_meaning(read, workbook):
    rows = [
        ["Checkout test"],
        [],
        [None, " arm ", "y", "day", "time"],
        [None, 0, 1.251, date(2026, 3, 4), datetime(2026, 3, 4, 14, 5)],
        [],
        [None, "01", "2,5", date(2026, 3, 5), datetime(2026, 3, 5)],
        [None, 1.0, True],
    ]
    outcome = read(workbook(data=rows), {"arm": "label", "y": "number", "day": "time", "time": "time"})
    assert outcome.table.to_pydict() == {
        "arm": ["0", "01", "1"],
        "y": [1.251, 2.5, 1],
        "day": [date(2026, 3, 4), date(2026, 3, 5), None],
        "time": [datetime(2026, 3, 4, 14, 5), datetime(2026, 3, 5), None],
    }
    assert not outcome.warnings


@pytest.mark.parametrize(
    ("cell", "role", "message"), [("#DIV/0!", "number", '"#DIV/0!" is not'), (1.2345e19, "id", ".*rounded")]
)
def test_bad_cells(read, workbook, cell, role, message):
    with pytest.raises(InputError, match=f'row 4, column "y": {message}'):
        read(workbook(data=[["arm", "y"], ["a", 1], [], ["b", cell]]), {"y": role})


def test_sheets(read, workbook):
    path = workbook(old=[["arm", "y"], ["a", 1]], new=[["arm", "y"], ["a", 2]])
    assert read(path, {"y": "number"}, sheet="New")["y"] == [2]
    with pytest.raises(InputError, match=r'"old", "new".*--sheet'):
        read(path, {"y": "number"})
    with pytest.raises(InputError, match='did you mean "new"'):
        read(path, {"y": "number"}, sheet="news")


def test_a_cover_sheet_is_passed_over(read, workbook):
    outcome = read(workbook(cover=[["Read me"]], data=[["arm", "y"], ["a", 2]]), {"y": "number"})
    assert outcome["y"] == [2]
    assert 'sheet "data"' in outcome.warnings


def test_empty_and_cut_workbooks(read, workbook, write):
    with pytest.raises(InputError, match="is empty"):
        read(workbook(), {"y": "number"})
    with pytest.raises(InputError, match="cut short"):
        read(write(workbook().read_bytes()[:-100]), {"y": "number"})
