"""Columns of text as numbers. What is missing becomes NaN, and what is unclear is an error."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from mralp._core.arrays import Floats
from mralp._io.table import Reading, Table, plain

_MISSING = ("", "NA", "na", "Na", "NaN", "nan", "NAN", "Nan", "n/a", "N/A", "#N/A")
_MARKERS: tuple[float, ...] = (
    -9.0,
    -99.0,
    -999.0,
    -999.9,
    -999.25,
    -9999.0,
    -9999.9,
    -99999.0,
    -32768.0,
)
_MARKERS += (-999.99, -9999.99, -999999.0, -32767.0, -2147483648.0, 9999.0, 99999.0, 999999.0)
_MARKERS += (999.9, 9999.9, 32767.0, 65535.0)
_HUGE = 1e20  # fill values are of this size or more
_BELOW = "<≤≦＜"
_ABOVE = ">≥≧＞"
_LIMIT = re.compile(rf"[{_BELOW}{_ABOVE}]=?\s*(?=[-+−]?[.,]?\d)")
_SPELLINGS = str.maketrans({"−": "-", "’": " ", "'": " ", "D": "e", "d": "e"})


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"([1-9]\d{{0,2}}([{group} ]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def read_numbers(table: Table, columns: Sequence[int], reading: Reading) -> Floats:
    """rows x columns."""
    texts = {
        i: text
        for i in columns
        if (text := as_text(table.columns[i], table.names[i], reading)) is not None
    }
    proofs = {}
    if reading.decimal is None and any(
        (np.strings.find(t, ",") >= 0).any() for t in texts.values()
    ):
        proofs = {i: _proven_marks(text) for i, text in texts.items()}
    found = np.empty((len(table.lines), len(columns)))
    for values, i in zip(found.T, columns, strict=True):
        if i in texts:
            mark = reading.decimal or (_decide(table, i, texts[i], proofs) if proofs else ".")
            values[:] = _convert(table, i, texts[i], mark)
        else:
            values[:] = table.columns[i].to_numpy(np.float64, na_value=np.nan)
        drop_markers(values, table.names[i], reading)
        if np.isinf(values).any():
            place = table.place(int(np.isinf(values).argmax()), i)
            raise ValueError(
                f"{place} is infinite. To drop such rows, add --missing=inf --missing=-inf."
            )
    return found


def strip_limits(table: Table, column: int, reading: Reading) -> Floats:
    """Turn cells such as <0.5 and >100 into their numbers. Gives -1 and 1 for those, and else 0."""
    sides = np.zeros(len(table.lines))
    if (text := as_text(table.columns[column], table.names[column], reading)) is None:
        return sides
    marked = (np.strings.startswith(text, sign) for sign in _BELOW + _ABOVE)
    for row in np.flatnonzero(np.logical_or.reduce(list(marked))):
        if not (found := _LIMIT.match(cell := text[row])):
            raise ValueError(
                f"{table.place(row, column)}: {cell[:80]!r} does not give its limit. Write the "
                f"number there, or drop such rows with --missing {cell[:40]!r} (which adds bias)."
            )
        sides[row] = -1 if cell[0] in _BELOW else 1
        text[row] = cell[found.end() :]
    table.columns[column] = text
    return sides


def _markers_of(name: str, reading: Reading) -> list[str]:
    """NAME=TEXT is for one column. A bare zero is for the measured value, if there is one."""
    found = []
    for text in map(str.strip, reading.missing):
        column, sign, mark = text.rpartition("=")
        is_other = reading.value is not None and plain(reading.value) != plain(name)
        if sign and plain(column) == plain(name):
            found.append(mark.strip())
        elif not (is_other and re.fullmatch(r"0[.,]?0*", text)):
            found.append(text)
    return found


def drop_markers(values: Floats, name: str, reading: Reading) -> None:
    """Turn the numbers given with --missing into NaN, and point out any that look like one."""
    for text in _markers_of(name, reading):
        with suppress(ValueError), np.errstate(over="ignore", invalid="ignore"):
            marker = float(text.replace(",", "."))
            values[(values == marker) | (values == float(np.float32(marker)))] = np.nan
            if _HUGE <= abs(marker) < np.inf:  # which is printed with fewer digits than it has
                values[abs(values - marker) < 1e-5 * abs(marker)] = np.nan
    huge = np.unique(values[np.isfinite(values) & (abs(values) >= _HUGE)])
    for marker in [*_MARKERS, *(huge if len(huge) < 3 else ())]:
        if count := np.count_nonzero(
            (values == marker)
            | (values == np.float32(min(marker, 3e38)) if marker > -3e38 else False)
        ):
            # A real value has neighbours; a marker stands apart.
            near = np.count_nonzero(abs(values - marker) < 0.6 * abs(marker)) - count
            if near == 0 or (abs(marker) > 99 and count > max(2, near / 10)):
                warnings.warn(
                    f"{count:,} value(s) of {name!r} are {marker:g}, and are used as they are. If "
                    f"that marks a missing value, add --missing={marker:g}.",
                    stacklevel=2,
                )


def as_text(column: Any, name: str, reading: Reading) -> Any:
    """Trimmed, and empty where missing. None for a column that holds numbers already."""
    if not isinstance(column, np.ndarray):
        if column.dtype.kind in "fiub":
            return None
        column = column.astype(str).where(column.notna(), "").to_numpy(object).astype(StringDType())
    text = np.strings.strip(column)
    for word in (*_MISSING[1:], *_markers_of(name, reading)):
        text[text == word] = ""
    return text


def is_number(cell: str) -> bool:
    return bool(_marks_of(cell) or _LIMIT.match(cell))


def _respell(cell: str) -> str:
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).translate(_SPELLINGS)


def _marks_of(cell: str) -> list[str]:
    """The decimal marks with which a cell is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(_respell(cell))]


def _proven_marks(text: Any) -> set[str]:
    marked = text[(np.strings.find(text, ",") >= 0) | (np.strings.find(text, ".") >= 0)]
    proofs = (marks for marks in map(_marks_of, marked.tolist()) if len(marks) == 1)
    return set(next(proofs, ()))


def _decide(table: Table, column: int, text: Any, proofs: dict[int, set[str]]) -> str:
    """The decimal mark of a column, in a file where some needed cell has a comma."""
    commas, points = (np.strings.find(text, mark) >= 0 for mark in ",.")
    everywhere = set().union(*proofs.values())
    if len(known := proofs[column] or everywhere) == 1:
        mark = next(iter(known))
        # "1.234" among decimal commas may be a thousand, or may have come from another keyboard.
        # A cell with both marks settles that.
        doubtful = (points & ~commas) if mark == "," else (commas & ~points)
        if any(_marks_of(cell) == [mark] for cell in text[commas & points][:1000].tolist()):
            return mark
    else:
        mark = "."
        doubtful = commas | (points & bool(known))
    for row in np.flatnonzero(doubtful):
        if len(_marks_of(text[row])) == 2:
            raise ValueError(
                f"{table.place(row, column)}: {text[row]!r} reads two ways, with a decimal mark or "
                "with a separator of thousands. Say which is the decimal mark: "
                "--decimal ',' or --decimal '.'"
            )
    return mark


def _convert(table: Table, column: int, text: Any, mark: str) -> Floats:
    values = np.full(len(text), np.nan)
    present = np.flatnonzero(text != "")
    group = "," if mark == "." else "."
    cells = text[present]
    if not any((np.strings.find(cells, unwanted) >= 0).any() for unwanted in (group, "_")):
        with suppress(ValueError), np.errstate(over="ignore"):
            values[present] = (
                cells if mark == "." else np.strings.replace(cells, ",", ".")
            ).astype(float)
            return values
    for row, cell in zip(present, cells.tolist(), strict=True):
        if not _NUMBER[mark].fullmatch(number := _respell(cell)):
            others = sorted({c for c in cells[:100_000].tolist() if not _marks_of(c)} - {cell})
            remedy = "Correct it, or drop such rows with --missing " + " ".join(
                repr(word[:40]) for word in [cell, *others[:5]]
            )
            if _LIMIT.match(cell):
                remedy = f"If it is a limit of the value, add --censored. Else: {remedy}"
            if _marks_of(cell):
                remedy = f"The decimal mark here is {mark!r}; correct it, or set --decimal."
            raise ValueError(f"{table.place(row, column)}: {cell[:80]!r} is not a number. {remedy}")
        values[row] = float(number.replace(group, "").replace(" ", "").replace(",", "."))
    return values
