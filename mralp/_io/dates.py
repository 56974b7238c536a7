"""Dates as people write them. One that could be day-first or month-first is never guessed."""

import re
import warnings
from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = r"(?P<time>(?:[T ,]+\d{1,2}:\d\d.*)?)"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:[a-z]{3,9},? )?"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_COMPACT = re.compile(rf"(?P<year>(?:18|19|20|21)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d){_TIME}")
_YEAR_LAST = re.compile(rf"(?P<day>\d\d?)(?P<mark>[-/.]) ?(?P<month>\d\d?)\2 ?{_YEAR}{_TIME}")
_FORMS = (
    re.compile(rf"(?P<year>\d{{4}})[-/.年](?P<month>\d\d?)[-/.月](?P<day>\d\d?)日?{_TIME}"),
    _YEAR_LAST,
    re.compile(rf"{_MONTH} (?P<day>)(?P<year>\d{{4}}){_TIME}", re.IGNORECASE),
    re.compile(rf"{_WEEKDAY}{_DAY}[-. ]*{_MONTH}[-, ]*{_YEAR}{_TIME}", re.IGNORECASE),
    re.compile(rf"{_WEEKDAY}{_MONTH} {_DAY}[-, ]*{_YEAR}{_TIME}", re.IGNORECASE),
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?Z?)?", re.ASCII)
_CLOCK = re.compile(
    r"(?:(?P<hours>\d\d?)(?::(?P<minutes>\d\d?)(?::(?P<seconds>\d\d?(?:[.,]\d*)?))?)?)?"
    r"\s*(?:h\b|(?P<half>[ap])\.?m?\b\.?)?\s*(?P<zone>.*)",
    re.IGNORECASE,
)
# A name after the offset, as in "-0500 (EST)" or "+01:00[Europe/Paris]", adds nothing to it.
_ZONE = re.compile(
    r"\(?(?:Z|UTC?|GMT)?\s*"
    r"(?:(?P<sign>[-+−])\s*(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?\)?\s*(?:[(\[a-z].*)?|\)?)",
    re.IGNORECASE,
)


class _Written(NamedTuple):
    year: str
    month: str
    day: str
    time: str
    mark: str | None  # between a day and a month that may be the other way round


class UnknownZoneError(ValueError):
    """A name such as CST, which several zones share."""


def is_date(cell: str, compact: bool = False) -> bool:
    """`compact` allows 20230131, which is also a number."""
    return any(form.fullmatch(cell) for form in _FORMS) or bool(
        compact and _COMPACT.fullmatch(cell)
    )


def since_midnight(time: str) -> timedelta:
    """In UTC, from text such as "7:30 PM UTC-05:00". An offset has its sign in ISO 8601."""
    clock = _CLOCK.fullmatch(time.strip())
    if clock is None:
        raise ValueError(f"{time!r} is no time of day")
    hours = int(clock["hours"] or 0)
    minutes = int(clock["minutes"] or 0)
    seconds = float((clock["seconds"] or "0").replace(",", "."))
    half = (clock["half"] or "").lower()
    if half and hours <= 12:
        hours = hours % 12 + (12 if half == "p" else 0)
    elapsed = timedelta(hours=hours, minutes=minutes, seconds=seconds)
    if minutes > 59 or seconds >= 61 or elapsed > timedelta(hours=12 if half == "a" else 24):
        raise ValueError(f"{time!r} is no time of day")
    return elapsed - _offset(clock["zone"]) if clock["zone"] else elapsed


def _offset(text: str) -> timedelta:
    zone = _ZONE.fullmatch(text)
    if zone is None or int(zone["hours"] or 0) > 14 or int(zone["minutes"] or 0) > 59:
        raise UnknownZoneError(f"{text[:40]!r} is no offset from UTC")
    size = timedelta(hours=int(zone["hours"] or 0), minutes=int(zone["minutes"] or 0))
    return size if zone["sign"] == "+" else -size


def read_dates(
    cells: Any, order: str | None, place: Callable[[int], str], near: int | None = None
) -> Any:
    """In UTC, with NaT for an empty cell.

    `order` is "day-first", "month-first" or None. A year of two digits is put close to `near`.
    """
    codes, distinct = pd.factorize(np.asarray(cells, object))
    dates = _iso_dates(distinct)
    written = {code: _parts(distinct[code]) for code in np.flatnonzero(np.isnat(dates)).tolist()}
    known = {code: parts for code, parts in written.items() if parts}
    order = order or _proven_order([each for each in known.values() if each.mark])
    short = [code for code, parts in known.items() if len(parts.year) == 2]
    years = _full_years({known[code].year for code in short}, near)

    def place_of(code: int) -> str:
        return f"{place(int(np.argmax(codes == code)))}: {distinct[code][:80]!r}"

    for code, parts in written.items():
        if parts and parts.mark and order is None and int(parts.day) != int(parts.month):
            raise ValueError(
                f"{place_of(code)} reads two ways. Say which, with --dates day-first or "
                "--dates month-first."
            )
        try:
            dates[code] = _moment(parts, order, years) if distinct[code] else None
        except UnknownZoneError as error:
            raise ValueError(
                f"{place_of(code)} has no clear time zone, as {error}. Write it like "
                "2023-01-31 12:00-05:00."
            ) from None
        except (ValueError, OverflowError):
            raise ValueError(
                f"{place_of(code)} is not a date. Write it like 2023-01-31, or drop such rows "
                f"with --missing {distinct[code][:40]!r}."
            ) from None
    if short:
        warnings.warn(
            f"{place_of(short[0])} is read as {dates[short[0]].item():%Y-%m-%d}, and the years of "
            f"two digits as {min(years.values())} to {max(years.values())}. If that is wrong, "
            "write the years in full.",
            stacklevel=2,
        )
    return dates[codes]


def _iso_dates(cells: Any) -> Any:
    """The quick way, for the plainest form. NaT for the other cells."""
    texts = [cell.removesuffix("Z") if _ISO.fullmatch(cell) else "NaT" for cell in cells]
    try:
        return np.array(texts, "M8[us]")
    except ValueError:  # the slow way finds the cell
        return np.full(len(cells), "NaT", "M8[us]")


def _parts(cell: str) -> _Written | None:
    for form in (*_FORMS, _COMPACT):
        if match := form.fullmatch(cell):
            mark = match["mark"] if form is _YEAR_LAST else None
            return _Written(match["year"], match["month"], match["day"], match["time"], mark)
    return None


def _moment(parts: _Written | None, order: str | None, years: dict[str, int]) -> datetime:
    if parts is None:
        raise ValueError("no date")
    if parts.mark and order == "month-first":
        parts = parts._replace(day=parts.month, month=parts.day)
    month = int(parts.month) if parts.month.isdecimal() else 1 + _MONTHS.index(parts.month.lower())
    midnight = datetime(years.get(parts.year, int(parts.year)), month, int(parts.day or 1))
    return midnight + since_midnight(parts.time.lstrip("Tt ,")) if parts.time else midnight


def _full_years(short: set[str], near: int | None) -> dict[str, int]:
    """Without `near`, the shortest record that has them all, and that ends by next year."""
    if not short:
        return {}
    if near is None:
        ordered = np.sort([int(year) for year in short])
        gaps = np.diff(ordered, append=ordered[0] + 100)
        limit = date.today().year + 1
        last = limit - (limit - int(ordered[gaps.argmax()])) % 100
        # With every year there, no gap shows where the record ends.
        last = limit if gaps.max() == 1 else last
    else:
        last = near + 50
    return {year: last - (last - int(year)) % 100 for year in short}


def _proven_order(dates: list[_Written]) -> str | None:
    if any(int(each.day) > 12 for each in dates):
        return "day-first"
    if any(int(each.month) > 12 for each in dates):
        return "month-first"
    return "day-first" if dates and all(each.mark == "." for each in dates) else None
