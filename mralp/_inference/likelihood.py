"""A sample on a frozen plan, ready to be evaluated at any parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample, column_chunks, least_squares_of
from mralp._inference.evaluation import Evaluation
from mralp._plan.cluster import spread_plan
from mralp._solver.covariance import Covariance
from mralp._solver.jitter import JITTERS, Jitter, with_least_jitter
from mralp._solver.local import LocalSolver
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.neighbours.solver import GroupSolver
from mralp._solver.plan import Plan
from mralp._solver.protocol import Placed, Prior, Solver
from mralp._solver.sums.dense import DenseSolver
from mralp._solver.sums.plan import Block, SumPlan
from mralp._solver.sums.solver import SumSolver
from mralp._solver.workers import Workers

_REPLICATES_AT_ONCE = 128  # the work on each block grows with the square of its width
AnyPlan = Plan | GroupPlan | SumPlan


class PlannedFor(NamedTuple):
    covariance: Covariance
    error: float  # the largest error variance that the plan counts on


def _solver_of(plan: AnyPlan, workers: Workers | None) -> Solver:
    if isinstance(plan, SumPlan):
        return SumSolver(plan, [_of_block(plan, each, workers) for each in plan.blocks], workers)
    if isinstance(plan, GroupPlan):
        return GroupSolver(plan, workers)
    if workers is None or len(plan.own) == 1:
        return LocalSolver(plan)
    return spread_plan(plan, workers)


def _of_block(whole: SumPlan, block: Block, workers: Workers | None) -> Solver | None:
    if isinstance(block.plan, Plan) and len(block.plan.own) == 1:
        return DenseSolver(block.plan, whole.points[block.rows].take(whole.dimensions, axis=1))
    return None if block.plan is None else _solver_of(block.plan, workers)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A sample on a plan, with its columns and known errors placed for the solver."""

    sample: Sample
    method: str  # for the trend
    plan: AnyPlan | None  # None if it exists only in parts, on a cluster
    solver: Solver
    data: Placed  # the basis, then the residuals from least squares
    noise: Placed | None
    replicates: int  # in the data

    planned_for: PlannedFor | None = None  # None if the plan suits any parameters, or was loaded

    @staticmethod
    def on(
        sample: Sample, plan: AnyPlan, method: str, workers: Workers | None = None
    ) -> "Likelihood":
        """By default on this machine."""
        solver = _solver_of(plan, workers)
        return Likelihood(sample, method, plan, solver, None, None, 0).with_sample(sample)

    def with_sample(self, sample: Sample) -> "Likelihood":
        """Other values, errors or trend at the same points."""
        data = self.solver.place(np.hstack([sample.basis, sample.residuals]))
        noise = sample.solver_noise
        placed = None if noise is None else self.solver.place(noise)
        return replace(self, sample=sample, data=data, noise=placed, replicates=sample.replicates)

    def with_noise(self, noise: Floats) -> "Likelihood":
        if self.sample.nugget_shares is not None:
            noise = np.c_[noise, self.solver.collect(self.noise)[:, 1]]
        return replace(self, noise=self.solver.place(noise))

    def whole_basis(self) -> Floats:
        """On all the rows, of a collection too."""
        basis = self.sample.basis
        if not isinstance(self.sample, CollectionSample):
            return basis
        return self.solver.collect(self.solver.columns(self.data, np.arange(basis.shape[1])))

    def with_responses(self, responses: Floats) -> tuple["Likelihood", Floats]:
        """With the data of other replicates, and their least-squares trend."""
        basis = self.whole_basis()
        least_squares = least_squares_of(basis, responses)
        data = self.solver.place(np.hstack([basis, responses - basis @ least_squares]))
        return replace(self, data=data, replicates=responses.shape[1]), least_squares

    def _blocks(self) -> list[Placed]:
        if self.replicates <= _REPLICATES_AT_ONCE:
            return [self.data]
        terms = self.sample.basis.shape[1]
        basis, replicates = np.split(np.arange(terms + self.replicates), [terms])
        parts = column_chunks(self.replicates, _REPLICATES_AT_ONCE)
        return [self.solver.columns(self.data, np.r_[basis, replicates[part]]) for part in parts]

    def like(self, kept: Evaluation, threads: int) -> Evaluation:
        """At the parameters and errors of another on this plan, for a fraction of the work."""
        posteriors = [kept.posterior.with_data(data, threads) for data in self._blocks()]
        return Evaluation(self.sample, self.method, kept.prior, posteriors, kept.jitter, kept=True)

    def __call__(
        self,
        covariance: Covariance,
        nugget: float,
        threads: int,
        *,
        keep: bool = False,
        keep_prior: bool = True,
        for_gradient: bool = False,
        known: Prior | None = None,
        jitters: Sequence[Jitter] = JITTERS,
    ) -> Evaluation:
        """`keep` allows a gradient and predictions. The prior is then kept too, by default.

        A `known` prior on this plan saves making one, if it is the one that is needed.
        """

        for_gradient &= self.replicates == 1
        keep = keep or self.replicates > _REPLICATES_AT_ONCE

        def attempt(jitter: Jitter) -> Evaluation:
            prior = known
            if not (
                prior and prior.jitter == jitter.features and prior.covariance.equals(covariance)
            ):
                prior = self.solver.prior(covariance, jitter.features, keep and keep_prior)
            errors = self.noise, nugget + jitter.observations * covariance.variance
            first, *others = self._blocks()
            posterior = prior.condition(first, *errors, threads, keep, for_gradient)
            posteriors = [posterior, *(posterior.with_data(data, threads) for data in others)]
            if not all(np.isfinite(each.gram.sum() + each.log_determinant) for each in posteriors):
                raise np.linalg.LinAlgError(
                    f"The likelihood overflows with variance {covariance.variance:g} and nugget "
                    f"{nugget:g}. Give parameters on the scale of the data, or rescale y."
                )
            return Evaluation(self.sample, self.method, prior, posteriors, jitter, keep)

        return with_least_jitter(attempt, covariance.variance, nugget, jitters)
