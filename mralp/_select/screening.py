"""Whether a further term would explain the leader's residuals, without a fit.

A term is Z u, where u is independent with the variance v. Vecchia's factor U whitens the columns
and the residuals r. With d the eigenvalues of (U Z)ᵀ U Z, and s the projections of U r on its axes,
the log-likelihood then gains Σ [s² v / (1 + v d) - log(1 + v d)] / 2. The leader's parameters are
held, which understates the gain. A term that passes is conditioned on before the next is judged.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mralp._core.arrays import Floats, Integers
from mralp._data.sample import Sample
from mralp._inference.engines.vecchia import VecchiaEngine
from mralp._inference.neighbours import Ordering, Subsample
from mralp._select.candidates import Term
from mralp._solver.covariance import Covariance
from mralp._solver.spline import Spline

_ROWS = 20_000
_NEIGHBOURS = 30
PASSING = 4.0  # a term that is not there gains so much once in 400 tries
_MOST_LEVELS = 400  # that are looked at
_OUTLYING = 4.0  # standard deviations, at which a residual is cut off
_STRENGTHS = np.geomspace(1e-2, 1e8, 51)  # v times the largest d


class Proposal(NamedTuple):
    """Its columns are those of a spline, or the indicators of levels times any loadings."""

    term: Term
    values: np.ndarray  # for each row: the spline's argument, or a level
    spline: Spline | None = None
    loadings: Floats | None = None  # levels x columns

    def whitened(self, factor: Any, rows: Integers) -> Any:
        values = self.values[rows]
        if self.spline is not None:
            return factor @ self.spline(values)
        shape = len(rows), self.values.max() + 1
        indicators = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), values)), shape)
        if self.loadings is not None:
            return factor @ indicators @ self.loadings
        return factor @ indicators[:, np.argsort(-indicators.sum(axis=0))[:_MOST_LEVELS]]


class Screen:
    def __init__(
        self, sample: Sample, covariance: Covariance, nugget: float, ordering: Ordering
    ) -> None:
        """The sample has Gaussian values, or the sites that stand in for others."""
        engine = VecchiaEngine(ordering, Subsample.sampled(ordering.rank, _ROWS), _NEIGHBOURS)
        vecchia = engine.likelihood(sample, covariance, nugget, "ml")
        self._factor, self._rows = vecchia.whitening(covariance, nugget)
        self._residuals = self._factor @ sample.residuals[self._rows, 0]

    def passing(self, proposals: Sequence[Proposal], basis: Floats, least: float) -> list[Term]:
        """The strongest first. `basis` is the trend's, and a term needs the `least` variance."""
        trend = self._factor @ basis[self._rows]
        fitted = trend @ np.linalg.lstsq(trend, self._residuals)[0]
        residuals = np.clip(self._residuals - fitted, -_OUTLYING, _OUTLYING)
        blocks = [each.whitened(self._factor, self._rows) for each in proposals]
        blocks += [trend, residuals[:, None]]
        ends = np.cumsum([0, *(block.shape[1] for block in blocks)])
        *columns, of_trend, _ = map(slice, ends[:-1], ends[1:])
        gram = _given(_gram(blocks), of_trend, 0.0)
        waiting = dict(enumerate(columns))
        passed = []
        while waiting:
            gains = {number: _gain(gram, own) for number, own in waiting.items()}
            number = max(gains, key=lambda each: gains[each][0])
            gain, variance = gains[number]
            if gain < PASSING:
                break
            own = waiting.pop(number)
            if variance >= least:
                passed.append(proposals[number].term)
                gram = _given(gram, own, 1 / variance)
        return passed


def _gram(blocks: list[Any]) -> Floats:
    upper: dict[tuple[int, int], Floats] = {}
    for i, left in enumerate(blocks):
        for j, right in enumerate(blocks[i:], i):
            product = left.T @ right
            upper[i, j] = product.toarray() if sparse.issparse(product) else product
    numbers = range(len(blocks))
    return np.block([[upper[i, j] if i <= j else upper[j, i].T for j in numbers] for i in numbers])


def _given(gram: Floats, columns: slice, precision: float) -> Floats:
    """After some columns have joined the model, with coefficients of this prior precision."""
    own = gram[columns, columns]
    inverse = np.linalg.pinv(own + precision * np.eye(len(own)), 1e-12, hermitian=True)
    return np.asarray(gram - gram[:, columns] @ inverse @ gram[columns])


def _gain(gram: Floats, columns: slice) -> tuple[float, float]:
    """The most that some columns gain, and with what variance."""
    sizes, axes = np.linalg.eigh(gram[columns, columns])
    if not sizes[-1] > 0:
        return 0.0, 0.0
    seen = sizes > 1e-10 * sizes[-1]
    squares = (gram[-1, columns] @ axes[:, seen]) ** 2
    variances = _STRENGTHS[:, None] / sizes[-1]
    ratios = 1 + variances * sizes[seen]
    gains = (squares * variances / ratios - np.log(ratios)).sum(axis=1) / 2
    return float(gains.max()), float(variances[gains.argmax(), 0])
