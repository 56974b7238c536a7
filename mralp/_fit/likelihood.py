"""The log-likelihood on a frozen plan, with the trend profiled out by generalised least squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mralp._core.arrays import Floats, Integers
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.downward import Posterior
from mralp._solver.plan import Plan, PlanSize
from mralp._solver.upward import first_sound, sweep_up
from mralp._solver.walk import JITTERS, Jitter


@dataclass(frozen=True, eq=False)
class Sample:
    """Observations, in the caller's order."""

    points: Floats
    basis: Floats  # of the trend, with orthonormal columns
    values: Floats  # n x responses
    noise: Floats | None
    restricted: bool  # REML instead of maximum likelihood
    # Where these rows only stand for more on a cluster: the least-squares trend of them all.
    whole_trend: Floats | None = None

    @cached_property
    def least_squares(self) -> Floats:
        return self.basis.T @ self.values if self.whole_trend is None else self.whole_trend

    @property
    def residuals(self) -> Floats:
        """What the engine sees: a large mean would cancel in its sums of squares."""
        return self.values - self.basis @ self.least_squares

    def subset(self, rows: Integers) -> "Sample":
        basis, sizes, _ = np.linalg.svd(self.basis[rows], full_matrices=False)
        basis = basis[:, sizes > 1e-8 * sizes.max(initial=0)]
        noise = None if self.noise is None else self.noise[rows]
        return Sample(self.points[rows], basis, self.residuals[rows], noise, self.restricted)


class Likelihood:
    def __init__(self, sample: Sample, plan: Plan) -> None:
        self.sample, self.plan = sample, plan
        self._data = np.hstack([sample.basis, sample.residuals])[plan.tree.order]

    @property
    def sizes(self) -> PlanSize:
        return self.plan.sizes

    def on_one_machine(self, question: str, threads: int) -> "Likelihood":
        return self

    def __call__(
        self,
        covariance: Covariance,
        threads: int,
        keep: bool = False,
        rescale: bool = False,
        jitters: Sequence[Jitter] = JITTERS,
    ) -> "Evaluation":
        """`keep` allows a gradient and predictions. `rescale` also profiles out a factor on Σ."""

        def attempt(jitter: Jitter) -> Evaluation:
            evidence = sweep_up(self.plan, covariance, self._data, threads, keep, [jitter])
            return Evaluation(evidence, self.sample.basis.shape[1], self.sample.restricted, rescale)

        return first_sound(attempt, jitters)


class Evaluation:
    """For each response, with X the basis, r = y - Xβ and m = n, or n - p under REML:

    -2 value = m log(2π scale) + log det Σ + rᵀ Σ⁻¹ r / scale  (+ log det XᵀΣ⁻¹X under REML).
    """

    def __init__(
        self, evidence: Any, terms: int, restricted: bool, rescale: bool, posterior: Any = Posterior
    ) -> None:
        self.evidence, self._restricted, self._posterior = evidence, restricted, posterior
        gram, count = evidence.gram, evidence.size - restricted * terms
        log_determinant = evidence.log_determinant
        self.trend, self.trend_covariance = gram[:terms, terms:], np.empty((0, 0))
        if terms:
            try:
                factor = cho_factor(gram[:terms, :terms], lower=True)
            except np.linalg.LinAlgError:
                raise np.linalg.LinAlgError(
                    "The trend cannot be told apart from the field at these parameters. Use a "
                    "simpler trend, a larger nugget or a shorter length scale."
                ) from None
            self.trend = cho_solve(factor, gram[:terms, terms:])
            self.trend_covariance = cho_solve(factor, np.eye(terms))
            log_determinant += restricted * 2 * np.log(np.diag(factor[0])).sum()
        squares = np.diag(gram)[terms:] - (self.trend * gram[:terms, terms:]).sum(axis=0)
        if rescale and not squares[0] > 0:
            raise np.linalg.LinAlgError("Rounding has swamped the residuals. Use a larger nugget.")
        self.scale = float(squares[0] / count) if rescale else 1.0
        constant = count * math.log(2 * math.pi * self.scale)
        self.values: Floats = -(constant + log_determinant + squares / self.scale) / 2

    def posterior(self, responses: slice = slice(1), uncertain_trend: bool = True) -> Posterior:
        terms, columns = len(self.trend), len(self.evidence.gram)
        mean = np.vstack([self.trend, -np.eye(columns - terms)])[:, responses]
        covariance = np.zeros((columns, columns))
        covariance[:terms, :terms] = self.trend_covariance * uncertain_trend
        return self._posterior(self.evidence, mean / math.sqrt(self.scale), covariance)

    def gradient(self, threads: int, response: int = 0) -> Gradient:
        """What is profiled out is at its optimum, and adds nothing."""
        return self.posterior(slice(response, response + 1), self._restricted).gradient(threads)
