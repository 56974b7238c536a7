"""Vecchia's likelihood on a subsample of the rows. It cannot predict, so no fit ends on it.

It is a sum over the rows, in some order, of each one's log-density given its nearest earlier rows.
In a random order the early rows see the long distances and the late ones the short. A weighted
sample of the rows is unbiased for the sum, and shows every scale at a small price.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mralp._core import batches, vecchia
from mralp._core.arrays import Floats, Integers, in_use
from mralp._core.vecchia import Direction
from mralp._data.sample import Sample
from mralp._inference.engines.base import Engine
from mralp._inference.least_squares import LeastSquares, by_pseudo_inverse
from mralp._inference.neighbours import NeighbourIndex, Ordering, Subsample
from mralp._model.component import Derivatives
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._solver.covariance import Covariance, Gradient, to_frame

_OF_EVERY_TERM = Direction.VALUE, Direction.SLOPE, Direction.SHAPE


class Conditionals(NamedTuple):
    """Each subsampled row given its neighbours. Under the model these are independent.

    The derivatives are by the logarithms of its own factors on the variance and on the nugget.
    """

    errors: Floats  # over their standard deviations
    std: Floats
    by_log_variance: Floats  # rows x 2, of log std²
    by_squares: Floats  # rows x 2, of -errors² / 2
    information: Floats  # rows x 3: the lower triangle


class Score(NamedTuple):
    """A log-likelihood, with the trend profiled out."""

    value: float
    scale: float  # the factor on the whole covariance that would be best
    rescaled_value: float  # with that factor
    row_variance: float  # the geometric mean of the rows' variances given their neighbours
    gradient: Floats  # by the parameters that were asked for
    information: Floats  # Fisher's
    trend: Floats  # the first replicate's coefficients, beyond the sample's least squares


class VecchiaEvaluation:
    """From sums as in vecchia.pyx: a row for the value, and then one for each direction."""

    def __init__(
        self,
        sample: Sample,
        method: str,
        covariance: Covariance,
        directions: Sequence[Any],
        sums: Floats,
    ) -> None:
        rows, terms = sample.basis.shape
        width = terms + sample.replicates
        self._covariance = covariance
        self._directions = directions
        self._sums = sums
        self._replicates = sample.replicates
        self._grams = sums[:, 1 : 1 + width**2].reshape(-1, width, width)
        self.fit = LeastSquares(self._grams[0], sums[0, 0], rows, terms, method, by_pseudo_inverse)
        rounding = 1e-16 * self._grams[0, terms:, terms:].trace()
        self._squares = max(self.fit.squares.sum(), rounding, 1e-300)
        self.value = -(self._replicates * self.fit.constant + self._squares) / 2
        self.row_variance = math.exp(sums[0, 0] / rows)

    def rescaled(self) -> tuple[float, float]:
        """The factor on the whole covariance that would be best, and the value with it."""
        count = self.fit.count * self._replicates
        scale = self._squares / count
        return scale, -(self._replicates * self.fit.constant + count * (math.log(scale) + 1)) / 2

    def slopes(self) -> Floats:
        mean, covariance = self.fit.coefficients(uncertain=self.fit.is_restricted)
        moments = mean @ mean.T + self._replicates * covariance
        return (self._grams[1:] * moments).sum(axis=(1, 2)) - self._replicates * self._sums[1:, 0]

    def information(self) -> Floats:
        """Fisher's."""
        lower = self._replicates * self._sums[1:, 1 + self._grams[0].size :]
        return lower + lower.T - np.diag(lower.diagonal())

    def gradient(self, threads: int) -> Gradient:
        return _as_gradient(
            self._covariance, dict(zip(self._directions, self.slopes(), strict=True))
        )


class Vecchia:
    def __init__(
        self,
        sample: Sample,
        method: str,
        index: NeighbourIndex,
        subsample: Subsample,
        count: int,
        threads: int,
    ) -> None:
        members, self.weights = index.members(subsample, count, threads)
        # Only the rows that are used are copied, and they stay in the tree's order for the cache.
        used, self._members = in_use(members, len(index.order))
        self._used = index.order[used]
        self.rows = index.order[members[:, -1]]
        self.index = index
        self._method = method
        self._threads = threads
        self._load(sample)

    def _load(self, sample: Sample) -> None:
        rows = self._used
        basis = sample.basis.take(rows, axis=0)
        noise = np.zeros(len(rows)) if sample.noise is None else sample.noise[rows]
        shares = np.ones(len(rows)) if sample.nugget_shares is None else sample.nugget_shares[rows]
        residuals = sample.values.take(rows, axis=0) - basis @ sample.least_squares
        points = sample.points.take(rows, axis=0)
        table = np.column_stack([points, noise, shares, basis, residuals])
        self._table = np.ascontiguousarray(table)
        self._sample = sample

    def neighbours(self, subsample: Integers) -> Integers:
        """The rows that some of the subsample are given, and then their own, which fills gaps."""
        members = self._members[subsample]
        return self._used[np.where(members < 0, members[:, -1:], members)]

    def on(self, sample: Sample) -> "Vecchia":
        """With the same neighbours, for other values at these points."""
        twin = copy.copy(self)
        twin._load(sample)
        return twin

    def distances(self, frame: Floats | None) -> tuple[float, float]:
        """How close the closer rows are to each other, and how far apart all of them are."""
        points = to_frame(self._table[:, : self._sample.points.shape[1]], frame)
        extent = float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
        offsets = points[self._members[:, :-1]] - points[self._members[:, -1:]]
        apart = np.linalg.norm(offsets, axis=2)
        nearest = np.where((apart > 0) & (self._members[:, :-1] >= 0), apart, extent).min(axis=1)
        return float(np.quantile(nearest, 0.2)), extent

    def sums(
        self, covariance: Covariance, nugget: float, threads: int, directions: Any = ()
    ) -> Floats:
        """As in vecchia.pyx."""
        return vecchia.sums(
            covariance.bind(),
            batches.callbacks(),
            covariance.variance,
            nugget,
            self._table,
            self._members,
            self.weights,
            np.array(directions, np.intp).reshape(-1, 4),
            threads,
        )

    def __call__(
        self,
        covariance: Covariance,
        nugget: float,
        threads: int,
        *,
        keep: bool = False,
        directions: Sequence[Sequence[int]] = (),
    ) -> VecchiaEvaluation:
        """The derivatives come from the same pass: all with `keep`, or along some `directions`."""
        directions = _directions_of(covariance) if keep else directions
        sums = self.sums(covariance, nugget, threads, directions)
        return VecchiaEvaluation(self._sample, self._method, covariance, directions, sums)

    def score(self, model: Model, values: Values, by: tuple[Parameter, ...] = ()) -> Score:
        covariance = model.covariance(values)
        directions, jacobian = _directions_for(model, values, covariance, by)
        evaluation = self(covariance, values[NUGGET], self._threads, directions=directions)
        gradient = np.empty(0)
        information = np.empty((0, 0))
        if by:
            gradient = jacobian @ evaluation.slopes()
            information = jacobian @ evaluation.information() @ jacobian.T
        return Score(
            evaluation.value,
            *evaluation.rescaled(),
            evaluation.row_variance,
            gradient,
            information,
            evaluation.fit.trend[:, 0],
        )

    def errors(self, covariance: Covariance, nugget: float) -> tuple[Floats, Floats]:
        """Without a trend: rows x replicates of errors over their std, and that std."""
        model = covariance.bind(), batches.callbacks(), covariance.variance, nugget
        results = vecchia.errors(*model, self._table, self._members, self._threads)
        return results[:, 1:], 1 / results[:, 0]

    def whitening(self, covariance: Covariance, nugget: float) -> tuple[Any, Integers]:
        """The sparse matrix from a column to those errors, and the rows that it reads."""
        model = covariance.bind(), batches.callbacks(), covariance.variance, nugget
        entries = vecchia.inverse_rows(*model, self._table, self._members, self._threads)
        row, seat = np.nonzero(self._members >= 0)
        shape = len(entries), len(self._used)
        return csr_array((entries[row, seat], (row, self._members[row, seat])), shape), self._used

    def conditionals(
        self, covariance: Covariance, nugget: float, trend: Floats, factors: Floats | None = None
    ) -> Conditionals:
        """As if the model were stationary around each subsampled row, with its two `factors`."""
        first = self._sample.points.shape[1] + 2
        residuals = self._table[:, -1] - self._table[:, first:-1] @ trend
        results = vecchia.conditionals(
            covariance.bind(),
            batches.callbacks(),
            covariance.variance,
            nugget,
            np.ascontiguousarray(np.c_[self._table[:, :first], residuals]),
            self._members,
            np.ones((len(self._members), 2)) if factors is None else np.ascontiguousarray(factors),
            self._threads,
        )
        return Conditionals(
            results[:, 0], results[:, 1], results[:, 2:4], results[:, 4:6], results[:, 6:]
        )


def _directions_of(covariance: Covariance) -> list[tuple[int, ...]]:
    """The derivatives of Σ that a `Gradient` is made of."""
    directions: list[tuple[int, ...]] = []
    for number, term in enumerate(covariance.terms):
        directions += [(kind, number, 0, 0) for kind in _OF_EVERY_TERM]
        if term.directional:
            pairs = np.ndindex(term.metric.shape)
            directions += [(Direction.MOMENT, number, p, q) for p, q in pairs if p >= q]
    return [*directions, (Direction.NUGGET, 0, 0, 0)]


def _as_gradient(covariance: Covariance, slopes: dict[tuple[int, ...], float]) -> Gradient:
    """From the slopes along some directions. The others count as zero."""
    sums = []
    for number, term in enumerate(covariance.terms):
        sums += [slopes.get((kind, number, 0, 0), 0.0) for kind in _OF_EVERY_TERM]
        if term.directional:
            pairs = np.ndindex(term.metric.shape)
            sums += [slopes.get((Direction.MOMENT, number, p, q), 0.0) for p, q in pairs]
    return covariance.gradient(np.array(sums), 0, slopes.get((Direction.NUGGET, 0, 0, 0), 0.0))


def _directions_for(
    model: Model, values: Values, covariance: Covariance, by: tuple[Parameter, ...]
) -> tuple[list[tuple[int, ...]], Floats]:
    """Those that some parameters need, and how each parameter combines them."""
    if not by:
        return [], np.empty((0, 0))
    needed = []
    columns = []
    for direction in _directions_of(covariance):
        kind, number, p, q = direction
        is_idle = kind == Direction.SHAPE and number not in model.field.estimated_nu
        if is_idle or (p != q and p >= 3 and model.field.is_plain):  # no angle turns other axes
            continue
        # The way from the slopes to the parameters is linear, so it is read off unit vectors.
        slopes = model.gradient(values, Derivatives(_as_gradient(covariance, {direction: 1}), {}))
        column = [slopes[key] for key in by]
        if any(column):
            needed.append(direction)
            columns.append(column)
    return needed, np.reshape(columns, (-1, len(by))).T


@dataclass(frozen=True, eq=False)
class VecchiaEngine(Engine[Vecchia]):
    ordering: Ordering
    subsample: Subsample
    neighbours: int

    def likelihood(
        self, sample: Sample, covariance: Covariance, nugget: float, method: str
    ) -> Vecchia:
        """The neighbours are the nearest in about the metric of the covariance."""
        index = self.ordering.index(covariance)
        return Vecchia(
            sample, method, index, self.subsample, self.neighbours, self.ordering.threads
        )

    def is_stale(
        self,
        likelihood: Vecchia,
        sample: Sample,
        covariance: Covariance,
        nugget: float,
        strict: bool = False,
    ) -> bool:
        return self.ordering.index(covariance) is not likelihood.index
