"""Each target, kriged from its own nearest places.

The farthest of them get extra error, which grows without bound towards the last. So a place comes
and goes with no weight, and a map has no steps.
"""

import numpy as np

from mralp._core.arrays import Floats, Members
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.factor import Places, batches_of, slabs
from mralp._solver.neighbours.search import Search

JITTER = 1e-11  # over the variance: near places of a smooth field are all but dependent
_FEWEST = 128  # places, with the target
_SILENT = 1e12  # an error above which a place is no neighbour, over the least variance of any


class Kriging:
    def __init__(
        self, covariance: Covariance, places: Places, frame: Floats | None, given: int
    ) -> None:
        """`given` is the number of places that a group of the likelihood needs."""
        self.covariance = covariance
        self.places = places
        self.frame = frame
        errors = places.errors
        is_silent = errors > _SILENT * (covariance.variance + errors.min())
        self._search = Search(to_frame(places.points, frame), is_silent.astype(np.intp))
        self.count = min(max(given, _FEWEST) - 1, len(errors) | 3)

    def neighbours(self, points: Floats, threads: int) -> tuple[Members, Floats]:
        """With the extra error variance of each."""
        limits = np.ones(len(points), np.intp)
        framed = to_frame(points, self.frame)
        near, squares = self._search.nearest(framed, limits, self.count + 1, threads)
        near = near[:, :-1]
        jitter = JITTER * self.covariance.variance
        if np.isinf(squares[:, -1]).all():  # there are no others
            return near, np.full(near.shape, jitter)
        middle = squares[:, [self.count // 2]]
        width = np.maximum(squares[:, -1:] - middle, 1e-300)
        way = np.minimum(np.maximum(squares[:, :-1] - middle, 0) / width, 1)
        usual = self.places.errors[near] + self._semivariance(np.sqrt(middle) / 4)
        return near, jitter + usual * (way * way * way / (1 - way + 1e-12))

    def _semivariance(self, distances: Floats) -> Floats:
        covariance = self.covariance.in_frame(self.frame)
        lags = distances * np.eye(covariance.dimensions)[0]
        left = covariance.variance - covariance(lags, 0 * lags[:1])
        return np.maximum(left, JITTER * covariance.variance)

    def __call__(self, points: Floats, columns: Floats, threads: int) -> tuple[Floats, Floats]:
        """The columns less their kriged values, and the variance that is left of the field.

        The last of the columns may be left out, if they are zero.
        """
        observed, width = self.places.data.shape
        loadings = np.zeros((len(points), width))
        loadings[:, : columns.shape[1]] = columns
        variances = np.empty(len(points))
        for slab in slabs(len(points), 8 * self.count + width):
            some = np.ascontiguousarray(points[slab])
            near, inflation = self.neighbours(some, threads)
            members = np.column_stack([near, observed + np.arange(len(some), dtype=np.intc)])
            targets = Places(some, np.zeros(len(some)), loadings[slab])
            inflation = np.pad(inflation, [(0, 0), (0, 1)])
            batches = batches_of(
                self.covariance, self.places, members, self.count, targets, inflation
            )
            batches.whiten(threads)
            loadings[slab] = batches.whitened[:, 0] / batches.scales
            variances[slab] = batches.scales[:, 0] ** -2
        return loadings, np.maximum(variances - JITTER * self.covariance.variance, 0)
