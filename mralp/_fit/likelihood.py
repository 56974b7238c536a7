"""The log-likelihood on a frozen plan, with the trend profiled out by generalised least squares."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mralp._core.arrays import Flags, Floats, Integers
from mralp._fit.families.base import Responses
from mralp._plan.cluster import Partitions, concatenate, solver_of_parts, spread_plan
from mralp._plan.resolution import Errors, planning_errors
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.jitter import JITTERS, Jitter, with_least_jitter
from mralp._solver.local import LocalSolver
from mralp._solver.plan import Plan
from mralp._solver.protocol import Coefficients, Placed, Posterior, Prior, Solver
from mralp._solver.workers import Workers
from mralp.approximations import Approximation

SILENT_ERROR = 1e14  # an error variance that leaves a row no say, over that of a row


@dataclass(frozen=True, eq=False)
class Sample:
    """Observations, in the caller's order."""

    points: Floats
    basis: Floats  # of the trend
    values: Floats  # n x responses
    noise: Floats | None
    restricted: bool  # REML instead of maximum likelihood
    workers: Workers | None = None  # who do the work, if not this machine
    partitions: Partitions | None = None  # all the rows of a collection, if these stand for them
    rough_trend: Floats | None = None  # coefficients, unless the basis is orthonormal on these rows
    nugget_shares: Floats | None = None  # each row's factor on the nugget
    log_jacobian: float = 0.0  # from the values' log-likelihood to that of what was measured
    ordinary: bool = False  # the trend is held at ordinary least squares, and not generalised
    effort: Floats | None = None  # the trials or the exposure
    censored: Floats | None = None  # -1 or 1 where the true value is below or above the one given

    @property
    def responses(self) -> Responses:
        return Responses.of(self.values[:, 0], self.effort, self.censored, self.noise)

    @property
    def size(self) -> int:
        """The number of rows that it stands for."""
        return len(self.points) if self.partitions is None else self.partitions.size

    @cached_property
    def least_squares(self) -> Floats:
        return self.basis.T @ self.values if self.rough_trend is None else self.rough_trend

    @property
    def residuals(self) -> Floats:
        """What the solver sees: a large mean would cancel in its sums of squares."""
        return self.values - self.basis @ self.least_squares

    @property
    def equals_its_trend(self) -> bool:
        return bool(abs(self.residuals).max() <= 1e-11 * abs(self.values).max())

    @property
    def solver_noise(self) -> Floats | None:
        if self.nugget_shares is None:
            return self.noise
        return np.c_[self.error_variances(0), self.nugget_shares]

    def error_variances(self, nugget: float) -> Floats:
        shares = np.ones(len(self.points)) if self.nugget_shares is None else self.nugget_shares
        return nugget * shares if self.noise is None else nugget * shares + self.noise

    def planning_errors(self, nugget: float, variance: float) -> Errors:
        if self.noise is None and self.nugget_shares is None:
            return nugget
        return planning_errors(self.error_variances(nugget), variance)

    def gathered(self) -> "Sample":
        """All the rows, on this machine."""
        if self.partitions is None:
            return replace(self, workers=None)
        held = self.partitions.workers.gather(self.partitions.blocks)
        _, points, data, noise = concatenate(*(each.value for each in held))
        basis, shares = data[:, :-1].copy(), None
        if self.nugget_shares is not None:
            noise, shares = noise.T.copy()
        values = data[:, -1:] + basis @ self.least_squares
        whole = replace(self, workers=None, partitions=None, nugget_shares=shares)
        noise = None if self.noise is None else noise
        return replace(whole, points=points, basis=basis, values=values, noise=noise)

    def here(self) -> "Sample":
        """The rows that are on this machine, as a sample of their own."""
        if self.rough_trend is None:
            return replace(self, workers=None)
        rough_trend = least_squares_of(self.basis, self.values)
        return replace(self, workers=None, partitions=None, rough_trend=rough_trend)

    def subset(self, rows: Integers | Flags) -> "Sample":
        """Some of the rows that are here, with an orthonormal basis of the trend on them."""
        points, values = self.points[rows], self.values[rows]
        optional = self.noise, self.nugget_shares, self.effort, self.censored
        noise, shares, effort, censored = (a if a is None else a[rows] for a in optional)
        basis, sizes, _ = np.linalg.svd(self.basis[rows], full_matrices=False)
        basis = np.ascontiguousarray(basis[:, sizes > 1e-9 * sizes.max(initial=0)])
        return Sample(
            points,
            basis,
            values,
            noise,
            self.restricted,
            nugget_shares=shares,
            ordinary=self.ordinary,
            effort=effort,
            censored=censored,
        )


def least_squares_of(basis: Floats, values: Floats) -> Floats:
    """For a basis that is not far from orthogonal."""
    return np.asarray(np.linalg.lstsq(basis.T @ basis, basis.T @ values)[0], np.float64)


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
        return Likelihood(sample, plan, solver, None, None).with_sample(sample)

    def with_sample(self, sample: Sample) -> "Likelihood":
        """Other values, errors or trend at the same points."""
        plan, solver, noise = self.plan, self.solver, sample.solver_noise
        data = solver.place(np.hstack([sample.basis, sample.residuals]))
        return Likelihood(
            sample, plan, solver, data, None if noise is None else solver.place(noise)
        )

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
        errors = sample.planning_errors(nugget, covariance.variance)
        recipe = sample.points, covariance, errors, seed, threads
        if sample.partitions is None:
            return Likelihood.on(sample, approximation._plan(*recipe))
        parts = approximation._plan_in_parts(sample.partitions, *recipe)
        return Likelihood(sample, None, *solver_of_parts(parts, sample.partitions.workers))

    def with_noise(self, noise: Floats) -> "Likelihood":
        if self.sample.nugget_shares is not None:
            noise = np.c_[noise, self.solver.collect(self.noise)[:, 1]]
        return replace(self, noise=self.solver.place(noise))

    def data_for(self, responses: Floats) -> tuple[Placed, Floats]:
        """The data of other responses, and their least-squares trend."""
        basis = self.sample.basis
        if self.sample.partitions is not None:
            basis = self.solver.collect(self.data)[:, : basis.shape[1]]
        least_squares = least_squares_of(basis, responses)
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
        if sample.ordinary:
            self.trend, self.trend_covariance = 0 * self.trend, np.zeros((terms, terms))
        elif terms:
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
