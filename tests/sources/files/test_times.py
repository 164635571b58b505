from datetime import UTC, date, datetime

import pytest

from seqsql.errors import InputError

DAY = date(2026, 1, 31)
LOCAL = datetime(2026, 1, 31, 14, 5)
INSTANT = LOCAL.replace(tzinfo=UTC)
SECONDS = int(INSTANT.timestamp())

DAYS = [
    "2026-01-31",
    "2026/1/31",
    "31.01.2026",
    "31/01/2026",
    "1/31/2026",
    "1/31/26",
    "31-01-2026",
    "20260131",
]
DAYS += ["31 Jan 2026", "31-JAN-26", "January 31, 2026"]
LOCALS = ["2026-01-31 14:05:00", "2026-01-31T14:05", "1/31/2026 2:05 PM", "1/31/2026, 2:05:00\u202fpm"]
LOCALS += ["31.01.2026 14:05", "20260131140500", "20260131T140500", " 2026-01-31 14:05:00,000 "]
INSTANTS = ["2026-01-31T14:05:00Z", "2026-01-31T14:05Z", "2026-01-31 14:05:00 UTC", "2026-01-31 09:05:00-05"]
INSTANTS += ["2026-01-31T19:35:00+05:30", "2026-01-31 15:05:00.000 +0100", "20260131T140500Z", f"{SECONDS}.0"]
INSTANTS += [SECONDS * scale for scale in (1, 10**3, 10**6, 10**9)]


@pytest.mark.parametrize(
    ("written", "expected"),
    [(text, value) for texts, value in [(DAYS, DAY), (LOCALS, LOCAL), (INSTANTS, INSTANT)] for text in texts],
)
def test_spellings(cells, written, expected):
    assert cells([written, "", "NA"], "time")["x"] == [expected, None, None]


def test_mixed_precision(cells):
    written = ["2026-01-31", "2026-01-31 14:05", "2026-01-31T14:05:00.5", "2026-01-31 14:05:00.123456789"]
    assert cells(written, "time")["x"] == [
        datetime(2026, 1, 31),
        LOCAL,
        LOCAL.replace(microsecond=500000),
        LOCAL.replace(microsecond=123456),
    ]


def test_noon_and_midnight(cells):
    assert [time.hour for time in cells(["1/31/2026 12:05 AM", "1/31/2026 12:05 PM"], "time")["x"]] == [0, 12]


def test_a_date_and_hour_is_no_epoch(cells):
    assert cells(["2026013114"], "time")["x"] == [datetime(2026, 1, 31, 14)]


def test_a_late_time_of_day_is_kept(cells):
    assert cells(["2026-01-31 14:05:00"], "time", after="2026-01-31")["x"][-1] == LOCAL


@pytest.mark.parametrize("order", [1, -1])
def test_times_with_and_without_offsets(cells, order):
    after, late = ["2026-01-31 15:05:00", "2026-01-31 16:05:00+02:00"][::order]
    outcome = cells([late], "time", after=after, timezone="Europe/Berlin")
    assert outcome["x"][-2:] == [INSTANT, INSTANT]
    assert "Europe/Berlin" in outcome.warnings


def test_the_order_shows_late(cells):
    assert cells(["03/13/2026"], "time", after="03/04/2026")["x"][0] == date(2026, 3, 4)
    assert cells(["13/03/2026"], "time", after="03/04/2026")["x"][0] == date(2026, 4, 3)


@pytest.mark.parametrize("written", ["03/04/2026", "03-04-2026 10:00", "26/01/31"])
def test_an_open_order_is_refused(cells, written):
    with pytest.raises(InputError, match=r'ambiguous.*--date-format "%d'):
        cells([written], "time")


def test_dots_put_the_day_first(cells):
    outcome = cells(["03.04.2026"], "time")
    assert outcome["x"] == [date(2026, 4, 3)]
    assert "--date-format" in outcome.warnings


@pytest.mark.parametrize(
    ("written", "date_format", "expected"),
    [
        ("03/04/2026", "%m/%d/%Y", date(2026, 3, 4)),
        ("03/04/2026 14:05", "%d/%m/%Y", datetime(2026, 4, 3, 14, 5)),
        ("2026-03-04", "%Y-%d-%m", date(2026, 4, 3)),
        ("14h05 31/01/26", "%Hh%M %d/%m/%y", LOCAL),
        ("31/01/2026 15:05 +0100", "%d/%m/%Y %H:%M %z", INSTANT),
        ("2026-01-31T14:05:00Z", "%Y-%m-%dT%H:%M:%SZ", INSTANT),
        ("2026-01-31", "%d/%m/%Y", DAY),
    ],
)
def test_date_format(cells, written, date_format, expected):
    assert cells([written], "time", date_format=date_format)["x"] == [expected]


@pytest.mark.parametrize(
    ("written", "date_format"),
    [("1/31/2026", "%d/%m/%Y"), ("31/01/26", "%d/%m/%Y"), ("1/1/2026", "DD/MM/YYYY"), ("1", "%Y%m%Q")],
)
def test_a_date_format_that_does_not_fit(cells, written, date_format):
    with pytest.raises(InputError, match="--date-format"):
        cells([written], "time", date_format=date_format)


@pytest.mark.parametrize(
    ("after", "bad"),
    [
        ("2026-01-31", "2026-02-30"),
        ("2026-01-31", "26-01-31"),
        ("2026-01-31", "epoch"),
        ("2026-01-31", "2026-01-3x"),
        ("2026-01-31 14:05:00", "2026-01-31 14:05:00 EST"),
        ("31/01/2026", "01/31/2026"),
        ("1/31/2026 2:05 PM", "1/31/2026 14:05 PM"),
        (SECONDS, SECONDS * 1000),
        (SECONDS, 0),
        ("", "46053"),
    ],
)
def test_a_late_bad_cell_is_named(cells, after, bad):
    with pytest.raises(InputError) as raised:
        cells([bad], "time", after=after)
    assert f'row 5,002, column "x": "{bad}" is not' in str(raised.value)
