"""The tree of an approximation, here or on Dask. The exact solution is a tree of one leaf."""

from dataclasses import dataclass, replace

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._inference.engines.base import Engine
from mralp._inference.likelihood import Likelihood, PlannedFor
from mralp._plan.cluster import solver_of_parts, spread_plan
from mralp._plan.resolution import Errors, bulk_extent, detail_at, distortion, isotropic_frame
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.plan import Plan
from mralp._solver.workers import Workers
from mralp.approximations import MOST_DIMENSIONS, Adaptive, Approximation, resolve

_NEAR = 0.5  # how far, in logarithms, what decides a plan may go before it is stale
_SPACED_ROWS = 5000


@dataclass(frozen=True)
class TreeEngine(Engine[Likelihood]):
    approximation: Approximation
    seed: int
    threads: int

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
        return self.on_plan(sample, plan, method)

    def on_plan(self, sample: Sample, plan: Plan, method: str) -> Likelihood:
        return Likelihood.on(sample, plan, method)

    def is_stale(
        self,
        likelihood: Likelihood,
        sample: Sample,
        covariance: Covariance,
        nugget: float,
        strict: bool = False,
    ) -> bool:
        """A plan depends on the shape of the anisotropy, and on the field's detail beside the
        errors. The variance and the range can move far together, and change neither."""
        if likelihood.planned_for is None:
            return False
        error = float(np.max(sample.planning_errors(nugget, covariance.variance)))
        old_frame, old_sizes = _resolution(sample, *likelihood.planned_for, strict)
        new_frame, new_sizes = _resolution(sample, covariance, error, strict)
        return max(distortion(old_frame, new_frame), *abs(np.log(new_sizes / old_sizes))) > _NEAR

    def is_fixed(self, sample: Sample) -> bool:
        return self.approximation._is_fixed(sample.size)

    def check(self, sample: Sample) -> None:
        self.approximation._check(sample.points)


@dataclass(frozen=True)
class ClusterEngine(TreeEngine):
    """Its workers hold the subtrees."""

    workers: Workers

    def _planned(
        self, sample: Sample, covariance: Covariance, errors: Errors, method: str
    ) -> Likelihood:
        if not isinstance(sample, CollectionSample):
            return super()._planned(sample, covariance, errors, method)
        parts = self.approximation._plan_in_parts(
            sample.partitions, sample.points, covariance, errors, self.seed, self.threads
        )
        solver, data, noise = solver_of_parts(parts, self.workers)
        return Likelihood(sample, method, None, solver, data, noise, sample.replicates)

    def on_plan(self, sample: Sample, plan: Plan, method: str) -> Likelihood:
        solver = spread_plan(plan, self.workers) if len(plan.own) > 1 else None
        return Likelihood.on(sample, plan, method, solver)


def engine_for(
    approximation: Approximation, seed: int, threads: int, workers: Workers | None = None
) -> TreeEngine:
    if workers is None:
        return TreeEngine(approximation, seed, threads)
    return ClusterEngine(approximation, seed, threads, workers)


def coarse_engine(sample: Sample, seed: int, threads: int) -> TreeEngine:
    """Good enough to compare models on."""
    if sample.points.shape[1] > MOST_DIMENSIONS:
        return TreeEngine(resolve("exact"), seed, threads)
    detail = 0.5 if sample.size > 1000 else 1
    return TreeEngine(Adaptive(detail=detail, exact_up_to=200), seed, threads)


def spacing_of(sample: Sample, frame: Floats | None) -> float:
    """Between the rows, if they were spread evenly over their box."""
    some = sample.points[:: len(sample.points) // _SPACED_ROWS | 1]
    sides = bulk_extent(to_frame(some, frame))
    sides = np.sort(sides[sides > 0])[-2:] if sides.any() else np.ones(1)
    return float((sides.prod() / sample.size) ** (1 / len(sides)))


def _resolution(
    sample: Sample, covariance: Covariance, error: float, strict: bool
) -> tuple[Floats | None, Floats]:
    """The frame in which the field is isotropic, and the sizes that a plan depends on there.

    Detail that is far below the errors counts only if `strict`.
    """
    frame = isotropic_frame(sample.points, covariance)
    detail = detail_at(covariance.in_frame(frame), np.array([spacing_of(sample, frame)]))[0]
    if strict:
        return frame, np.array([error / detail + 0.05])
    return frame, np.array([detail + error, error / (detail + error) + 0.05])
