"""What the engines that a fit can end on have in common: a plan, and when it is stale."""

from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._inference.engines.base import Engine
from mralp._inference.likelihood import Likelihood
from mralp._plan.resolution import detail_at, distortion, even_spacing, isotropic_frame
from mralp._solver.covariance import Covariance
from mralp._solver.workers import Workers
from mralp.approximations import Approximation

_NEAR = 0.5  # how far, in logarithms, what decides a plan may go before it is stale


@dataclass(frozen=True)
class PlanningEngine(Engine[Likelihood]):
    approximation: Approximation
    seed: int
    threads: int
    workers: Workers | None = None

    def used_for(self, likelihood: Likelihood) -> Approximation:
        """The approximation behind one that it made."""
        return self.approximation

    def takes_sites(self, sample: Sample) -> bool:
        """Whether `with_sites` would serve these rows."""
        return True

    def with_sites(self) -> "PlanningEngine":
        """The engine for expectation propagation."""
        return self

    def needs_rows_here(self, sample: Sample) -> bool:
        """Whether a Dask collection has to come to the client."""
        return False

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


def _resolution(
    sample: Sample, covariance: Covariance, error: float, strict: bool
) -> tuple[Floats | None, Floats]:
    """The frame in which the field is isotropic, and the sizes that a plan depends on there.

    Detail that is far below the errors counts only if `strict`.
    """
    error += covariance.least_error
    frame = isotropic_frame(sample.unlabelled, covariance.typical)
    spacing = even_spacing(sample.unlabelled, sample.size, frame)
    detail = detail_at(covariance.typical.in_frame(frame), np.array([spacing]))[0]
    if strict:
        return frame, np.array([error / detail + 0.05])
    return frame, np.array([detail + error, error / (detail + error) + 0.05])
