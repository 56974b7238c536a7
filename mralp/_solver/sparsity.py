"""The patterns of tapered leaves, and the search for pairs of points within a taper's range."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mralp._core.arrays import Floats, Integers
from mralp._solver.cholesky import Factoriser
from mralp._solver.memory import require_memory

_BYTES_PER_PAIR = 80  # at the peak of a search


class Taper(Protocol):
    @property
    def range(self) -> float: ...

    def __call__(self, distance: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Pattern:
    """A compressed sparse matrix whose indices count from the first row of their leaf."""

    start: Integers
    index: Integers
    value: Floats

    def part(self, first: int, last: int) -> "Pattern":
        entries = slice(self.start[first], self.start[last])
        start = self.start[first : last + 1] - entries.start
        return Pattern(start, self.index[entries], self.value[entries])


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The lower triangles of all leaves, by columns, in the order of the tree's rows."""

    taper: Taper
    pairs: Pattern  # with the taper's values
    fill_in: Pattern  # of the Cholesky factor
    factorise: Factoriser = field(default_factory=Factoriser)

    def part(self, first: int, last: int) -> "Sparsity":
        """Of the leaves that hold these rows."""
        return Sparsity(self.taper, self.pairs.part(first, last), self.fill_in.part(first, last))

    def matrix(self, first: int, last: int, values: Floats) -> Any:
        """The leaf that holds these rows, with the given entries."""
        pairs = self.pairs.part(first, last)
        pattern = pairs.index, pairs.start.astype(np.intc)
        return sparse.csc_matrix((values, *pattern), shape=(last - first, last - first))


def search_tree(points: Floats, leaf: Integers, reach: float) -> KDTree:
    """An extra coordinate puts different leaves out of each other's reach."""
    return KDTree(np.c_[points, 2 * reach * leaf], balanced_tree=False)


def require_room_for_pairs(search: KDTree, points: Floats, reach: float, remedy: str) -> None:
    """Estimate the number of pairs from a few of the points, before they are listed."""
    sample = points[:: len(points) // 200 + 1]
    counts = search.query_ball_point(sample, reach, return_length=True)
    pairs = float(counts.sum()) * len(points) / max(len(sample), 1)
    if points is search.data:
        pairs /= 2
    purpose = f"A taper of range {reach:g}, with {pairs:.2g} pairs,"
    require_memory(_BYTES_PER_PAIR * pairs, purpose, remedy)


def lower_triangle(a: Integers, b: Integers, values: Floats, size: int) -> Any:
    diagonal = np.arange(size, dtype=np.intc)
    entries = np.r_[np.maximum(a, b), diagonal], np.r_[np.minimum(a, b), diagonal]
    lower = sparse.csc_matrix((np.r_[values, np.ones(size)], entries), shape=(size, size))
    lower.sort_indices()
    return lower


def pairs_within(
    points: Floats, cell: Integers, taper: Taper, remedy: str
) -> tuple[Integers, Integers, Floats]:
    """The two rows and the taper's value, for each pair that shares a cell and is in range."""
    search = search_tree(points, cell, taper.range)
    require_room_for_pairs(search, search.data, taper.range, remedy)
    a, b = search.query_pairs(taper.range, output_type="ndarray").astype(np.intc).T
    return a, b, taper(np.sqrt(sum((axis[a] - axis[b]) ** 2 for axis in points.T)))
