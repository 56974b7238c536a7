"""The errors of several targets together, from the posterior of any solver.

In a sum of unlike terms, a target's error has three independent parts: that of the coefficients of
all the columns, that of the main field given those, and the other terms' remainders.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csc_array

from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.targets import Targets
from mralp._predict import sequential
from mralp._solver import averages
from mralp._solver.covariance import Covariance
from mralp._solver.joint import posterior_covariance
from mralp._solver.local import LocalPosterior
from mralp._solver.matrices import prior_variances_of_sums
from mralp._solver.neighbours.solver import GroupPosterior
from mralp._solver.places import place_numbers
from mralp._solver.protocol import Coefficients, Posterior
from mralp._solver.sums.dense import DensePosterior
from mralp._solver.sums.effects import Effect
from mralp._solver.sums.solver import SumPosterior

_KNOWN = Coefficients(-np.ones((1, 1)), np.zeros((1, 1)))  # of a column of zeros
_AT_ONCE = 1000  # places
_NOTHING = 1e-9  # a remainder, over the term's variance


def covariance(
    posterior: Posterior, coefficients: Coefficients, targets: Targets, threads: int
) -> Floats:
    if isinstance(posterior, GroupPosterior):
        return sequential.covariance(posterior, coefficients, targets, threads)
    if isinstance(posterior, LocalPosterior):
        columns = targets.columns()
        return posterior_covariance(posterior, coefficients, targets.points, columns, threads)
    assert isinstance(posterior, SumPosterior)
    loadings = _loadings(posterior, coefficients, targets, threads)
    matrix = loadings @ loadings.T
    for block, rows, own in _main_fields(posterior, targets, threads):
        if isinstance(block, Covariance):
            part = block(own.points, own.points)
        elif isinstance(block, DensePosterior):
            part = block.covariance(own.points, threads)
        else:
            part = covariance(block, _KNOWN, own, threads)
        matrix[slice(None) if len(rows) == len(matrix) else np.ix_(rows, rows)] += part
    for effect in posterior.prior.effects.values():
        if not _are_open(effect, targets.points).any():
            continue
        explained = effect.loadings(targets.points)
        matrix += effect.covariance(targets.points, targets.points) - explained @ explained.T
    return matrix


def variances_of_sums(
    posterior: Posterior,
    coefficients: Coefficients,
    targets: Targets,
    groups: Integers,
    weights: Floats,
    threads: int,
) -> Floats:
    """Of each group's weighted sum."""
    if isinstance(posterior, GroupPosterior):
        cells = targets, groups, weights
        return sequential.variances_of_sums(posterior, coefficients, *cells, threads)
    if isinstance(posterior, LocalPosterior):
        arrays = targets.points, targets.columns(), groups, weights
        return averages.variances_of_sums(posterior, coefficients, *arrays, threads)
    assert isinstance(posterior, SumPosterior)
    sums = np.zeros((groups.max() + 1, posterior.joint(coefficients).root().shape[1]))
    for chunk in posterior.prior.plan.sizes.chunks(len(groups)):
        loadings = _loadings(posterior, coefficients, targets.take(chunk), threads)
        np.add.at(sums, groups[chunk], weights[chunk, None] * loadings)
    variances = np.einsum("ij,ij->i", sums, sums)
    for block, rows, own in _main_fields(posterior, targets, threads):
        present, group = np.unique(groups[rows], return_inverse=True)
        if isinstance(block, Covariance):
            variances[present] += prior_variances_of_sums(block, own.points, group, weights[rows])
        elif isinstance(block, DensePosterior):
            variances[present] += block.variances_of_sums(own.points, group, weights[rows])
        else:
            variances[present] += variances_of_sums(
                block, _KNOWN, own, group, weights[rows], threads
            )
    for effect in posterior.prior.effects.values():
        is_open = _are_open(effect, targets.points)
        arguments = targets.points[is_open], groups[is_open], weights[is_open]
        remainders = _of_remainders(effect, *arguments)
        variances[: len(remainders)] += remainders
    return np.asarray(variances)


def _are_open(effect: Effect, points: Floats) -> Flags:
    """Whether its columns leave any of it."""
    return effect.at(points, False)[1] > _NOTHING * effect.covariance.variance


def _loadings(
    posterior: SumPosterior, coefficients: Coefficients, targets: Targets, threads: int
) -> Floats:
    """Targets x independent standard normals, for the errors of the coefficients."""
    joint = posterior.joint(coefficients)
    if not joint.root().size:
        return np.zeros((len(targets.points), 0))
    columns = posterior.columns_at(targets.points, targets.basis)[0]
    errors = Coefficients(joint.root(), joint.covariance)
    return posterior.blocks.predict(errors, targets.points, columns, False, threads).T


def _main_fields(
    posterior: SumPosterior, targets: Targets, threads: int
) -> Iterator[tuple[Posterior | Covariance, Integers, Targets]]:
    """For each class with targets, its posterior given zeros; or its prior, if it has no rows."""
    prior = posterior.prior
    for number, rows, points in prior.plan.deal(targets.points) if prior.plan.main else ():
        own = Targets(points, np.empty((len(rows), 0)))
        if number is None:
            yield posterior.blocks.main, rows, own
        else:
            yield posterior.blocks.of_zeros(number, threads), rows, own


def _of_remainders(effect: Effect, points: Floats, groups: Integers, weights: Floats) -> Floats:
    """The variances of the groups' sums under its kernel, less what its columns hold."""
    variances = prior_variances_of_sums(effect.covariance, points, groups, weights)
    if not len(groups):
        return variances
    of_rows, firsts = place_numbers(points[:, effect.covariance.inputs])
    totals = csc_array((weights, (groups, of_rows)))
    explained = np.zeros((len(variances), effect.width))
    for first in range(0, len(firsts), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        explained += totals[:, part] @ effect.loadings(points[firsts[part]])
    return np.maximum(variances - np.einsum("ij,ij->i", explained, explained), 0)
