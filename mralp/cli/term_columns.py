"""The columns that --kernel names: where they are in a table, and how they are read."""

from typing import Any

import numpy as np

from mralp._io.table import Table, plain
from mralp.cli import note
from mralp.cli.expressions import Word
from mralp.cli.kernels import KernelOptions

_MOST_LABELS = 50  # of a `by` column of whole numbers


def find(table: Table, word: Word) -> int:
    try:
        return table.find(word.text)
    except ValueError as error:
        word.refuse(str(error))


def named(terms: KernelOptions, sampled: list[str], *roles: str) -> list[Word]:
    """Without those that are `sampled` from rasters."""
    return [word for word in terms.columns(*roles) if plain(word.text) not in sampled]


def not_among(table: Table, words: list[Word], taken: list[str]) -> list[str]:
    """Each column once."""
    columns = {table.find(name): "" for name in taken}
    for word in words:
        columns.setdefault(find(table, word), word.text)
    return [name for name in columns.values() if name]


def are_classes(values: Any, name: str) -> bool:
    """Of a `by` column that no option describes. Years and seasons are, though they are numbers."""
    if values.dtype.kind != "f":
        return False
    distinct = np.unique(values)
    if len(distinct) <= _MOST_LABELS and distinct[0] > 0 and not (distinct % 1).any():
        note(f"by={name} makes a field for each value; for a slope, add it to --covariates")
        return True
    note(f"by={name} makes a slope on those numbers; for a field for each, add it to --classes")
    return False
