"""Vecchia's likelihood, which guides the search. The fitted model is never this one.

It is a sum over the rows, in some order, of each one's log-density given its nearest earlier rows.
In a random order the early rows see the long distances and the late ones the short. A weighted
sample of the rows is unbiased for the sum, and shows every scale at a small price.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from mralp._core import batches, cuts, neighbours, vecchia
from mralp._core.arrays import Floats, Integers, ranges
from mralp._core.vecchia import Direction
from mralp._data.sample import Sample
from mralp._model.component import Derivatives
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._plan.partition import balanced_tree
from mralp._plan.resolution import distortion, isotropic_frame
from mralp._solver.covariance import Covariance, to_frame

_LEAF_SIZE = 24
_OF_EVERY_TERM = Direction.VALUE, Direction.SLOPE, Direction.SHAPE
_NEAR = 0.4  # how far a metric may be from that in which the neighbours were found


class Summands(NamedTuple):
    """The rows whose densities are added up, and how many rows each stands for."""

    rank: Floats  # of every row, in the order
    rows: Integers
    weights: Floats
    later_too: bool = False  # neighbours from all the other rows, which makes it no likelihood

    @staticmethod
    def sampled(rank: Floats, count: float) -> "Summands":
        """About `count` rows. Early ones, which know most about the range, are taken more often."""
        size = len(rank)
        if count >= 0.7 * size:
            return Summands(rank, np.arange(size), np.ones(size))
        ends = np.unique(np.rint(np.geomspace(count / 16, size, 25))).astype(np.intp)
        starts = np.r_[0, ends[:-1]]
        lengths = ends - starts
        shares = np.maximum(lengths / size, 1 / len(ends))
        taken = np.minimum(np.ceil(count * shares / shares.sum()), lengths).astype(np.intp)
        weights = np.zeros(size)
        weights[ranges(starts, taken)] = np.repeat(lengths / taken, taken)
        weights = weights[rank.astype(np.intp)]
        return Summands(rank, np.flatnonzero(weights), weights[weights > 0])


class NeighbourIndex:
    """Finds a row's nearest earlier rows, where distance is that between frame @ point."""

    def __init__(self, points: Floats, frame: Floats | None, rank: Floats, threads: int) -> None:
        tree, _ = balanced_tree(to_frame(points, frame), _LEAF_SIZE, threads)
        self.order = tree.order
        self._ranked = np.vstack([tree.points, rank[tree.order]])
        boxes = cuts.extents(self._ranked, tree.first_row, tree.last_row, threads)
        self._regions = tree.child_start, tree.first_row, tree.last_row, *boxes

    def members(self, summands: Summands, count: int, threads: int) -> tuple[Integers, Floats]:
        """For each summand, its neighbours and then itself as places in `order`; and its weight."""
        weights = np.zeros(len(self.order))
        weights[summands.rows] = summands.weights
        weights = weights[self.order]
        places = np.flatnonzero(weights)
        found = neighbours.earlier(
            self._ranked, *self._regions, places, count, threads, summands.later_too
        )
        return found, weights[places]


class Ordering:
    """A random order of some points. It keeps the last index, for other models of those points."""

    def __init__(self, points: Floats, seed: int, threads: int) -> None:
        self.points = points
        self.threads = threads
        self.rank = np.random.default_rng(seed).permutation(len(points)).astype(np.float64)
        self._last: tuple[Floats | None, NeighbourIndex] | None = None

    def index(self, covariance: Covariance) -> NeighbourIndex:
        """In about the metric of a covariance."""
        frame = isotropic_frame(self.points, covariance)
        if self._last is None or distortion(frame, self._last[0]) > _NEAR:
            self._last = frame, NeighbourIndex(self.points, frame, self.rank, self.threads)
        return self._last[1]


class Conditionals(NamedTuple):
    """Each summand's row given its neighbours. Under the model these are independent.

    The derivatives are by the logarithms of its own factors on the variance and on the nugget.
    """

    errors: Floats  # over their standard deviations
    std: Floats
    by_log_variance: Floats  # summands x 2, of log std²
    by_squares: Floats  # summands x 2, of -errors² / 2
    information: Floats  # summands x 3: the lower triangle


class Score(NamedTuple):
    """A log-likelihood, with the trend profiled out."""

    value: float
    scale: float  # the factor on the whole covariance that would be best
    rescaled_value: float  # with that factor
    row_variance: float  # the geometric mean of the rows' variances given their neighbours
    gradient: Floats  # by the parameters that were asked for
    information: Floats  # Fisher's
    trend: Floats  # the first field's coefficients, beyond the sample's least squares


class Vecchia:
    def __init__(
        self, sample: Sample, index: NeighbourIndex, summands: Summands, count: int, threads: int
    ) -> None:
        members, self.weights = index.members(summands, count, threads)
        # Only the rows that are used are copied, and they stay in the tree's order for the cache.
        used = np.zeros(len(index.order) + 1, bool)
        used[members] = True
        self._used = index.order[used[:-1]]
        self.rows = index.order[members[:, -1]]
        self._members = np.where(members < 0, -1, np.cumsum(used)[members] - 1).astype(np.intc)
        self.index = index
        self._threads = threads
        self._load(sample)

    def _load(self, sample: Sample) -> None:
        rows = self._used
        basis = sample.basis[self._used]
        noise = np.zeros(len(rows)) if sample.noise is None else sample.noise[rows]
        shares = np.ones(len(rows)) if sample.nugget_shares is None else sample.nugget_shares[rows]
        residuals = sample.values[rows] - basis @ sample.least_squares
        self._table = np.ascontiguousarray(
            np.column_stack([sample.points[rows], noise, shares, basis, residuals])
        )
        self._sample = sample

    def neighbours(self, summands: Integers) -> Integers:
        """The rows that some summands are given, and then their own, which also fills gaps."""
        members = self._members[summands]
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

    def sums(self, covariance: Covariance, nugget: float, wanted: Any = ()) -> Floats:
        """As in vecchia.pyx."""
        return vecchia.sums(
            covariance.bind(),
            batches.callbacks(),
            covariance.variance,
            nugget,
            self._table,
            self._members,
            self.weights,
            np.array(wanted, np.intp).reshape(-1, 4),
            self._threads,
        )

    def score(self, model: Model, values: Values, by: tuple[Parameter, ...] = ()) -> Score:
        sample = self._sample
        covariance = model.covariance(values)
        wanted, jacobian = _directions(model, values, covariance, by)
        found = self.sums(covariance, values[NUGGET], wanted)
        terms = sample.basis.shape[1]
        width = terms + sample.fields
        fields = sample.fields
        grams = found[:, 1 : 1 + width**2].reshape(-1, width, width)
        gram = grams[0]
        log_determinant = found[0, 0]
        count = len(sample.points)
        row_variance = math.exp(log_determinant / count)
        inverse, log_information = _pseudo_inverse(gram[:terms, :terms] * (not sample.ordinary))
        coefficients = np.concatenate([inverse @ gram[:terms, terms:], -np.eye(fields)])
        moments = coefficients @ coefficients.T
        squares = max(np.vdot(gram, moments), 1e-16 * gram[terms:, terms:].trace(), 1e-300)
        if sample.restricted:
            count -= terms
            log_determinant += log_information
            moments[:terms, :terms] += fields * inverse
        gradient = np.empty(0)
        information = np.empty((0, 0))
        if by:
            gradient = jacobian @ ((grams[1:] * moments).sum(axis=(1, 2)) - fields * found[1:, 0])
            lower = fields * found[1:, 1 + width**2 :]
            information = jacobian @ (lower + lower.T - np.diag(lower.diagonal())) @ jacobian.T
        constant = fields * (count * math.log(2 * math.pi) + log_determinant)
        scale = squares / (count * fields)
        return Score(
            -(constant + squares) / 2,
            scale,
            -(constant + count * fields * (math.log(scale) + 1)) / 2,
            row_variance,
            gradient,
            information,
            coefficients[:terms, 0],
        )

    def errors(self, covariance: Covariance, nugget: float) -> tuple[Floats, Floats]:
        """Without a trend: summands x fields of errors over their std, and that std."""
        model = covariance.bind(), batches.callbacks(), covariance.variance, nugget
        found = vecchia.errors(*model, self._table, self._members, self._threads)
        return found[:, 1:], 1 / found[:, 0]

    def conditionals(
        self, covariance: Covariance, nugget: float, trend: Floats, factors: Floats | None = None
    ) -> Conditionals:
        """As if the model were stationary around each summand, with its two `factors`."""
        first = self._sample.points.shape[1] + 2
        residuals = self._table[:, -1] - self._table[:, first:-1] @ trend
        found = vecchia.conditionals(
            covariance.bind(),
            batches.callbacks(),
            covariance.variance,
            nugget,
            np.ascontiguousarray(np.c_[self._table[:, :first], residuals]),
            self._members,
            np.ones((len(self._members), 2)) if factors is None else np.ascontiguousarray(factors),
            self._threads,
        )
        return Conditionals(found[:, 0], found[:, 1], found[:, 2:4], found[:, 4:6], found[:, 6:])


def _pseudo_inverse(matrix: Floats) -> tuple[Floats, float]:
    """With the log-determinant of what is seen: a sample may miss a term that few rows have."""
    if len(matrix) <= 1 and matrix.all():  # the usual trends, at a fraction of the overhead
        return 1 / matrix, float(np.log(matrix.prod()))
    sizes, axes = np.linalg.eigh(matrix)
    seen = sizes > 1e-14 * sizes.max()
    return axes[:, seen] / sizes[seen] @ axes[:, seen].T, float(np.log(sizes[seen]).sum())


def _directions(
    model: Model, values: Values, covariance: Covariance, by: tuple[Parameter, ...]
) -> tuple[list[tuple[int, ...]], Floats]:
    """The derivatives of Σ that some parameters need, and how each parameter combines them."""
    if not by:
        return [], np.empty((0, 0))
    directions: list[tuple[int, ...]] = []
    for number, term in enumerate(covariance.terms):
        directions += [(kind, number, 0, 0) for kind in _OF_EVERY_TERM]
        if term.directional:
            directions += [(Direction.MOMENT, number, *pq) for pq in np.ndindex(term.metric.shape)]
    directions.append((Direction.NUGGET, 0, 0, 0))
    # The way from the core's sums to the parameters is linear, so it is read off unit vectors.
    wanted = []
    columns = []
    for direction, unit in zip(directions, np.eye(len(directions)), strict=True):
        kind, number, p, q = direction
        is_idle = kind == Direction.SHAPE and number not in model.field.shaped
        if not is_idle and (p == q or 3 > p > q):  # no angle turns other axes
            slopes = model.gradient(
                values, Derivatives(covariance.gradient(unit[:-1], 0, unit[-1]), {})
            )
            if any(column := [slopes[key] for key in by]):
                wanted.append(direction)
                columns.append(column)
    return wanted, np.reshape(columns, (-1, len(by))).T
