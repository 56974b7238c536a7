"""The groups, split over Dask's workers. Each keeps its groups and the points that they use."""

from itertools import repeat

import numpy as np

from mralp._core.arrays import Floats, in_use
from mralp._solver.covariance import Covariance
from mralp._solver.jitter import SingularError
from mralp._solver.neighbours.factor import Factor, Products, Task
from mralp._solver.workers import Workers


class SpreadFactor:
    """A `Factor`. The errors and the data of its places travel with each question."""

    def __init__(self, whole: Factor, workers: Workers) -> None:
        self._workers = workers
        self._places = []
        self._parts = []
        homes = workers.slots()[: len(whole.members)]
        for members, home in zip(np.array_split(whole.members, len(homes)), homes, strict=True):
            places, renumbered = in_use(members, len(whole.points))
            part = whole.points[places], renumbered, whole.given
            self._places.append(places)
            self._parts.append(workers.submit(Factor, *part, held=True, on=home))

    def products(
        self, covariance: Covariance, errors: Floats, data: Floats, task: Task, threads: int
    ) -> Products:
        own = ([array[places] for places in self._places] for array in (errors, data))
        parts = self._workers.each(_products, self._parts, repeat(covariance), *own, repeat(task))
        for part in parts:
            if isinstance(part, SingularError):
                raise part
        *sums, pieces = zip(*parts, strict=True)
        log_determinant, gram, derivatives = (np.sum(each, axis=0) for each in sums)
        by_place = np.zeros((len(data), pieces[0].shape[1]))
        for places, piece in zip(self._places, pieces, strict=True):
            by_place[places] += piece
        return Products(log_determinant, gram, derivatives, by_place)


def _products(
    part: Factor, covariance: Covariance, errors: Floats, data: Floats, task: Task
) -> Products | SingularError:
    """A failure is an answer here, and not an error for the scheduler to log."""
    try:
        return part.products(covariance, errors, data, task, 1)
    except SingularError as error:
        return SingularError(*error.args)
