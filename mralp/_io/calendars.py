"""The times of a NetCDF file, in any of the CF conventions' calendars, through cftime."""

import re
from datetime import datetime
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._extras import require
from mralp._io.dates import since_midnight

_UNITS = re.compile(r"\s*(\w+)\s+since\s+(-?\d+(?:-\d+){0,2})[T ]*(.*)", re.IGNORECASE)
_NO_TIME = float(np.iinfo(np.int64).min)  # as xarray writes NaT
_REAL = "proleptic_gregorian"


def decode_times(values: Floats, units: str, calendar: str) -> list[Any]:
    """cftime's dates in UTC, with None for a missing one. ValueError if it cannot tell them."""
    cftime = require("cftime", "geo", "Reading times from NetCDF")
    parts = _UNITS.fullmatch(units)
    if parts is None:
        raise ValueError("they name no date")
    step = parts[1].lower()
    origin = parts[2] + "-1" * (2 - parts[2].lstrip("-").count("-"))
    # cftime passes over what it cannot read of a time of day, such as "UTC+2".
    shift = since_midnight(re.sub(r"(?<=\d)\s+(?=\d+:\d\d$)", " +", parts[3]))
    known = np.flatnonzero(np.isfinite(values) & (values != _NO_TIME))
    counts = values[known]
    if step.startswith("nanosecond"):
        step = "microseconds"
        counts = counts / 1000
    moments: list[Any] = [None] * len(values)
    if len(known):
        try:
            decoded = cftime.num2date(counts, f"{step} since {origin}", calendar.lower())
        except (OverflowError, TypeError) as error:
            raise ValueError(str(error)) from None
        for i, moment in zip(known, decoded, strict=True):
            moments[i] = moment + shift
    return moments


def time_labels(moments: list[Any]) -> list[str]:
    """As their own calendar writes them, which may be 2001-02-30."""
    return [
        "" if each is None else each.isoformat(timespec="seconds").removesuffix("T00:00:00")
        for each in moments
    ]


def real_dates(moments: list[Any]) -> tuple[Any, bool]:
    """As NumPy's dates, and whether they had to be moved.

    A model's date keeps its name. But if one of them does not exist, as 30 February, then all keep
    their share of the year instead, so that they stay distinct and in order.
    """
    known = [i for i, each in enumerate(moments) if each is not None]
    dates = np.full(len(moments), "NaT", "M8[us]")
    try:
        dates[known] = [_namesake(moments[i]) for i in known]
    except ValueError:
        dates[known] = [_at_share_of_year(moments[i]) for i in known]
        return dates, True
    return dates, False


def _namesake(moment: Any) -> np.datetime64:
    if moment.calendar == "julian" or (moment.calendar == "standard" and moment.year < 1583):
        moment = moment.change_calendar(_REAL)
    return np.datetime64(moment.isoformat(), "us")


def _at_share_of_year(moment: Any) -> np.datetime64:
    start = moment.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    share = (moment - start) / (start.replace(year=moment.year + 1) - start)
    year = np.datetime64(datetime.min, "Y") + (moment.year - 1)
    first = year.astype("M8[us]")
    return np.datetime64(first + share * ((year + 1).astype("M8[us]") - first), "us")
