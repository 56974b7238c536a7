"""A likelihood at one set of parameters, with the trend from generalised least squares.

For each field, with X the basis, r = y - Xβ and m = n, or n - p under REML:

    -2 value = m log(2π) + log det Σ + rᵀ Σ⁻¹ r  (+ log det XᵀΣ⁻¹X under REML).
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import cho_solve

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._solver.covariance import Gradient
from mralp._solver.jitter import Jitter
from mralp._solver.protocol import Coefficients, Placed, Posterior, Prior, Solver


class FieldBlock:
    """Some of the fields, which are the data columns of one posterior after the basis."""

    def __init__(self, sample: Sample, posterior: Posterior) -> None:
        self.posterior = posterior
        self._restricted = sample.restricted
        gram = posterior.gram
        log_determinant = posterior.log_determinant
        terms = sample.basis.shape[1]
        count = sample.size - terms if sample.restricted else sample.size
        self.trend = gram[:terms, terms:]
        self.trend_covariance = np.empty((0, 0))
        if sample.ordinary:
            self.trend = 0 * self.trend
            self.trend_covariance = np.zeros((terms, terms))
        elif terms:
            try:
                root = np.linalg.cholesky(gram[:terms, :terms])
            except np.linalg.LinAlgError:
                raise np.linalg.LinAlgError(
                    "The trend cannot be told apart from the field at these parameters. Use a "
                    "simpler trend, a larger nugget or a shorter length scale."
                ) from None
            right = np.hstack([np.eye(terms), gram[:terms, terms:]])
            solved = cho_solve((root, True), right, check_finite=False)
            self.trend_covariance = solved[:, :terms]
            self.trend = solved[:, terms:]
            if sample.restricted:
                log_determinant += 2 * np.log(root.diagonal()).sum()
        self.squares = gram.diagonal()[terms:] - (self.trend * gram[:terms, terms:]).sum(axis=0)
        self.values: Floats = -(count * math.log(2 * math.pi) + log_determinant + self.squares) / 2

    def coefficients(self, fields: slice = slice(None), uncertain: bool = True) -> Coefficients:
        terms = len(self.trend)
        columns = len(self.posterior.gram)
        mean = np.vstack([self.trend, -np.eye(columns - terms)])[:, fields]
        covariance = np.zeros((columns, columns))
        if uncertain:
            covariance[:terms, :terms] = self.trend_covariance
        return Coefficients(mean, covariance)

    def gradient(
        self, fields: slice, threads: int, by_rows: bool
    ) -> tuple[Gradient, Placed | None]:
        """Of the mean of some fields' values. The trend is at its optimum, and adds nothing.

        It is linear in the coefficients' second moments, so several fields take one pass, as one
        residual with a mean of zero and their moments for a covariance.
        """
        mean, covariance = self.coefficients(fields, self._restricted)
        if (count := mean.shape[1]) > 1:
            covariance = covariance + mean @ mean.T / count
            mean = 0 * mean[:, :1]
        return self.posterior.gradient(Coefficients(mean, covariance), threads, by_rows)


class Evaluation:
    """Its blocks share the prior and the errors. `kept` allows a gradient and predictions."""

    def __init__(
        self,
        sample: Sample,
        prior: Prior,
        posteriors: Sequence[Posterior],
        jitter: Jitter,
        kept: bool,
    ) -> None:
        self.prior = prior
        self.jitter = jitter
        self.kept = kept
        self.blocks = [FieldBlock(sample, posterior) for posterior in posteriors]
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

    def coefficients(self, uncertain: bool = True) -> Coefficients:
        """Of the first field, which go with `posterior`."""
        return self.blocks[0].coefficients(slice(1), uncertain)

    def gradient(
        self, threads: int, field: int | None = None, by_rows: bool = False
    ) -> tuple[Gradient, list[tuple[int, Placed]]]:
        """Of all the fields' sum, or of one field in the first block.

        With it come each block's number of fields and its results by rows, as in `Posterior`.
        """
        parts = []
        rows = []
        for block in self.blocks if field is None else self.blocks[:1]:
            fields = slice(None) if field is None else slice(field, field + 1)
            mean, placed = block.gradient(fields, threads, by_rows)
            parts.append(mean.times(count := len(block.values[fields])))
            rows.append((count, placed))
        terms, by_nugget = reduce(Gradient.plus, parts)
        added = self.jitter.observations * by_nugget  # the added nugget follows the variance
        terms = [term._replace(by_variance=term.by_variance + added) for term in terms]
        return Gradient(terms, by_nugget), rows

    def weights(self, solver: Solver, threads: int) -> Floats:
        """Σ⁻¹ r, as n x fields."""
        found = (b.posterior.solve(b.coefficients().mean, threads) for b in self.blocks)
        return np.hstack([solver.collect(placed) for placed in found])
