"""The solver on a Dask cluster (Algorithms 5 and 6). protocol.py describes its methods.

The client walks the top of the tree, whose leaves are stubs, and a worker walks the subtree of each
stub. Once the rows are placed, only parameters and the matrices of the subtrees' roots travel.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import repeat
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._core.state import Field
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.jitter import SingularError
from mralp._solver.local import LocalPosterior, LocalPrior, LocalSolver
from mralp._solver.plan import Plan, PlanSize
from mralp._solver.protocol import Coefficients
from mralp._solver.workers import Workers


@dataclass(frozen=True, eq=False)
class ClusterSolver:
    workers: Workers
    top: Plan
    subtrees: list[Any]  # futures of a LocalSolver for each stub
    row_numbers: list[Any]  # the caller's rows in each subtree, or futures of them
    sizes: PlanSize

    @cached_property
    def stubs(self) -> list[int]:
        return list(map(int, np.flatnonzero(self.top.tree.is_leaf)))

    @cached_property
    def rows(self) -> list[Integers]:
        return self.workers.gather(self.row_numbers)

    def place(self, array: Floats) -> list[Any]:
        parts = (array[rows] for rows in self.rows)
        return self.workers.hold(LocalSolver.place, self.subtrees, parts)

    def collect(self, placed: list[Any]) -> Floats:
        parts = self.workers.each(LocalSolver.collect, self.subtrees, placed)
        array = np.empty((self.sizes.rows, *parts[0].shape[1:]))
        array[np.concatenate(self.rows)] = np.concatenate(parts)
        return array

    def columns(self, placed: list[Any], chosen: Integers) -> list[Any]:
        return self.workers.hold(LocalSolver.columns, self.subtrees, placed, repeat(chosen))

    def prior(self, covariance: Covariance, jitter: float, keep: bool) -> "ClusterPrior":
        below = [
            self.workers.submit(LocalSolver.prior, subtree, covariance, jitter, keep, held=True)
            for subtree in self.subtrees
        ]
        return ClusterPrior(
            self, covariance, jitter, LocalPrior(self.top, covariance, jitter, keep), below
        )


@dataclass(frozen=True, eq=False)
class ClusterPrior:
    solver: ClusterSolver
    covariance: Covariance
    jitter: float
    top: LocalPrior
    below: list[Any]

    def condition(
        self,
        data: list[Any],
        noise: list[Any] | None,
        nugget: float,
        threads: int,
        keep: bool,
        for_gradient: bool = False,
    ) -> "ClusterPosterior":
        workers = self.solver.workers
        settings = (repeat(nugget), repeat(keep))
        below = workers.hold(_condition, self.below, data, noise or repeat(None), *settings)
        messages = workers.extract(_messages, below)
        for message in messages:
            if isinstance(message, SingularError):
                raise message
        shares, matrices, vectors = zip(*messages, strict=True)
        received = {
            stub: {Field.MESSAGE: _unpack(matrix), Field.DATA_MESSAGE: vector}
            for stub, matrix, vector in zip(self.solver.stubs, matrices, vectors, strict=True)
        }
        no_rows = np.empty((0, len(vectors[0])))
        top = self.top.condition(no_rows, None, nugget, threads, keep, received=received)
        log_determinant = top.log_determinant + sum(shares)
        return ClusterPosterior(self.solver, top, below if keep else [], log_determinant)


@dataclass(frozen=True, eq=False)
class ClusterPosterior:
    solver: ClusterSolver
    top: LocalPosterior
    below: list[Any]
    log_determinant: float

    @property
    def gram(self) -> Floats:
        return self.top.gram

    def with_data(self, data: list[Any], threads: int) -> "ClusterPosterior":
        below = self.solver.workers.hold(LocalPosterior.with_data, self.below, data, repeat(1))
        vectors = self.solver.workers.extract(_data_message, below)
        pairs = zip(self.solver.stubs, vectors, strict=True)
        received = {stub: {Field.DATA_MESSAGE: vector} for stub, vector in pairs}
        top = self.top.with_data(np.empty((0, len(vectors[0]))), threads, received)
        return replace(self, top=top, below=below)

    def hand_down(
        self, coefficients: Coefficients, variances: bool, threads: int
    ) -> list[tuple[Any, Floats, Floats]]:
        """For each subtree: its posterior, and the mean and the covariance of what it is given."""
        given = self.top.at_stubs(coefficients, variances, threads)
        pairs = zip(self.solver.stubs, self.below, strict=True)
        return [
            (posterior, given[stub].mean, _pack(given[stub].covariance))
            for stub, posterior in pairs
        ]

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, list[Any] | None]:
        arguments = zip(*self.hand_down(coefficients, True, threads), strict=True)
        results = self.solver.workers.each(_differentiate, *arguments, repeat(by_rows))
        shares, rows, weights = zip(*results, strict=True)
        pairs = zip(self.solver.stubs, weights, strict=True)
        received = {stub: {Field.MESSAGE: _unpack(matrix)} for stub, matrix in pairs}
        top = self.top.share_of_gradient(coefficients, threads, False, received)[0]
        return reduce(Gradient.plus, shares, top), list(rows) if by_rows else None

    def precisions(self, coefficients: Coefficients, threads: int) -> list[Any]:
        arguments = zip(*self.hand_down(coefficients, True, threads), strict=True)
        return self.solver.workers.hold(_precisions, *arguments)

    def solve(self, mean: Floats, threads: int) -> list[Any]:
        given = self.hand_down(Coefficients(mean, np.zeros(self.gram.shape)), False, threads)
        means = (each[1] for each in given)
        return self.solver.workers.hold(LocalPosterior.solve, self.below, means, repeat(1))

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        workers = self.solver.workers
        top = self.solver.top
        places = []
        futures = []
        dealt = top.tree.deal(points, threads, top.frame)
        for rows, given in zip(
            dealt, self.hand_down(coefficients, variances, threads), strict=True
        ):
            if len(rows):
                places.append(rows)
                futures.append(workers.submit(predict_in, *given, (points[rows], columns[rows])))
        results = np.empty((coefficients.mean.shape[1] + variances, len(points)))
        for rows, (answer,) in zip(places, workers.gather(futures), strict=True):
            results[:, rows] = answer
        return results


def _pack(matrix: Floats) -> Floats:
    return matrix[np.tri(len(matrix), dtype=bool)]


def _unpack(entries: Floats) -> Floats:
    """A symmetric matrix from its lower triangle."""
    size = int((2 * len(entries)) ** 0.5)
    matrix = np.empty((size, size))
    lower = np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = entries
    return matrix


def _condition(
    prior: LocalPrior, data: Floats, noise: Floats | None, nugget: float, keep: bool
) -> LocalPosterior | SingularError:
    """A failure is an answer here, and not an error for the scheduler to log."""
    try:
        return prior.condition(data, noise, nugget, 1, keep)
    except SingularError as error:
        return SingularError(*error.args)


def _messages(posterior: Any) -> Any:
    if isinstance(posterior, SingularError):
        return posterior
    return posterior.log_determinant, _pack(posterior.errors.message), posterior.data_message


def _data_message(posterior: LocalPosterior) -> Floats:
    return posterior.data_message


def _differentiate(
    posterior: LocalPosterior, mean: Floats, covariance: Floats, by_rows: bool
) -> tuple[Gradient, Floats | None, Floats]:
    given = Coefficients(mean, _unpack(covariance))
    gradient, rows, weights = posterior.share_of_gradient(given, 1, by_rows)
    return gradient, rows, _pack(weights)


def _precisions(posterior: LocalPosterior, mean: Floats, covariance: Floats) -> Floats:
    return posterior.precisions(Coefficients(mean, _unpack(covariance)), 1)


def predict_in(
    posterior: LocalPosterior, mean: Floats, covariance: Floats, *pieces: tuple[Floats, Floats]
) -> list[Floats]:
    """The results for each of several sets of points and their data columns."""
    given = Coefficients(mean, _unpack(covariance))
    variances = bool(len(covariance))
    points, columns = (np.vstack(each) for each in zip(*pieces, strict=True))
    results = np.empty((mean.shape[1] + variances, len(points)))
    for part in posterior.prior.plan.sizes.chunks(len(points)):
        results[:, part] = posterior.predict(given, points[part], columns[part], variances, 1)
    return np.hsplit(results, np.cumsum([len(piece[0]) for piece in pieces[:-1]], dtype=int))
