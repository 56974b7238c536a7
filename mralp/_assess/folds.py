"""Folds whose held-out rows are as far from the rest as the targets are from the data.

After Milà et al. (2022), who match these two distributions of distances. Here the size of the
blocks matches their upper parts, and weights on the rows match the rest.
"""

from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.geometry import cells_of, nearest_distances
from mralp._plan.partition import balanced_tree

_PROBES = 2000  # targets
_MATCHED = 0.9  # the quantile of the distances that the size of the blocks goes by
_FEWEST_BLOCKS = 20  # as if they were of equal counts
_MANY_ROWS = 20_000  # one fold then shows the distances of all
_BIN_EDGES = np.array([0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.96])
_ROWS_A_BIN = 40


class Folds(NamedTuple):
    """For each row."""

    block: Integers
    fold: Integers
    distance: Floats  # from the other folds
    weight: Floats  # their mean is one, and a row without any is not predicted
    also: Flags | None = None  # folds x rows: the others that each fold must not hear
    kind: str = "blocks of rows"  # what is left out, in words

    @property
    def numbers(self) -> Integers:
        """A row whose fold is -1 has none."""
        return np.unique(self.fold[self.fold >= 0])

    def left_out(self, number: int) -> Flags:
        own: Flags = self.fold == number
        return own if self.also is None else own | self.also[number]

    def take(self, rows: Integers | slice) -> "Folds":
        also = None if self.also is None else self.also[:, rows]
        columns = self.block[rows], self.fold[rows], self.distance[rows], self.weight[rows]
        return Folds(*columns, also, self.kind)

    def among(self, rows: Integers, size: int) -> "Folds":
        """The way back from `take`. The other rows are never left out."""
        place = np.full(size, -1)
        place[rows] = np.arange(len(rows))
        block, fold, distance, weight, also, kind = self.take(place)
        is_own = place >= 0
        also = None if also is None else also & is_own
        return Folds(block, np.where(is_own, fold, -1), distance, weight * is_own, also, kind)

    def only(self, numbers: Integers) -> "Folds":
        return self._replace(fold=np.where(np.isin(self.fold, numbers), self.fold, -1))

    def with_fewer_scored(self, count: int, rng: np.random.Generator) -> "Folds":
        """Only about so many rows keep a weight, and sums over them stay unbiased."""
        if len(self.weight) <= count:
            return self
        chance = np.minimum(self.weight * count / len(self.weight), 1)
        is_kept = rng.random(len(chance)) < chance
        return self._replace(weight=np.divide(self.weight, chance, 0 * chance, where=is_kept))


def _require_several(block: Integers) -> None:
    if block.max() == 0:
        raise ValueError("All rows are at one location, so there are no blocks to leave out.")


def _deal(block: Integers, count: int, seed: int) -> Integers:
    """Blocks of like sizes go to different folds, so that the folds are about equal."""
    _require_several(block)
    sizes = np.bincount(block)
    rng = np.random.default_rng(seed)
    order = np.lexsort([rng.random(len(sizes)), -sizes])
    fold = np.empty(len(sizes), np.intp)
    turns = np.arange(len(sizes)) % (2 * count)
    fold[order] = np.minimum(turns, 2 * count - 1 - turns)
    return fold[block]


def _distances(points: Floats, fold: Integers) -> Floats:
    distances = np.zeros(len(points))
    for number in range(fold.max() + 1):
        distances[fold == number] = nearest_distances(
            points[fold != number], points[fold == number]
        )
    return distances


def counted_folds(points: Floats, blocks: int, count: int, seed: int) -> Folds:
    """About so many compact blocks of equal counts, whatever the targets."""
    tree, _ = balanced_tree(points, -(-len(points) // blocks), 1, to_data=False)
    block = np.unique(tree.locate(points, 1), return_inverse=True)[1]
    _require_several(block)
    fold = np.random.default_rng(seed).permutation(block.max() + 1)[block] % count
    return Folds(block, fold, _distances(points, fold), np.ones(len(points)))


def grouped_folds(points: Floats, groups: Integers, count: int, seed: int) -> Folds:
    """Up to so many, of whole groups. Points without coordinates are all at one place."""
    if groups.max() == 0:
        raise ValueError("groups has one label, so there is no group to leave out. Give several.")
    fold = _deal(groups, min(count, groups.max() + 1), seed)
    distance = _distances(points, fold) if points.shape[1] else np.zeros(len(points))
    return Folds(groups, fold, distance, np.ones(len(points)), kind="whole groups")


def matched_folds(
    points: Floats, gaps: Floats, count: int, seed: int, used: int | None = None
) -> Folds:
    """`gaps` are the distances of targets from the points. Only the first folds may be `used`."""
    extent = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
    wanted = max(float(np.quantile(gaps, _MATCHED)), 1e-9 * extent)
    side = min(3 * wanted, extent)
    largest = np.inf
    tried = []
    place = cells_of(points, 1e-10 * extent)
    fewest = min(_FEWEST_BLOCKS, _even_count(np.bincount(place)) / 2)
    for _ in range(5):
        while _even_count(np.bincount(block := cells_of(points, side))) < fewest:
            side = largest = 0.8 * side
        if block.max() == 0:
            block = place
        fold = _deal(block, count, seed)
        if len(points) > _MANY_ROWS:
            held = points[fold == 0]
            distances = nearest_distances(points[fold > 0], held[:: len(held) // _PROBES + 1])
        else:
            distances = _distances(points, fold)
        ratio = wanted / float(np.quantile(distances, _MATCHED))
        tried.append((abs(np.log(ratio)), block, fold))
        if tried[-1][0] < 0.1 or (side == largest and ratio > 1):
            break
        side = min(side * np.clip(ratio, 0.2, 5), largest)
    _, block, fold = min(tried, key=lambda each: each[0])
    fold[fold >= (used or count)] = -1
    distance = _distances(points, fold)
    weight = np.zeros(len(points))
    weight[fold >= 0] = matching_weights(distance[fold >= 0], gaps)
    return Folds(block, fold, distance, weight)


def scattered_folds(size: int, count: int, seed: int) -> Folds:
    """Of single rows at random, each of which is then beside the others."""
    fold = np.random.default_rng(seed).permutation(size) % count
    return Folds(np.arange(size), fold, np.zeros(size), np.ones(size), kind="single rows")


def _even_count(sizes: Integers) -> float:
    return float(sizes.sum() ** 2 / (sizes.astype(float) ** 2).sum())


def matching_weights(distance: Floats, gaps: Floats) -> Floats:
    """Each bin of distances gets the share that the targets have there, or at least a little."""
    levels = _BIN_EDGES[np.minimum(_BIN_EDGES, 1 - _BIN_EDGES) * len(distance) >= _ROWS_A_BIN]
    # On a grid many distances are equal but for rounding, and belong in one bin.
    edges = np.quantile(distance, levels) * (1 + 1e-6)
    rows, targets = (edges.searchsorted(each) for each in (distance, gaps))
    wanted = np.bincount(np.minimum(targets, rows.max()), minlength=rows.max() + 1) / len(gaps)
    weights = 0.01 + wanted[rows] * len(rows) / np.bincount(rows)[rows]
    return weights / weights.mean()
