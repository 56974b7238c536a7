"""The tree of an approximation, here or on Dask. The exact solution is a tree of one leaf."""

from dataclasses import dataclass, replace

import numpy as np

from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.likelihood import Likelihood, PlannedFor
from mralp._plan.cluster import solver_of_parts
from mralp._plan.resolution import Errors
from mralp._solver.covariance import Covariance
from mralp._solver.workers import Workers
from mralp.approximations import Approximation


@dataclass(frozen=True)
class TreeEngine(PlanningEngine):
    def likelihood(
        self, sample: Sample, covariance: Covariance, nugget: float, method: str
    ) -> Likelihood:
        errors = sample.planning_errors(nugget, covariance.variance)
        likelihood = self._planned(sample, covariance, errors, method)
        if self.is_fixed(sample):
            return likelihood
        return replace(likelihood, planned_for=PlannedFor(covariance, float(np.max(errors))))

    def _planned(
        self, sample: Sample, covariance: Covariance, errors: Errors, method: str
    ) -> Likelihood:
        plan = self.approximation._plan(sample.points, covariance, errors, self.seed, self.threads)
        return Likelihood.on(sample, plan, method, self.workers)

    def is_fixed(self, sample: Sample) -> bool:
        return self.approximation._is_fixed(sample.size)

    def check(self, sample: Sample) -> None:
        self.approximation._check(sample.unlabelled)


@dataclass(frozen=True)
class ClusterEngine(TreeEngine):
    """Its workers hold the subtrees."""

    def _planned(
        self, sample: Sample, covariance: Covariance, errors: Errors, method: str
    ) -> Likelihood:
        if not isinstance(sample, CollectionSample):
            return super()._planned(sample, covariance, errors, method)
        parts = self.approximation._plan_in_parts(
            sample.partitions, sample.points, covariance, errors, self.seed, self.threads
        )
        solver, data, noise = solver_of_parts(parts, sample.partitions.workers)
        return Likelihood(sample, method, None, solver, data, noise, sample.replicates)


def tree_engine(
    approximation: Approximation, seed: int, threads: int, workers: Workers | None = None
) -> TreeEngine:
    kind = TreeEngine if workers is None else ClusterEngine
    return kind(approximation, seed, threads, workers)
