"""Answers about several targets together, where neighbours do the kriging.

A target's error is that of the field at a known trend, plus a loading on the trend's own error.
"""

from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._solver.neighbours.joint import Sequence
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.neighbours.solver import GroupPosterior


class _Errors(NamedTuple):
    field: Sequence
    variances: Floats  # of the field, at each target alone
    of_trend: Floats  # targets x independent standard normals


def is_needed(fitted: Fitted) -> bool:
    return isinstance(fitted.plan, GroupPlan) and fitted.plan.tree is None


def _errors(
    fitted: Fitted, targets: Targets, threads: int, groups: Integers | None = None
) -> _Errors:
    posterior, coefficients = fitted.posterior.first_replicate(threads)
    assert isinstance(posterior, GroupPosterior)
    kriging = posterior.kriging
    loadings, variances = kriging(targets.points, targets.basis, threads)
    field = Sequence(fitted.covariance, targets.points, kriging.frame, kriging, threads, groups)
    return _Errors(field, variances, loadings @ coefficients.root())


def covariance(fitted: Fitted, targets: Targets, threads: int) -> Floats:
    """With the variances that the targets have alone."""
    field, variances, of_trend = _errors(fitted, targets, threads)
    matrix = field.covariance()
    scales = np.sqrt(variances / matrix.diagonal())
    matrix *= np.outer(scales, scales)
    matrix += of_trend @ of_trend.T
    return matrix


def variances_of_sums(
    fitted: Fitted, targets: Targets, groups: Integers, weights: Floats, threads: int
) -> Floats:
    field, _, of_trend = _errors(fitted, targets, threads, groups)
    variances = field.variances_of_sums(groups, weights)
    for loadings in of_trend.T:
        variances += np.bincount(groups, weights * loadings) ** 2
    return variances


def errors(
    fitted: Fitted, targets: Targets, count: int, rng: np.random.Generator, threads: int
) -> Floats:
    """Draws, as targets x count."""
    field, variances, of_trend = _errors(fitted, targets, threads)
    draws = field.times(rng.standard_normal((len(variances), count)))
    draws += of_trend @ rng.standard_normal((of_trend.shape[1], count))
    return draws
