"""The columns of a table as a model's inputs: numbers, dates, degrees or classes."""

import re
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Flags, Floats
from mralp._io.dates import is_date, read_dates
from mralp._io.markers import drop_markers
from mralp._io.numbers import as_text, is_number, read_numbers
from mralp._io.table import Reading, Table, plain

_PART = r"(\d+(?:[.,]\d+)?)\s*"
_DEGREES = re.compile(
    rf"([-−NSEW]?)\s*{_PART}[°º˚d]\s*(?:{_PART}['′’]\s*(?:{_PART}(?:\"|″|”|'')\s*)?)?([NSEW]?)"
)
_POINT = re.compile(
    r"(?:SRID=\d+;)?POINT ?(?:ZM?)? ?\( ?(\S+) (\S+?)(?: (\S+?))?(?: \S+?)? ?\)", re.IGNORECASE
)
_DATE_NAME = re.compile(r"date|day|time|datum|fecha", re.IGNORECASE)
_EXACT = 10**15  # whole numbers below this keep their digits as floats
_SEEN = 2000  # cells that tell a column's kind


def read_inputs(table: Table, roles: Mapping[int, str], reading: Reading) -> dict[int, Any]:
    """Arrays with NaN, NaT or None where a value is missing.

    A role is "number", "date" or "class"; or one that leaves it to the cells: "place" may also be
    degrees and minutes, "time" a date, and "covariate" a date or a class.
    """
    columns: dict[int, Any] = {}
    for i, role in roles.items():
        if role != "number" and (values := _special(table, i, role, reading)) is not None:
            columns[i] = values
    others = [i for i in roles if i not in columns]
    columns |= dict(zip(others, read_numbers(table, others, reading).T, strict=True))
    for i in others:
        if roles[i] == "date":  # numbers are days since 1970 here, and these would be after 2065
            _warn_of_serial_dates(columns[i], table.names[i], 35_000)
        elif roles[i] in ("time", "covariate") and _DATE_NAME.search(table.names[i]):
            _warn_of_serial_dates(columns[i], table.names[i], 20_000)
    return columns


def _warn_of_serial_dates(values: Floats, name: str, lowest: int) -> None:
    known = values[~np.isnan(values)]
    if len(known) and lowest < known.min() <= known.max() < 60_000:
        day = np.datetime64("1899-12-30") + int(known[0])
        warnings.warn(
            f"{name!r} is read as plain numbers. If they are a spreadsheet's dates, with "
            f"{known[0]:.10g} for {day}, give the column a format of dates and save it again.",
            stacklevel=2,
        )


def _special(table: Table, column: int, role: str, reading: Reading) -> Any:
    """None for plain numbers."""
    name = table.names[column]
    place = partial(table.place, column=column)
    if (text := as_text(table.columns[column], name, reading)) is None:
        values = table.columns[column].to_numpy(np.float64, na_value=np.nan)
        if role == "class" and table.columns[column].dtype.kind in "iu":
            whole = table.columns[column].astype(object)
            return _classes(as_text(whole, name, reading), name, reading)
        if role == "class":
            return read_numbers(table, [column], reading)[:, 0]
        if role not in ("time", "date") or not np.nanmin(values, initial=2e7) > 1.8e7:
            return None
        text = np.array([f"{value:.15g}".replace("nan", "") for value in values])
    if role == "class":
        return _classes(text, name, reading)
    if not (cells := text[text != ""][:_SEEN].tolist()):
        return None
    if role == "place" and any(map(_DEGREES.fullmatch, cells)) and not all(map(is_number, cells)):
        return np.array([_degrees(cell, place(row)) for row, cell in enumerate(text.tolist())])
    is_compact = role in ("time", "date") and all(is_date(cell, compact=True) for cell in cells)
    if is_compact or role == "date" or sum(map(is_date, cells)) > len(cells) / 2:
        if role == "time" and not is_date(cells[0]):
            warnings.warn(
                f"{name!r} is read as dates: {cells[0]} is a year, a month and a day.", stacklevel=2
            )
        return read_dates(text, reading.dates, place, reading.near.get(plain(name)))
    if role == "covariate" and not any(map(is_number, cells)):
        return _classes(text, name, reading)
    return None


def _classes(text: Any, name: str, reading: Reading) -> Any:
    """As numbers if they all are, so that 3 and 3.0 are one class; but long ids stay text."""
    labels = text.astype(object)
    labels[text == ""] = None
    try:
        numbers = labels.astype(np.float64)
    except ValueError:
        return labels
    if (abs(numbers) >= _EXACT).any():
        return labels
    drop_markers(numbers, name, reading)
    return numbers


def _degrees(cell: str, place: str) -> float:
    if not cell:
        return np.nan
    angle = _DEGREES.fullmatch(cell)
    parts = (
        [float((part or "0").replace(",", ".")) for part in angle.groups()[1:4]] if angle else []
    )
    if not angle or max(parts[1:]) >= 60 or (angle[1] and angle[5]):
        raise ValueError(
            f"{place}: {cell[:80]!r} is not like 47°09'17.4\"N. Convert to decimal degrees."
        )
    size = parts[0] + parts[1] / 60 + parts[2] / 3600
    return -size if angle[1] + angle[5] in ("-", "−", "S", "W") else size


def split_points(table: Table, column: int) -> list[str] | None:
    """Add x, y and any z for a column of cells like POINT (x y), and give the first two names."""
    text = as_text(table.columns[column], table.names[column], Reading())
    if text is None or not any(map(_POINT.fullmatch, text[:_SEEN].tolist())):
        return None
    parts = []
    for cell in text.tolist():
        point = _POINT.fullmatch(cell)
        parts.append(point.groups("") if point else (cell, cell, ""))
    x, y, z = zip(*parts, strict=True)
    axes = [table.add("x", pd.Series(x)), table.add("y", pd.Series(y))]
    if any(z):
        table.add("z", pd.Series(z))
    return axes


def row_of_totals(table: Table, columns: dict[int, Any], used: Flags) -> str | None:
    """Says so if the last row that is used is the sum or the mean of each column of numbers."""
    numbers = [each for each in columns.values() if each.dtype.kind == "f"]
    rows = np.flatnonzero(used)
    if not numbers or len(rows) <= 3:
        return None
    last = rows[-1]
    # Of several responses, a row may lack some.
    numbers = [each for each in numbers if not np.isnan(each[last])]
    above = (each[rows[:-1]] for each in numbers)
    are_varied = all(np.fmin.reduce(each) < np.fmax.reduce(each) for each in above)
    if not (numbers and are_varied and all(each[last] for each in numbers)):
        return None
    for name, combine in (("sum", np.nansum), ("mean", np.nanmean)):
        if all(np.isclose(each[last], combine(each[:last]), 1e-9, 0) for each in numbers):
            place = f"{table.source}, {table.unit} {table.lines[last]}"
            return f"{place}, is the {name} of the rows above it"
    return None
