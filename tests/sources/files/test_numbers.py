import math

import pytest

from seqsql.errors import InputError


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["1", "-2.5", "1e3", ".5", "1.250", "+3"], [1, -2.5, 1000, 0.5, 1.25, 3]),
        (["12,5", "1.250", "1.234.567,89", "1,5E-3"], [12.5, 1250, 1234567.89, 0.0015]),
        (["1,250", "1,234,567.5", "12,34,567"], [1250, 1234567.5, 1234567]),
        (["1 250,5", "1\u202f250", "1'250", " 7 "], [1250.5, 1250, 1250, 7]),
        (["0.250", "1.250"], [0.25, 1.25]),
        (["$1,250.50", "-$3", "$-4", "($5.25)", "$ (6)", "7"], [1250.5, -3, -4, -5.25, -6, 7]),
        (["1.250,50 €", "−3 €"], [1250.5, -3]),
        (["EUR 2,5", "3 EUR"], [2.5, 3]),
        (["kr. 2.5"], [2.5]),
        (["12.3%", "-5 %", "0"], [0.123, -0.05, 0]),
        (["TRUE", "false", "Yes", "nO", "T", "F"], [1, 0, 1, 0, 1, 0]),
        (["NA", "NULL", "\\N", "", "n/a", "#N/A", " NA ", "1"], [None] * 7 + [1]),
        (["inf", "-Inf", "Infinity"], [math.inf, -math.inf, math.inf]),
    ],
)
def test_spellings(cells, written, expected):
    assert cells(written, "number")["x"] == expected


def test_nan_stays(cells):
    assert math.isnan(cells(["1,5", "NaN"], "number")["x"][1])


@pytest.mark.parametrize(
    "bad", ["1_000", "+-1", "0x10", "1.2.3", "12,34,5", "-", "#DIV/0!", "5k", "１２", "1 2"]
)
def test_a_late_bad_cell_is_named(cells, bad):
    with pytest.raises(InputError) as raised:
        cells([bad], "number", after="2.5")
    assert f'data.csv, row 5,002, column "x": "{bad}" is not a number' in str(raised.value)


@pytest.mark.parametrize(
    ("after", "late", "expected"),
    [("1", "2.5", [1, 2.5]), ("", "2,5", [None, 2.5]), ("1.250", "2,5", [1250, 2.5]), ("1", "true", [1, 1])],
)
def test_the_kind_of_column_shows_late(cells, after, late, expected):
    assert cells([late], "number", after=after)["x"][-2:] == expected


@pytest.mark.parametrize("after", [None, "7", "1500"])
@pytest.mark.parametrize("written", ["1.125", "1,125"])
def test_decimals_or_thousands(cells, written, after):
    with pytest.raises(InputError, match=r"ambiguous.*--decimal"):
        cells([written], "number", after=after)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["R$ 900", "R$ 1.100"], [900, 1100]),
        (["R$ 1.500"], [1500]),
        (["900", "1.125", "0"], [900, 1125, 0]),
        (["7", "1.250"], [7, 1250]),
        (['"$1,250"'], [1250]),
    ],
)
def test_a_columns_own_cells_show_thousands(read, write, written, expected):
    outcome = read(write("arm,x\n" + "".join(f"a,{cell}\n" for cell in written)), {"x": "number"})
    assert outcome["x"] == expected and "--decimal" in outcome.warnings


def test_a_column_at_odds_with_its_neighbour_is_refused(read, write):
    with pytest.raises(InputError, match="ambiguous"):
        read(write("x,y\n900,0.5\n1.100,0.25\n"), {"x": "number"})


def test_the_option_settles_it(cells):
    assert cells(["1.250"], "number", decimal=",")["x"] == [1250]
    assert cells(["1.250"], "number", decimal=".")["x"] == [1.25]
    with pytest.raises(InputError, match=r'"1\.5" is not a number with a decimal comma'):
        cells(["1.5"], "number", decimal=",", after="1")
    with pytest.raises(InputError, match="--decimal must be"):
        cells(["1"], "number", decimal="comma")


def test_another_column_settles_it(read, write):
    assert read(write("x;y\n1.250;0,5\n"), {"x": "number"})["x"] == [1250]
    clean = read(write("x,y\n1.250,0.5\n"), {"x": "number"})
    assert (clean["x"], clean.warnings) == ([1.25], "")
    with pytest.raises(InputError, match="ambiguous"):
        read(write("x;y;z\n1.250;0,5;0.5\n"), {"x": "number"})


def test_bare_between_commas_is_a_decimal_point(read, write):
    outcome = read(write("arm,x\na,1.250\n"), {"x": "number"})
    assert outcome["x"] == [1.25]
    assert "--decimal" in outcome.warnings
    with pytest.raises(InputError, match="ambiguous"):
        read(write('arm,x\na,"1.250"\n'), {"x": "number"})


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["1.5", "2.5", "3,5"], 'row 4.*"3,5" is not a number with a decimal point'),
        (["$5", "€5"], "row 3.*mixes"),
        (["5%", "15"], "row 3.*no percent sign"),
    ],
)
def test_mixtures_are_refused(cells, written, message):
    with pytest.raises(InputError, match=message):
        cells(written, "number")
