"""Array types, and ragged arrays stored as one flat array with the start of each row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger[Any]]
Members = NDArray[np.intc]  # of groups, which -1 fills up
Flags = NDArray[np.bool_]


def sums_by(groups: Integers, values: Floats, count: int = 0) -> Floats:
    return np.asarray(np.bincount(groups, values, count), np.float64)


def starts_of(counts: Any) -> Integers:
    """Where each row starts, and then where the last one ends."""
    starts = np.zeros(len(counts) + 1, np.intp)
    starts[1:] = np.cumsum(counts)
    return starts


def owners_of(counts: Integers) -> Integers:
    """The row of each item."""
    return np.repeat(np.arange(len(counts)), counts)


def ranges(first: Integers, counts: Integers) -> Integers:
    """The concatenation of `arange(first[i], first[i] + counts[i])`."""
    starts = starts_of(counts)
    return np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)


def in_use(members: Members, count: int) -> tuple[Integers, Members]:
    """Those of `count` items that are members, and the members as places in that list."""
    is_used = np.zeros(count + 1, bool)
    is_used[members] = True
    places = np.cumsum(is_used, dtype=np.intc) - 1
    places[-1] = -1
    return np.flatnonzero(is_used[:-1]), places.take(members)
