"""Which entries of the leaves a taper keeps, and where their Cholesky factors fill in."""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from mralp._core.sparse import symbolic_factor
from mralp.engine.arrays import Floats, Integers, starts_of
from mralp.engine.partition import Tree
from mralp.engine.resources import require_memory, total_memory
from mralp.engine.solvers import Factoriser, fill_reducing_order

_REMEDY = "Use a shorter taper range or more splits, or the default approximation."
_BYTES_PER_PAIR, _BYTES_PER_FILL = 80, 40  # at the peak of planning and of factorising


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


@dataclass(frozen=True, eq=False)
class Sparsity:
    """The lower triangles of all leaves, by columns, in the order of the tree's rows."""

    taper: Taper
    pairs: Pattern  # with the taper's values
    fill_in: Pattern  # of the Cholesky factor
    factorise: Factoriser = field(default_factory=Factoriser)

    def matrix(self, first: int, last: int, values: Floats) -> Any:
        """The leaf that holds these rows, with the given entries."""
        start = self.pairs.start[first : last + 1]
        pattern = self.pairs.index[start[0] : start[-1]], (start - start[0]).astype(np.intc)
        return sparse.csc_matrix((values, *pattern), shape=(last - first, last - first))


def _leaf_of_rows(tree: Tree) -> Integers:
    leaves = np.flatnonzero(tree.is_leaf)  # all on one level, so in the order of their rows
    return np.repeat(leaves, (tree.last_row - tree.first_row)[leaves])


def _search_tree(points: Floats, leaf: Integers, reach: float) -> KDTree:
    """An extra coordinate puts different leaves out of each other's reach."""
    return KDTree(np.c_[points, 2 * reach * leaf], balanced_tree=False)


def _estimate_pairs(search: KDTree, points: Floats, reach: float) -> float:
    sample = points[:: len(points) // 200 + 1]
    found = search.query_ball_point(sample, reach, return_length=True)
    return float(found.sum()) * len(points) / max(len(sample), 1)


def _lower_triangle(a: Integers, b: Integers, values: Floats, size: int) -> Any:
    diagonal = np.arange(size, dtype=np.intc)
    entries = np.r_[np.maximum(a, b), diagonal], np.r_[np.minimum(a, b), diagonal]
    lower = sparse.csc_matrix((np.r_[values, np.ones(size)], entries), shape=(size, size))
    lower.sort_indices()
    return lower


def taper_leaves(tree: Tree, taper: Taper) -> tuple[Tree, Sparsity]:
    """Find the pairs, and put each leaf's rows in an order that keeps its factor sparse."""
    size, leaf, points = len(tree.order), _leaf_of_rows(tree), tree.points.T
    search = _search_tree(points, leaf, taper.range)
    purpose = f"A taper of range {taper.range:g}"
    pairs = _estimate_pairs(search, search.data, taper.range) / 2
    require_memory(_BYTES_PER_PAIR * pairs, f"{purpose}, with {pairs:.2g} pairs,", _REMEDY)
    a, b = search.query_pairs(taper.range, output_type="ndarray").astype(np.intc).T
    values = taper(np.sqrt(sum((axis[a] - axis[b]) ** 2 for axis in tree.points)))

    order = fill_reducing_order(_lower_triangle(a, b, values, size))
    order = order[np.argsort(leaf[order], kind="stable")]
    position = np.argsort(order).astype(np.intc)
    lower = _lower_triangle(position[a], position[b], values, size)
    by_rows = lower.tocsr()
    limit = int(0.8 * total_memory() / _BYTES_PER_FILL) + 1
    fill_in = symbolic_factor(by_rows.indptr.astype(np.intp), by_rows.indices, limit)
    if isinstance(fill_in, int):
        require_memory(_BYTES_PER_FILL * fill_in, f"{purpose} fills in, and", _REMEDY)
    assert not isinstance(fill_in, int)

    def localise(start: Integers, index: Integers, value: Floats) -> Pattern:
        index = index - np.repeat(tree.first_row[leaf].astype(np.intc), np.diff(start))
        return Pattern(start.astype(np.intp), index, value)

    sparsity = Sparsity(
        taper, localise(lower.indptr, lower.indices, lower.data), localise(*fill_in, np.empty(0))
    )
    return replace(tree, points=tree.points.take(order, axis=1), order=tree.order[order]), sparsity


def find_neighbours(tree: Tree, taper: Taper, targets: Floats, leaf: Integers) -> Pattern:
    """For each target, the observations of its leaf that are in range, and the taper there."""
    observed = _search_tree(tree.points.T, _leaf_of_rows(tree), taper.range)
    wanted = _search_tree(targets, leaf, taper.range)
    require_memory(
        _BYTES_PER_PAIR * _estimate_pairs(observed, wanted.data, taper.range),
        f"Pairing {len(targets):,} points with the observations in the taper's range",
        "Ask for fewer points at a time.",
    )
    pairs = wanted.sparse_distance_matrix(observed, taper.range, output_type="ndarray")
    pairs = pairs[np.argsort(pairs["i"] * len(tree.order) + pairs["j"])]
    start = starts_of(np.bincount(pairs["i"], minlength=len(targets)))
    index = (pairs["j"] - tree.first_row[leaf[pairs["i"]]]).astype(np.intc)
    return Pattern(start, index, taper(pairs["v"]))


def pairs_within(points: Floats, cell: Integers, taper: Taper) -> Pattern:
    """For each point, itself and the later points of its cell that are in the taper's range."""
    search = _search_tree(points, cell, taper.range)
    require_memory(
        _BYTES_PER_PAIR * _estimate_pairs(search, search.data, taper.range) / 2,
        f"Pairing {len(points):,} points within the taper's range",
        "Ask for fewer points at a time.",
    )
    a, b = search.query_pairs(taper.range, output_type="ndarray").astype(np.intc).T
    values = taper(np.linalg.norm(points[a] - points[b], axis=1))
    lower = _lower_triangle(a, b, values, len(points))
    return Pattern(lower.indptr, lower.indices, lower.data)
