"""Times as text and in NetCDF's calendars."""

import numpy as np
import pytest

from mralp._io.calendars import decode_times, real_dates, time_labels
from mralp._io.dates import read_dates


def read(*cells, near=None):
    return read_dates(cells, None, lambda row: f"line {row + 2}", near).astype("M8[m]").astype(str)


@pytest.mark.parametrize(
    "cell",
    [
        "2021-06-01 12:00 UTC-05:00",
        "2021-06-01 12:00-05",
        "2021-06-01 12:00 (GMT−5)",
        "2021-06-01T19:00:00.000GMT+0200",
        "2021-06-01 22:30 utc + 5:30",
        "2021-06-02 06:00+13:00[Pacific/Apia]",
        "Tue Jun 01 2021 13:00:00 GMT-0400 (Eastern Daylight Time)",
        "1 June 2021, 12:00 p.m. UTC-5",
        "1-Jun-2021 11:00 AM -0600 CST",
        "2021/6/1 17:00 UTC",
        "2021-06-01T17:00Z",
    ],
)
def test_an_offset_from_utc_has_its_usual_sign(cell):
    assert read(cell) == "2021-06-01T17:00"


def test_midnight_and_months():
    cells = "2021-06-01 12:00 AM", "2021-05-31 24:00", "June 2021", ""
    assert list(read(*cells)) == ["2021-06-01T00:00"] * 3 + ["NaT"]


@pytest.mark.parametrize(
    ("time", "cause"),
    [("12:00 CST", "time zone"), ("08:00-17:00", "time zone"), ("25:00", "not a date")],
)
def test_unclear_times_are_refused(time, cause):
    with pytest.raises(ValueError, match=f"line 3.*{cause}"):
        read("2021-06-01", f"2021-06-01 {time}")


@pytest.mark.parametrize("form", ["1/31/{:02}", "31.1.{:02}", "31-Jan-{:02}", "Jan 31, {:02}"])
@pytest.mark.parametrize("years", [(1955, 1968, 1995), (1962, 1999, 2021), (1921, 1945, 1980)])
def test_years_of_two_digits_make_one_record_in_the_past(form, years):
    with pytest.warns(UserWarning, match=f"{years[0]} to {years[-1]}"):
        dates = read(*(form.format(year % 100) for year in years))
    assert list(dates) == [f"{year}-01-31T00:00" for year in years]


@pytest.mark.parametrize(("near", "year"), [(1950, 1940), (2020, 2040)])
def test_years_of_two_digits_stay_near_those_of_a_fit(near, year):
    with pytest.warns(UserWarning, match="in full"):
        assert read("1/31/40", near=near) == f"{year}-01-31T00:00"


@pytest.mark.parametrize(
    ("units", "calendar", "value", "expected"),
    [
        ("days since 2000-01-01", "noleap", 59, "2000-03-01T00"),
        ("days since 2000-01-01", "standard", 59, "2000-02-29T00"),
        ("days since 1-1-1 00:00:0.0", "365_day", 365.5, "0002-01-01T12"),
        ("months since 2000-01", "360_day", 13.5, "2001-02-16T00"),
        ("days since 2000-01-01", "Julian", 0, "2000-01-14T00"),
        ("hours since 2000-01-01 00:00 -6:00", "standard", 1, "2000-01-01T07"),
        ("hours since 2000-01-01T06:00:00 UTC+2", "standard", 1, "2000-01-01T05"),
        ("hours since 2000-01-01 06:00:00 0:00", "standard", 1, "2000-01-01T07"),
        ("Hours since 2000-01-01 12", "gregorian", 1, "2000-01-01T13"),
        ("nanoseconds since 2000-01-01", "standard", 3.6e12, "2000-01-01T01"),
    ],
)
def test_calendars_and_reference_times(units, calendar, value, expected):
    dates, are_moved = real_dates(decode_times(np.array([value, np.nan]), units, calendar))
    assert (dates[0], np.isnat(dates[1]), are_moved) == (np.datetime64(expected), True, False)


def test_days_that_do_not_exist_stay_distinct_and_in_order():
    moments = decode_times(np.arange(361.0), "days since 2001-01-01", "360_day")
    dates, are_moved = real_dates(moments)
    assert (time_labels(moments)[59], are_moved) == ("2001-02-30", True)
    days = (dates - np.datetime64("2001-01-01")) / np.timedelta64(1, "D")
    assert days == pytest.approx(np.arange(361) * 365 / 360)
