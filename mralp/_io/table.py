"""A table as it was read, and how its columns are found by name."""

import difflib
import json
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from mralp._core.arrays import Integers

HEADER_WITHIN = 300  # lines
Row = tuple[int, Sequence[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Reading:
    """What the user has said about a file."""

    missing: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None  # or the layer
    dates: str | None = None  # "day-first" or "month-first"
    value: str | None = None  # the name of what was measured, if it is among the columns
    crs: str | None = None  # of coordinates for which the file names none
    near: Mapping[str, int] = field(default_factory=dict)  # a usual year of each column of dates
    cokriged: Sequence[str] = ()  # the names of further responses, beside the value


class Shapes(NamedTuple):
    geometries: Any  # an array of shapely's
    crs: str | None
    name: str | None = None  # of their column


@dataclass(eq=False)
class Table:
    source: str
    names: list[str]
    columns: dict[int, Any] = field(default_factory=dict)  # text, or a pandas Series; not all kept
    lines: Integers = field(default_factory=lambda: np.empty(0, np.intp))
    unit: str = "line"
    typed: dict[int, Any] = field(default_factory=dict)  # a sheet's cells as they were
    labels: dict[int, Any] = field(default_factory=dict)  # dates as a model's calendar has them
    # What the file itself says:
    shapes: Shapes | None = None
    crs: str | None = None
    axes: list[str] = field(default_factory=list)  # the columns of east and north
    times: list[str] = field(default_factory=list)
    value: str | None = None
    added: list[int] = field(default_factory=list)  # the columns that it does not have as such

    def add(self, name: str, column: Any) -> str:
        """A column, under a name that is free."""
        while self.has(name):
            name = f"geometry_{name}"
        self.added.append(len(self.names))
        self.columns[len(self.names)] = column
        self.names = [*self.names, name]
        return name

    def has(self, name: str) -> bool:
        return plain(name) in map(plain, self.names)

    def find(self, name: str) -> int:
        """By the exact name, or else in any case and spacing, or else by its number from 1."""
        columns = [i for i, each in enumerate(self.names) if each == name]
        columns = columns or [i for i, each in enumerate(self.names) if plain(each) == plain(name)]
        if not columns and name.isdecimal() and 1 <= int(name) <= len(self.names):
            columns = [int(name) - 1]
        if len(columns) > 1:
            raise ValueError(
                f"{self.source} has {len(columns)} columns called {name!r}. Give the number of the "
                f"one that you mean: {' or '.join(str(i + 1) for i in columns)}."
            )
        if not columns:
            close = difflib.get_close_matches(name, self.names, 1)
            raise ValueError(
                f"{self.source} has no column {name!r}. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + "Give one of these by name or by number: "
                + ", ".join(f"{i} {each[:80]!r}" for i, each in enumerate(self.names[:200], 1))
            )
        return columns[0]

    def keep(self, wanted: Sequence[str], everything: bool) -> list[int]:
        # z may yet come from a column of points.
        kept = sorted({self.find(name) for name in wanted if self.has(name) or plain(name) != "z"})
        return list(range(len(self.names))) if everything else kept

    def fill(self, rows: Iterable[Row], kept: list[int]) -> "Table":
        """Take in rows of text that are as long as the header, a few at a time."""
        parts: dict[int, list[Any]] = {i: [np.array([], StringDType())] for i in kept}
        lines = [self.lines]
        rows = iter(rows)
        while chunk := list(islice(rows, 20_000)):
            lines.append(np.array([number for number, _ in chunk]))
            for i in kept:
                parts[i].append(np.array([cells[i] for _, cells in chunk], StringDType()))
        self.lines = np.concatenate(lines)
        self.columns = {i: np.concatenate(parts.pop(i)) for i in kept}
        return self

    def subset(self, rows: Any) -> "Table":
        columns = {i: column[rows] for i, column in self.columns.items()}
        labels = {i: column[rows] for i, column in self.labels.items()}
        lines = self.lines[rows]
        return replace(self, columns=columns, labels=labels, lines=lines, typed={}, shapes=None)

    def place(self, row: Any, column: int | None) -> str:
        place = f"{self.source}, {self.unit} {self.lines[row]}"
        return place if column is None else f"{place}, column {self.names[column]!r}"


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def cell_text(cell: Any) -> str:
    """For a file that can hold it only as text."""
    if isinstance(cell, list | dict | np.ndarray):
        parts = cell.tolist() if isinstance(cell, np.ndarray) else cell
        return json.dumps(parts, ensure_ascii=False, default=str)
    return cell.hex() if isinstance(cell, bytes) else str(cell)


def matches(cells: Sequence[str], wanted: Sequence[str]) -> int:
    """How many of the wanted names a possible header has."""
    return len({plain(name) for name in wanted if not name.isdecimal()} & set(map(plain, cells)))


def looks_numeric(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def header_position(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int | None, int]:
    """The header among a file's first rows, if any, and how many wanted names it has.

    It is the last of the rows that have the most, as a comment above it may name the columns too.
    Without any, it is the row above the first that has two numbers.
    """
    data = (i for i, cells in enumerate(rows) if sum(map(looks_numeric, cells)) >= 2)
    scores = [matches(cells, wanted) for cells in rows]
    if best := max(scores, default=0):
        first = scores.index(best)
        end = next((i for i in data if i > first), len(rows))
        return max(i for i in range(first, end) if scores[i] == best), best
    above = [i for i in range(next(data, 1)) if i < len(rows) and any(map(str.strip, rows[i]))]
    return (above[-1] if above else None), 0
