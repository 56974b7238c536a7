"""A likelihood at one set of parameters."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._inference.least_squares import LeastSquares
from mralp._solver.covariance import Gradient
from mralp._solver.jitter import Jitter
from mralp._solver.protocol import Coefficients, Placed, Posterior, Prior, Solver
from mralp._solver.sums.solver import SumPosterior


def posterior_for(posterior: Posterior, rough: bool) -> Posterior:
    """Itself; or for `rough` derivatives, one that is quicker with many columns."""
    return posterior.rough() if rough and isinstance(posterior, SumPosterior) else posterior


class ReplicateBlock(LeastSquares):
    """Some of the replicates, which are the data columns of one posterior after the basis."""

    def __init__(self, posterior: Posterior, sample: Sample, method: str) -> None:
        terms = sample.basis.shape[1]
        super().__init__(posterior.gram, posterior.log_determinant, sample.size, terms, method)
        self.posterior = posterior

    def gradient(
        self, replicates: slice, threads: int, by_rows: bool, rough: bool
    ) -> tuple[Gradient, Placed | None]:
        """Of the mean of some replicates' values. The trend is at its optimum, and adds nothing.

        It is linear in the coefficients' second moments, so several replicates take one pass, as
        one residual with a mean of zero and their moments for a covariance.
        """
        mean, covariance = self.coefficients(replicates, self.is_restricted)
        if (count := mean.shape[1]) > 1:
            covariance = covariance + mean @ mean.T / count
            mean = 0 * mean[:, :1]
        posterior = posterior_for(self.posterior, rough)
        return posterior.gradient(Coefficients(mean, covariance), threads, by_rows)


class Evaluation:
    """Its blocks share the prior and the errors. `kept` allows a gradient and predictions."""

    def __init__(
        self,
        sample: Sample,
        method: str,
        prior: Prior,
        posteriors: Sequence[Posterior],
        jitter: Jitter,
        kept: bool,
    ) -> None:
        self.prior = prior
        self.jitter = jitter
        self.kept = kept
        self._rows = sample.size
        self.blocks = [ReplicateBlock(posterior, sample, method) for posterior in posteriors]
        self.posterior = posteriors[0]
        self.trend_covariance = self.blocks[0].trend_covariance
        self.values: Floats = np.concatenate([block.values for block in self.blocks])
        self.squares: Floats = np.concatenate([block.squares for block in self.blocks])
        self.trend: Floats = np.hstack([block.trend for block in self.blocks])

    @property
    def value(self) -> float:
        return float(self.values.sum())

    @property
    def added_nugget(self) -> float:
        """The error variance that had to be added for Σ to be factorised."""
        return self.jitter.observations * self.prior.covariance.variance

    @property
    def row_variance(self) -> float:
        """The geometric mean of the rows' variances, each given the rows before it."""
        return math.exp(self.posterior.log_determinant / self._rows)

    def coefficients(self, uncertain: bool = True) -> Coefficients:
        """Of the first replicate, which go with `posterior`."""
        return self.blocks[0].coefficients(slice(1), uncertain)

    def gradient(self, threads: int) -> Gradient:
        """For a search."""
        return self.gradients(threads, rough=True)[0]

    def gradients(
        self, threads: int, replicate: int | None = None, by_rows: bool = False, rough: bool = False
    ) -> tuple[Gradient, list[tuple[int, Placed]]]:
        """Of all the replicates' sum, or of one replicate in the first block.

        With it come each block's number of replicates and its results by rows, as in `Posterior`.
        """
        parts = []
        rows = []
        for block in self.blocks if replicate is None else self.blocks[:1]:
            replicates = slice(None) if replicate is None else slice(replicate, replicate + 1)
            mean, placed = block.gradient(replicates, threads, by_rows, rough)
            parts.append(mean.times(count := len(block.values[replicates])))
            rows.append((count, placed))
        terms, by_nugget, by_row_errors = reduce(Gradient.plus, parts)
        added = self.jitter.observations * by_nugget  # the added nugget follows the variance
        covariance = self.prior.covariance
        sizes = [term.size for term in covariance.terms] + [1.0] * len(covariance.splines)
        pairs = zip(terms, sizes, strict=True)
        terms = [term._replace(by_variance=term.by_variance + added * x) for term, x in pairs]
        return Gradient(terms, by_nugget, by_row_errors), rows

    def weights(self, solver: Solver, threads: int) -> Floats:
        """Σ⁻¹ r, as n x replicates."""
        solved = (b.posterior.solve(b.coefficients().mean, threads) for b in self.blocks)
        return np.hstack([solver.collect(placed) for placed in solved])
