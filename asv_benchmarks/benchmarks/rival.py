"""The strongest Vecchia likelihood that we know: the search's own, in max-min order."""

import heapq

import numpy as np
from scipy.spatial import KDTree

from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._inference.engines.vecchia import Vecchia
from mralp._inference.neighbours import NeighbourIndex, Subsample
from mralp._model.field.component import Field

from .cases import Case
from .peer import Evaluate


def max_min_rank(points: np.ndarray) -> np.ndarray:
    """Each point in turn is the farthest from all that came before it."""
    search, rank = KDTree(points), np.full(len(points), -1)
    middle = search.query(points.mean(axis=0))[1]
    apart = np.linalg.norm(points - points[middle], axis=1)
    waiting = [(-distance, row) for row, distance in enumerate(apart.tolist()) if row != middle]
    heapq.heapify(waiting)
    rank[middle], taken = 0, 1
    while waiting:
        distance, row = heapq.heappop(waiting)
        if -distance > apart[row]:  # a nearer point has come since
            heapq.heappush(waiting, (-float(apart[row]), row))
            continue
        rank[row], taken = taken, taken + 1
        near = np.array(search.query_ball_point(points[row], -distance))
        apart[near] = np.minimum(apart[near], np.linalg.norm(points[near] - points[row], axis=1))
    return rank


class Rival:
    def __init__(self, case: Case, threads: int) -> None:
        self._case, self._threads = case, threads
        self._subsample = Subsample.sampled(max_min_rank(case.points), np.inf)
        self._index = NeighbourIndex(case.points, None, self._subsample.rank, threads)

    def _on(self, draws: np.ndarray, neighbours: int) -> Vecchia:
        sample = Sample(self._case.points, np.empty((len(draws), 0)), draws, None)
        return Vecchia(sample, "ml", self._index, self._subsample, neighbours, self._threads)

    def _values(self, vecchia: Vecchia, stretch: float) -> np.ndarray:
        case = self._case
        field = Field.of(case.kernel(stretch), Space(case.points.shape[1]))
        log_determinant, *gram = vecchia.sums(
            field.covariance(field.given()), case.nugget, self._threads
        )[0]
        squares = np.diag(np.reshape(gram, (int(len(gram) ** 0.5), -1)))
        return -(len(case.points) * np.log(2 * np.pi) + log_determinant + squares) / 2

    def log_likelihoods(self, draws: np.ndarray, neighbours: int) -> np.ndarray:
        return self._values(self._on(draws, neighbours), 1.0)

    def evaluator(self, y: np.ndarray, neighbours: int) -> Evaluate:
        vecchia = self._on(y[:, None], neighbours)
        return lambda stretch: self._values(vecchia, stretch)[0]
