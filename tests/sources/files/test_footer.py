import gzip

import openpyxl
import pytest

BODY = "arm,visits,sales\n" + "".join(f"{'ab'[i % 2]},{i},{i}.25\n" for i in range(1, 8))
VISITS = list(range(1, 8))


@pytest.mark.parametrize(
    "footer",
    [
        "Total,28,29.75",
        "Total,28",
        ",28,29.75",
        ",,29.75",
        "\n,28,",
        "All arms,28,29.75",
        ",28,29.8",
        "All arms,28,10.4%",
        ",28,29.75\n" + "a note\n" * 6,
        ",,\n,28,29.75\nAverage,4,4.25\n\n",
    ],
)
def test_sums_are_left_out_and_named(read, write, footer):
    outcome = read(write(f"{BODY}{footer}\n"), {"visits": "number"})
    assert outcome["visits"] == VISITS and "left out the footer" in outcome.warnings


@pytest.mark.parametrize(("last", "visits"), [("a,28,3.5", 28), (",5,1", 5), ("\nb,9,", 9)])
def test_other_last_rows_are_data(read, write, last, visits):
    outcome = read(write(f"{BODY}{last}\n"), {"visits": "number"})
    assert (outcome["visits"], outcome.warnings) == ([*VISITS, visits], "")


@pytest.mark.parametrize(
    "text",
    ["name,y\nAnn,1\nBo,5\nSuma,2\n", "k,y\n" + "a,1\n" * 1500 + "mean,2\n" * 20, "k,y\na,1\nb,1\n,2\n"],
)
def test_a_name_or_a_chance_sum_makes_no_footer(read, write, text):
    assert read(write(text), {"y": "number"})["y"][-1] == 2


def test_a_label_that_is_a_value_above_is_data(read, write):
    assert read(write("brand,y\nTotal,1\nShell,5\nTotal,2\n"), {"y": "number"})["y"] == [1, 5, 2]


@pytest.mark.parametrize("save", [gzip.compress, lambda text: text.decode().encode("utf-16"), bytes])
def test_below_many_rows_of_one_column(read, write, save):
    text = "click\n" + "1\n0\n" * 20_000 + "20000\n"
    assert sum(read(write(save(text.encode())), {"click": "number"})["click"]) == 20_000


def test_unlabelled_sums_below_a_blank_row_of_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["day", "n", "ones"], ["Mon", 10, 1], ["Tue", 20, 4], [], [None, 30, 5]):
        book.active.append(row)
    book.save(tmp_path / "b.xlsx")
    assert read(tmp_path / "b.xlsx", {"n": "number"})["n"] == [10, 20]
