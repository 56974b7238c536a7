"""Columns of text as numbers. What is missing becomes NaN, and what is unclear is an error."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from mralp._core.arrays import Floats
from mralp._io.markers import drop_markers, markers_of, warn_of_markers
from mralp._io.table import Reading, Table

_MISSING = ("", "NA", "na", "Na", "NaN", "nan", "NAN", "Nan", "n/a", "N/A", "#N/A")
BELOW = "<≤≦⩽＜"
ABOVE = ">≥≧⩾＞"
LIMIT = re.compile(rf"(=?[{BELOW}{ABOVE}]=?)\s*(?=[-+−]?[.,]?\d)")
_NEGATIVE = re.compile(r"\(([\d., ]+)\)|([\d., ]+)[-−]")  # as accounts have them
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
    numbers = np.empty((len(table.lines), len(columns)))
    for values, i in zip(numbers.T, columns, strict=True):
        if i in texts:
            mark = reading.decimal or (_decide(table, i, texts[i], proofs) if proofs else ".")
            values[:] = _convert(table, i, texts[i], mark)
        else:
            values[:] = table.columns[i].to_numpy(np.float64, na_value=np.nan)
        drop_markers(values, table.names[i], reading)
        warn_of_markers(values, table.names[i])
        if np.isinf(values).any():
            place = table.place(int(np.isinf(values).argmax()), i)
            raise ValueError(
                f"{place} is infinite. To drop such rows, add --missing=inf --missing=-inf."
            )
    return numbers


def as_text(column: Any, name: str, reading: Reading) -> Any:
    """Trimmed, and empty where missing. None for a column that holds numbers already."""
    if not isinstance(column, np.ndarray):
        if column.dtype.kind in "fiub":
            return None
        column = column.astype(str).where(column.notna(), "").to_numpy(object).astype(StringDType())
    text = np.strings.strip(column)
    for word in (*_MISSING[1:], *markers_of(name, reading)):
        text[text == word] = ""
    return text


def is_number(cell: str) -> bool:
    return bool(_marks_of(cell) or LIMIT.match(cell))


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
            if LIMIT.match(cell):
                remedy = f"If it is a limit of the value, add --censored. Else: {remedy}"
            if negative := _NEGATIVE.fullmatch(cell):
                remedy = f"If it is negative, write -{negative[1] or negative[2]}. Else: {remedy}"
            if _marks_of(cell):
                remedy = f"The decimal mark here is {mark!r}; correct it, or set --decimal."
            raise ValueError(f"{table.place(row, column)}: {cell[:80]!r} is not a number. {remedy}")
        values[row] = float(number.replace(group, "").replace(" ", "").replace(",", "."))
    return values
