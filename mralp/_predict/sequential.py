"""Answers about several targets together, where no tree does the kriging.

A target's error is that of the field at a known trend, plus a loading on the trend's own error.
"""

from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._data.targets import Targets
from mralp._solver.neighbours.dense import MOST_PLACES, DenseKriging
from mralp._solver.neighbours.joint import Sequence
from mralp._solver.neighbours.kriging import Kriging
from mralp._solver.neighbours.solver import GroupPosterior
from mralp._solver.protocol import Coefficients


class _Errors(NamedTuple):
    local: Kriging
    dense: DenseKriging | None
    variances: Floats  # of the field, at each target alone
    of_trend: Floats  # targets x independent standard normals

    def in_turn(self, points: Floats, threads: int, groups: Integers | None = None) -> Sequence:
        local = self.local
        return Sequence(local.covariance, points, local.frame, local, threads, groups)


def _errors(
    posterior: GroupPosterior, coefficients: Coefficients, targets: Targets, threads: int
) -> _Errors:
    dense = posterior.dense_kriging(threads)
    loadings, variances = (dense or posterior.kriging)(targets.points, targets.basis, threads)
    return _Errors(posterior.kriging, dense, variances, loadings @ coefficients.root())


def covariance(
    posterior: GroupPosterior, coefficients: Coefficients, targets: Targets, threads: int
) -> Floats:
    """With the variances that the targets have alone."""
    errors = _errors(posterior, coefficients, targets, threads)
    if errors.dense:
        matrix = errors.dense.covariance(targets.points, threads)
    else:
        matrix = errors.in_turn(targets.points, threads).covariance()
        scales = np.sqrt(errors.variances / matrix.diagonal())
        matrix *= np.outer(scales, scales)
    matrix += errors.of_trend @ errors.of_trend.T
    return matrix


def variances_of_sums(
    posterior: GroupPosterior,
    coefficients: Coefficients,
    targets: Targets,
    groups: Integers,
    weights: Floats,
    threads: int,
) -> Floats:
    errors = _errors(posterior, coefficients, targets, threads)
    if errors.dense:
        variances = errors.dense.variances_of_sums(targets.points, groups, weights)
    else:
        field = errors.in_turn(targets.points, threads, groups)
        variances = field.variances_of_sums(groups, weights)
    for loadings in errors.of_trend.T:
        variances += np.bincount(groups, weights * loadings) ** 2
    return variances


def drawn_errors(
    posterior: GroupPosterior,
    coefficients: Coefficients,
    targets: Targets,
    count: int,
    rng: np.random.Generator,
    threads: int,
) -> Floats:
    """Targets x count."""
    errors = _errors(posterior, coefficients, targets, threads)
    normals = rng.standard_normal((len(targets.points), count))
    if errors.dense and len(normals) <= MOST_PLACES:
        draws = errors.dense.root(targets.points, threads) @ normals
    else:
        draws = errors.in_turn(targets.points, threads).times(normals)
    draws += errors.of_trend @ rng.standard_normal((errors.of_trend.shape[1], count))
    return draws
