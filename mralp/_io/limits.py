"""Censored values, as laboratories and registries write them: <0.5, or a column of qualifiers."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mralp._core.arrays import Flags, Floats
from mralp._io.numbers import ABOVE, BELOW, LIMIT, as_text
from mralp._io.table import Reading, Table, plain

_INCLUSIVE = set("=≤≦⩽≥≧⩾")
_WORDS = dict.fromkeys(("left", "below", "nd", "u", "bdl"), -1)
_WORDS |= dict.fromkeys(("right", "above"), 1)
_WORDS |= dict.fromkeys(("no", "none", "="), 0)


class Limits(NamedTuple):
    sides: Floats  # -1 or 1 where the true value is below or above the one given; NaN if unknown
    inclusive: Flags  # where it may also be equal


def read_limits(table: Table, value: int, qualifier: int | None, reading: Reading) -> Limits:
    """From the signs in the column of values, which then has only their numbers, and any other."""
    own = _strip_signs(table, value, reading)
    if qualifier is None:
        return own
    other = _read_qualifiers(table, qualifier, reading)
    if (opposed := own.sides * other.sides < 0).any():
        raise ValueError(
            f"{table.place(opposed.argmax(), qualifier)} contradicts the sign in "
            f"{table.names[value]!r}. Correct one of them."
        )
    return Limits(np.where(own.sides != 0, own.sides, other.sides), own.inclusive | other.inclusive)


def _strip_signs(table: Table, column: int, reading: Reading) -> Limits:
    limits = Limits(np.zeros(len(table.lines)), np.zeros(len(table.lines), bool))
    if (text := as_text(table.columns[column], table.names[column], reading)) is None:
        return limits
    bare = np.strings.lstrip(text, "=")
    marked = [np.strings.startswith(bare, sign) for sign in BELOW + ABOVE]
    for row in np.flatnonzero(np.logical_or.reduce(marked)):
        cell = text[row]
        if not (sign := LIMIT.match(cell)):
            raise ValueError(
                f"{table.place(row, column)}: {cell[:80]!r} does not give its limit. Write the "
                f"number there, or drop such rows with --missing {cell[:40]!r} (which adds bias)."
            )
        limits.sides[row] = -1 if bare[row][0] in BELOW else 1
        limits.inclusive[row] = not _INCLUSIVE.isdisjoint(sign[1])
        text[row] = cell[sign.end() :]
    table.columns[column] = text
    return limits


def _read_qualifiers(table: Table, column: int, reading: Reading) -> Limits:
    """A blank means a plain value, unless the column has another way to say so."""
    cells = table.columns[column]
    cells = cells if isinstance(cells, np.ndarray) else cells.astype(object)
    codes, words = pd.factorize(as_text(cells, table.names[column], reading).astype(object))
    sides = [_side_of(plain(word)) if word else np.nan for word in words]
    if None in sides:
        code = sides.index(None)
        raise ValueError(
            f"{table.place(np.argmax(codes == code), column)}: {words[code][:80]!r} does not say "
            "on which side of its limit the value lies. Write -1, < or left for below; 1, > or "
            "right for above; and 0, no or nothing for a plain value."
        )
    known = np.array(sides, np.float64)
    if 0 not in sides:
        known = np.nan_to_num(known)
    inclusive = np.array([not _INCLUSIVE.isdisjoint(word) for word in words], bool)
    return Limits(known[codes], inclusive[codes])


def _side_of(word: str) -> float | None:
    sign = word.lstrip("=")[:1]
    if sign and sign in BELOW + ABOVE:  # perhaps with a name, as in <LOD
        return -1 if sign in BELOW else 1
    try:
        number = float(word.replace(",", ".").replace("−", "-"))
    except ValueError:
        return _WORDS.get(word)
    return number if number in (-1, 0, 1) else None


def strict_counts(counts: Floats, sides: Floats, inclusive: Flags) -> Floats:
    """A model's limits leave out the limit itself, so a count of 4 or fewer is one below 5."""
    counts = np.where(inclusive & (sides < 0), np.floor(counts) + 1, counts)
    return np.where(inclusive & (sides > 0), np.ceil(counts) - 1, counts)
