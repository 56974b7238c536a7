"""Dates as people write them. One that could be day-first or month-first is never guessed."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_TIME = r"(?P<time>(?:[T ,]+\d{1,2}:\d\d.*)?)"
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:[-/.]|年)(\d\d?)(?:[-/.]|月)(\d\d?)日?{_TIME}")
_COMPACT = re.compile(rf"((?:18|19|20|21)\d\d)([01]\d)([0-3]\d){_TIME}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{{4}}|\d\d){_TIME}")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_NAMED = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:{_DAY}[-. ]*{_MONTH}|{_MONTH} {_DAY})[-, ]*(?:\d{{4}}|\d\d){_TIME}",
    re.IGNORECASE,
)


def is_date(cell: str, compact: bool = False) -> bool:
    """`compact` allows 20230131, which is also a number."""
    forms = [_YEAR_FIRST, _YEAR_LAST, _NAMED, *([_COMPACT] if compact else [])]
    return any(form.fullmatch(cell) for form in forms)


def read_dates(cells: Any, order: str | None, place: Callable[[int], str]) -> Any:
    """In UTC, with NaT for an empty cell. `order` is "day-first", "month-first" or None."""
    codes, distinct = pd.factorize(np.asarray(cells, object))
    parts = [_YEAR_LAST.fullmatch(cell) for cell in distinct]
    order = order or _proven_order([each for each in parts if each])
    texts = []
    for number, (cell, found) in enumerate(zip(distinct, parts, strict=True)):
        if found and order is None and int(found[1]) != int(found[3]):
            raise ValueError(
                f"{place(int(np.argmax(codes == number)))}: {cell!r} reads two ways. Say which, "
                "with --dates day-first or --dates month-first."
            )
        if found:
            day, month = (found[3], found[1]) if order == "month-first" else (found[1], found[3])
            year = int(found[4]) + (
                0 if len(found[4]) == 4 else 1900 if int(found[4]) > 68 else 2000
            )
            texts.append(_iso(year, month, day, found["time"]))
        elif found := _YEAR_FIRST.fullmatch(cell) or _COMPACT.fullmatch(cell):
            texts.append(_iso(int(found[1]), found[2], found[3], found["time"]))
        else:
            texts.append(cell if _NAMED.fullmatch(cell) else "")
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(np.array(texts, object), format="mixed", utc=True, errors="coerce")
    if (bad := (dates.isna() & (distinct != ""))[codes]).any():
        cell = distinct[codes[bad.argmax()]]
        raise ValueError(
            f"{place(int(bad.argmax()))}: {cell[:80]!r} is not a date. Write it like 2023-01-31, "
            f"or drop such rows with --missing {cell[:40]!r}."
        )
    return dates.tz_localize(None).to_numpy().astype("M8[us]")[codes]


def _iso(year: int, month: str, day: str, time: str) -> str:
    """Empty if there is no such month, as pandas would swap it with the day."""
    return f"{year}-{int(month):02}-{int(day):02} {time.lstrip('T ,')}" if int(month) <= 12 else ""


def _proven_order(dates: list[re.Match[str]]) -> str | None:
    if any(int(each[1]) > 12 for each in dates):
        return "day-first"
    if any(int(each[3]) > 12 for each in dates):
        return "month-first"
    return "day-first" if dates and all(each[2] == "." for each in dates) else None
