"""The partition tree: nested regions, each a contiguous range of the reordered observations."""

from dataclasses import dataclass

import numpy as np

from mralp._core import cuts
from mralp._core.arrays import Flags, Floats, Integers, starts_of
from mralp._solver.plan import Tree


@dataclass(frozen=True, eq=False)
class Cells:
    """Boxes (cells x d corners) and the range of points in each."""

    number: Integers
    first: Integers
    last: Integers
    lower: Floats
    upper: Floats

    def __getitem__(self, which: Flags | Integers) -> "Cells":
        return Cells(*(column[which] for column in vars(self).values()))

    @property
    def corners(self) -> Floats:
        return np.stack([self.lower, self.upper], axis=1)

    @staticmethod
    def join(parts: list["Cells"]) -> "Cells":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Cells(*map(np.concatenate, columns))


class Cutter:
    """Cuts many cells of a set of points at a time, and remembers the cuts."""

    def __init__(self, points: Floats, threads: int, cell_count: int = 1) -> None:
        self.points = np.array(points.T, order="C")
        self.order = np.arange(len(points))
        self._threads = threads
        self._cell_count = cell_count
        self._cuts: list[tuple[Integers, Integers, Floats, Integers]] = []

    def root(self, lower: Floats, upper: Floats) -> Cells:
        zero = np.zeros(1, np.intp)
        return Cells(zero, zero, zero + len(self.order), lower[None], upper[None])

    def extents(self, cells: Cells) -> tuple[Floats, Floats]:
        return cuts.extents(self.points, cells.first, cells.last, self._threads)

    def cut(
        self, cells: Cells, axis: Integers, value: Floats, share: Floats, to_data: bool = False
    ) -> Cells:
        """Return the two sides of each cell in turn: cut by count where `share` is a number."""
        middle = cuts.cut_cells(
            self.points,
            self.order,
            cells.first,
            cells.last,
            axis,
            value,
            share,
            to_data,
            self._threads,
        )
        sides = cells[np.arange(len(axis)).repeat(2)]
        sides.number[:] = self._cell_count + np.arange(2 * len(axis))
        self._cell_count += 2 * len(axis)
        sides.last[0::2] = sides.first[1::2] = middle
        each = np.arange(len(axis))
        sides.upper[2 * each, axis] = sides.lower[2 * each + 1, axis] = value
        self._cuts.append((cells.number, axis, value, sides.number[0::2]))
        return sides

    def halve_until(
        self, cells: Cells, size: int, depth: float = np.inf, to_data: bool = False
    ) -> Cells:
        """Cut across the widest extent, into nearly equal groups of at most `size` points.

        Returns the given cells and all that were made, in the order of their numbers.
        """
        made = [cells]
        while len(made) <= depth and (crowded := cells.last - cells.first > size).any():
            cells = cells[crowded]
            lower, upper = self.extents(cells)
            groups = -((cells.first - cells.last) // size)
            share = groups // 2 / groups
            axis = longest_side(upper - lower)
            sides = self.cut(cells, axis, np.empty(len(share)), share, to_data)
            # No cut separates points at one location, so they are dealt out by position.
            stuck = 2 * np.flatnonzero((lower == upper).all(axis=1))
            middle = (sides.first[stuck] + sides.last[stuck + 1]) // 2
            sides.last[stuck] = sides.first[stuck + 1] = middle
            made.append(cells := sides)
        return Cells.join(made)

    def tree(self, regions: Cells, child_counts: Integers) -> Tree:
        axis, below, region = (np.full(self._cell_count, -1, np.intp) for _ in range(3))
        value = np.zeros(self._cell_count)
        for cells, *record in self._cuts:
            axis[cells], value[cells], below[cells] = record
        leaves = np.flatnonzero(child_counts == 0)
        region[regions.number[leaves]] = leaves
        child_start = 1 + starts_of(child_counts)
        rows = regions.first, regions.last
        return Tree(self.points, self.order, child_start, *rows, axis, value, below, region)


def longest_side(sides: Floats) -> Integers:
    """The first of the sides that are longest, to within rounding."""
    return np.argmax(sides >= sides.max(axis=1, keepdims=True) * (1 - 1e-7), axis=1)


def balanced_tree(
    points: Floats,
    leaf_size: int,
    threads: int,
    box: Floats | None = None,
    depth: float = np.inf,
    to_data: bool = True,
) -> tuple[Tree, Cells]:
    """A binary tree with leaves of at most `leaf_size` points, and the box of each region."""
    cutter = Cutter(points, threads)
    far = np.full(points.shape[1], np.inf)
    regions = cutter.halve_until(
        cutter.root(*((-far, far) if box is None else box)), leaf_size, depth, to_data
    )
    crowded = regions.last - regions.first > leaf_size
    was_cut = crowded & (np.cumsum(crowded) <= len(crowded) // 2)
    return cutter.tree(regions, 2 * was_cut), regions


def regular_tree(
    points: Floats, splits: tuple[int, ...], by_count: bool, domain: Floats, threads: int
) -> tuple[Tree, Cells]:
    """The paper's tree: each region of level m has splits[m] children, empty or not."""
    cutter = Cutter(points, threads)
    levels = [cutter.root(*domain)]
    for parts in splits:
        levels.append(_divide(cutter, levels[-1], parts, by_count))
    child_counts = np.repeat([*splits, 0], [len(level.first) for level in levels])
    regions = Cells.join(levels)
    return cutter.tree(regions, child_counts), regions


def _divide(cutter: Cutter, cells: Cells, count: int, by_count: bool) -> Cells:
    """Divide each cell into `count` near-square parts, which come out next to each other."""
    parts = np.full(len(cells.first), count)
    while (divisible := parts > 1).any():
        chosen = cells[divisible]
        wanted = parts[divisible]
        sides = chosen.upper - chosen.lower
        axis = longest_side(sides)
        below = _parts_below(sides, wanted)
        each = np.arange(len(axis))
        share = below / wanted
        value = chosen.lower[each, axis] + share * sides[each, axis]
        halves = cutter.cut(chosen, axis, value, share if by_count else share * np.nan)
        position = np.r_[np.flatnonzero(~divisible), np.flatnonzero(divisible).repeat(2)]
        position = np.argsort(position, kind="stable")
        cells = Cells.join([cells[~divisible], halves])[position]
        parts = np.r_[parts[~divisible], np.c_[below, wanted - below].ravel()][position]
    return cells


def _parts_below(sides: Floats, parts: Integers) -> Integers:
    """How many parts go below the next cut: half of the slabs that square cells would form."""
    relative = sides / np.maximum(sides.max(axis=1, keepdims=True), np.finfo(float).tiny)
    # A side that is thinner than a cell will not be cut; the smallest estimate leaves those out.
    volumes = np.cumprod(np.maximum(-np.sort(-relative, axis=1), 1e-9), axis=1)
    slabs = ((parts[:, None] / volumes) ** (1 / np.arange(1, sides.shape[1] + 1))).min(axis=1)
    slabs = np.clip(np.rint(slabs), 2, parts)
    below = np.rint(parts * (slabs // 2) / slabs).astype(np.intp)
    return np.where(parts & (parts - 1) == 0, parts // 2, np.clip(below, 1, parts - 1))
