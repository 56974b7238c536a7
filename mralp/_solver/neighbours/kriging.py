"""Each target, kriged from its own neighbours.

The nearest places may all be on a few tracks or stations. So some of the neighbours are the nearest
in the coarser levels of the order, which reach further.

The farthest from each level get extra error, which grows without bound towards the last. So a place
comes and goes with no weight, and a map has no steps or creases.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mralp._core.arrays import Floats, Members
from mralp._core.groups import Batches
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.factor import Places, batches_of, slabs
from mralp._solver.neighbours.search import FEW_DIMENSIONS, THINNING, Search

JITTER = 1e-11  # over the variance: near places of a smooth field are all but dependent
_FEW_PLACES = 2000  # which are all one level
_COARSE_SHARES = (0.22, 0.18)  # of the neighbours: from the second finest level, and from the rest
_SILENT = 1e12  # an error above which a place is no neighbour, over the least variance of any


class _Level(NamedTuple):
    first: int  # of its places
    search: Search


class Kriging:
    def __init__(
        self, covariance: Covariance, places: Places, frame: Floats | None, width: int
    ) -> None:
        """The places are in a plan's order. `width` counts a target with its neighbours."""
        self.covariance = covariance
        self.places = places
        self.frame = frame
        self._width = width
        self._prepare()

    def _prepare(self) -> None:
        covariance = self.covariance
        places = self.places
        size, dimensions = places.points.shape
        has_levels = dimensions <= FEW_DIMENSIONS and size > _FEW_PLACES
        self._shares = _COARSE_SHARES if has_levels else ()
        lasts = [size // THINNING**level for level in range(len(self._shares) + 1)]
        points = to_frame(places.points, self.frame)
        errors = places.errors
        silence = (errors > _SILENT * (covariance.variance + errors.min())).astype(np.intp)
        self._levels = [
            _Level(first, Search(points[first:last], silence[first:last]))
            for first, last in zip([*lasts[1:], 0], lasts, strict=True)
        ]

    @property
    def count(self) -> int:
        """Of a target's neighbours. With the target, four divides it."""
        return min(self._width - 1, len(self.places.points) | 3)

    def with_width(self, width: int) -> "Kriging":
        twin = copy.copy(self)
        twin._width = width
        return twin

    def neighbours(self, points: Floats, threads: int) -> tuple[Members, Floats]:
        """With the extra error variance of each."""
        framed = to_frame(points, self.frame)
        coarse = [round(share * self.count) for share in self._shares]
        counts = zip(self._levels, [self.count - sum(coarse), *coarse], strict=True)
        parts = [self._from_level(level, count, framed, threads) for level, count in counts]
        near, extra = (np.hstack(each) for each in zip(*parts, strict=True))
        return near, extra + JITTER * self.covariance.variance

    def _from_level(
        self, level: _Level, count: int, points: Floats, threads: int
    ) -> tuple[Members, Floats]:
        limits = np.ones(len(points), np.intp)  # which leave out the silent places
        near, squares = level.search.nearest(points, limits, count + 1, threads)
        near = np.where(near < 0, near, near + level.first)[:, :-1]
        if np.isinf(squares[:, -1]).all():  # there are no others
            return near, np.zeros(near.shape)
        # Means over many places move more smoothly than any one distance does.
        inner = squares[:, : count // 2].mean(axis=1, keepdims=True)
        outer = squares[:, -count // 10 :].mean(axis=1, keepdims=True)
        way = np.clip((squares[:, :-1] - inner) / np.maximum(outer - inner, 1e-200), 0, 1)
        usual = self.places.errors[near] + self._semivariance(np.sqrt(inner) / 2)
        return near, usual * np.square(way / (1 - way + 1e-9))

    def _semivariance(self, distances: Floats) -> Floats:
        covariance = self.covariance.in_frame(self.frame)
        lags = distances * np.eye(covariance.dimensions)[0]
        left = covariance.variance - covariance(lags, 0 * lags[:1])
        return np.maximum(left, JITTER * covariance.variance)

    def __call__(self, points: Floats, columns: Floats, threads: int) -> tuple[Floats, Floats]:
        """The columns less their kriged values, and the variance that is left of the field.

        The last of the columns may be left out, if they are zero.
        """
        width = self.places.data.shape[1]
        loadings = np.zeros((len(points), width))
        loadings[:, : columns.shape[1]] = columns
        variances = np.empty(len(points))
        for slab in slabs(len(points), 8 * self.count + width):
            batches = self._batches(points[slab], loadings[slab], threads)[0]
            batches.whiten(threads)
            loadings[slab] = batches.whitened[:, 0] / batches.scales
            variances[slab] = self._variances(batches)
        return loadings, variances

    def weights(self, points: Floats, threads: int) -> tuple[Any, Floats]:
        """Targets x places, sparse; and those variances. The places' data must be zeros.

        With a datum of one at the target, Σ⁻¹ data is (-weights, 1) over the variance.
        """
        batches, near = self._batches(points, np.ones((len(points), 1)), threads)
        solved = batches.solve(threads)[:, :, 0]
        weights = np.where(near < 0, 0, -solved[:, :-1] / solved[:, -1:])
        starts = self.count * np.arange(len(points) + 1)
        entries = weights.ravel(), np.maximum(near, 0).ravel(), starts
        return csr_array(entries, (len(points), len(self.places.points))), self._variances(batches)

    def _batches(self, points: Floats, data: Floats, threads: int) -> tuple[Batches, Members]:
        """With each target's neighbours."""
        points = np.ascontiguousarray(points)
        near, inflation = self.neighbours(points, threads)
        own = len(self.places.points) + np.arange(len(points), dtype=np.intc)
        members = np.column_stack([near, own])
        targets = Places(points, np.zeros(len(points)), data)
        inflation = np.pad(inflation, [(0, 0), (0, 1)])
        return batches_of(
            self.covariance, self.places, members, self.count, targets, inflation
        ), near

    def _variances(self, batches: Batches) -> Floats:
        return np.maximum(batches.scales[:, 0] ** -2 - JITTER * self.covariance.variance, 0)
