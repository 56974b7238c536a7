"""The log-likelihood on a frozen plan, with the trend profiled out by generalised least squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mralp._core.arrays import Floats, Integers
from mralp._plan.cluster import Partitions, concatenate, solver_of_parts, spread_plan
from mralp._plan.resolution import planning_errors
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.jitter import JITTERS, Jitter, with_least_jitter
from mralp._solver.local import LocalSolver
from mralp._solver.plan import Plan
from mralp._solver.protocol import Coefficients, Placed, Posterior, Prior, Solver
from mralp._solver.workers import Workers
from mralp.approximations import Approximation


@dataclass(frozen=True, eq=False)
class Sample:
    """Observations, in the caller's order."""

    points: Floats
    basis: Floats  # of the trend, with orthonormal columns
    values: Floats  # n x responses
    noise: Floats | None
    restricted: bool  # REML instead of maximum likelihood
    workers: Workers | None = None  # who do the work, if not this machine
    # Where these rows only stand for those of a collection: all of them, and their least squares.
    partitions: Partitions | None = None
    whole_trend: Floats | None = None

    @property
    def size(self) -> int:
        """The number of rows that it stands for."""
        return len(self.points) if self.partitions is None else self.partitions.size

    @cached_property
    def least_squares(self) -> Floats:
        return self.basis.T @ self.values if self.whole_trend is None else self.whole_trend

    @property
    def residuals(self) -> Floats:
        """What the solver sees: a large mean would cancel in its sums of squares."""
        return self.values - self.basis @ self.least_squares

    def gathered(self) -> "Sample":
        """All the rows, on this machine."""
        if self.partitions is None:
            return replace(self, workers=None)
        held = self.partitions.workers.gather(self.partitions.blocks)
        _, points, data, noise = concatenate(*(each.value for each in held))
        basis, residuals = data[:, :-1].copy(), data[:, -1:]
        return Sample(points, basis, residuals + basis @ self.least_squares, noise, self.restricted)

    def without(self, rows: Integers) -> "Sample":
        if not len(rows):
            return self
        points, basis, values = (
            np.delete(a, rows, 0) for a in (self.points, self.basis, self.values)
        )
        noise = None if self.noise is None else np.delete(self.noise, rows)
        return Sample(points, np.linalg.qr(basis)[0], values, noise, self.restricted, self.workers)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A sample on a plan, with its columns and known errors placed for the solver."""

    sample: Sample
    plan: Plan | None  # None if it exists only in parts, on a cluster
    solver: Solver
    data: Placed  # the basis, then the residuals from least squares
    noise: Placed | None

    @staticmethod
    def on(sample: Sample, plan: Plan) -> "Likelihood":
        solver: Solver = LocalSolver(plan)
        if sample.workers is not None and len(plan.own) > 1:
            solver = spread_plan(plan, sample.workers)
        data = solver.place(np.hstack([sample.basis, sample.residuals]))
        noise = None if sample.noise is None else solver.place(sample.noise)
        return Likelihood(sample, plan, solver, data, noise)

    @staticmethod
    def planned(
        sample: Sample,
        approximation: Approximation,
        covariance: Covariance,
        nugget: float,
        seed: int,
        threads: int,
    ) -> "Likelihood":
        """On a new plan, made for these parameters."""
        errors = planning_errors(nugget, sample.noise, covariance.variance)
        recipe = sample.points, covariance, errors, seed, threads
        if sample.partitions is None:
            return Likelihood.on(sample, approximation._plan(*recipe))
        parts = approximation._plan_in_parts(sample.partitions, *recipe)
        return Likelihood(sample, None, *solver_of_parts(parts, sample.partitions.workers))

    def with_noise(self, noise: Floats) -> "Likelihood":
        return replace(self, noise=self.solver.place(noise))

    def data_for(self, responses: Floats) -> tuple[Placed, Floats]:
        """The data of other responses, and their least-squares trend."""
        basis = self.sample.basis
        if self.sample.partitions is not None:
            basis = self.solver.collect(self.data)[:, : basis.shape[1]]
        least_squares = basis.T @ responses
        residuals = responses - basis @ least_squares
        return self.solver.place(np.hstack([basis, residuals])), least_squares

    def __call__(
        self,
        covariance: Covariance,
        nugget: float,
        threads: int,
        *,
        keep: bool = False,
        keep_prior: bool = True,
        known: Prior | None = None,
        jitters: Sequence[Jitter] = JITTERS,
    ) -> "Evaluation":
        """`keep` allows a gradient and predictions. The prior is then kept too, by default.

        A `known` prior on this plan saves making one, if it is the one that is needed.
        """

        def attempt(jitter: Jitter) -> Evaluation:
            prior = known
            if not (
                prior and prior.jitter == jitter.features and prior.covariance.equals(covariance)
            ):
                prior = self.solver.prior(covariance, jitter.features, keep and keep_prior)
            errors = self.noise, nugget + jitter.observations * covariance.variance
            posterior = prior.condition(self.data, *errors, threads, keep)
            if not (np.isfinite(posterior.gram).all() and np.isfinite(posterior.log_determinant)):
                raise np.linalg.LinAlgError(
                    f"The likelihood overflows with variance {covariance.variance:g} and nugget "
                    f"{nugget:g}. Give parameters on the scale of the data, or rescale y."
                )
            return Evaluation(self.sample, prior, posterior, jitter, keep)

        return with_least_jitter(attempt, covariance.variance, nugget, jitters)


class Evaluation:
    """For each response, with X the basis, r = y - Xβ and m = n, or n - p under REML:

    -2 value = m log(2π) + log det Σ + rᵀ Σ⁻¹ r  (+ log det XᵀΣ⁻¹X under REML).
    """

    def __init__(
        self,
        sample: Sample,
        prior: Prior,
        posterior: Posterior,
        jitter: Jitter,
        kept: bool,
    ) -> None:
        self._sample, self.prior, self.posterior = sample, prior, posterior
        self.jitter, self.kept = jitter, kept
        gram, log_determinant = posterior.gram, posterior.log_determinant
        terms = sample.basis.shape[1]
        count = sample.size - terms if sample.restricted else sample.size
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
            if sample.restricted:
                log_determinant += 2 * np.log(np.diag(factor[0])).sum()
        squares = np.diag(gram)[terms:] - (self.trend * gram[:terms, terms:]).sum(axis=0)
        self.values: Floats = -(count * math.log(2 * math.pi) + log_determinant + squares) / 2

    @property
    def added_nugget(self) -> float:
        """The error variance that had to be added for Σ to be factorised."""
        return self.jitter.observations * self.prior.covariance.variance

    def with_data(self, data: Placed, threads: int) -> "Evaluation":
        posterior = self.posterior.with_data(data, threads)
        return Evaluation(self._sample, self.prior, posterior, self.jitter, kept=True)

    def coefficients(self, responses: slice = slice(1), uncertain: bool = True) -> Coefficients:
        terms, columns = len(self.trend), len(self.posterior.gram)
        mean = np.vstack([self.trend, -np.eye(columns - terms)])[:, responses]
        covariance = np.zeros((columns, columns))
        if uncertain:
            covariance[:terms, :terms] = self.trend_covariance
        return Coefficients(mean, covariance)

    def gradient(
        self, threads: int, response: int = 0, by_rows: bool = False
    ) -> tuple[Gradient, Placed | None]:
        """The trend is at its optimum, and adds nothing."""
        coefficients = self.coefficients(slice(response, response + 1), self._sample.restricted)
        (terms, by_nugget), rows = self.posterior.gradient(coefficients, threads, by_rows)
        added = self.jitter.observations * by_nugget  # the added nugget follows the variance
        terms = [term._replace(by_variance=term.by_variance + added) for term in terms]
        return Gradient(terms, by_nugget), rows
