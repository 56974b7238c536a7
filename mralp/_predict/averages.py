"""Block kriging: the mean and the variance of weighted sums over groups of targets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers, starts_of, sums_by
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._estimate.uncertainty import principal_errors
from mralp._inference.propagation import tight
from mralp._model.coregionalisation import OF_ERRORS, OF_TERM
from mralp._model.distributions.normal import Warped
from mralp._model.field.ellipsoids import ANGLES
from mralp._model.predictand import Predictand
from mralp._predict import joint
from mralp._predict.points import distribution, rescaled_covariance

_STEP = 0.05  # of a difference, as a share of a standard error and of each parameter
_SIGNED = (*ANGLES, OF_TERM, OF_ERRORS)  # the kinds of parameter that may be zero or below
_DENSE_AT_ONCE = 1500  # targets
_DENSE_IN_ALL = 40_000
_DENSE_OF_TERMS = 6000  # in all, where each target costs far more
_FEWEST_OF_A_GROUP = 12


class Averages(NamedTuple):
    mean: Floats
    variance: Floats
    mu: Floats  # of each target, on the link's scale
    each: Floats  # and its mean


def serving_groups(fitted: Fitted, targets: Targets, groups: Integers, threads: int) -> Fitted:
    """The same model, on a plan that serves the targets that share a group."""
    return joint.serving(fitted, targets.points[np.bincount(groups)[groups] > 1], threads)[0]


def averages(
    fitted: Fitted,
    targets: Targets,
    groups: Integers,
    weights: Floats,
    expected: Predictand,
    new: Predictand | None,
    threads: int,
    served: Fitted | None = None,
) -> Averages:
    """The mean and the variance of each group's weighted sum of `expected` values.

    With `new`, it is that of one such observation at each target, whose mean is the same. Several
    replicates make a second axis. `served` saves a call of `serving_groups`.
    """
    count = groups.max(initial=-1) + 1
    means, variances = np.empty((2, count, expected.replicates))
    mu = mean = np.empty(0)
    if count:
        kriged = fitted.posterior.predict(targets, bool(new) or not expected.is_linear, threads)
        every = distribution(kriged, targets, expected)
        assert isinstance(every, Warped)
        mu = every.mu
        mean, std = every.moments()
        noise = (
            0 * std
            if new is None
            else distribution(kriged, targets, new).moments()[1] ** 2 - std**2
        )
        served = served or serving_groups(fitted, targets, groups, threads)
        for replicate in range(expected.replicates):
            own = slice(replicate, None, expected.replicates)
            means[:, replicate] = np.bincount(groups, weights * mean[own])
            if not expected.is_linear or not replicate:  # otherwise it is the same in all
                variance = _variances(served, targets, every.take(own), groups, weights, threads)
            variances[:, replicate] = variance + np.bincount(
                groups, weights**2 * np.maximum(noise[own], 0)
            )
        if not expected.is_linear and expected.nugget and fitted.estimates_errors:
            variances += _of_estimates(fitted, targets, groups, weights, expected, mean, threads)
    means, variances = (expected.by_replicate(each.ravel()) for each in (means, variances))
    return Averages(means, variances, mu, mean)


def sums_of_products(
    factors: Sequence[tuple[Fitted, Targets]],
    groups: Integers,
    weights: Floats,
    is_new: bool,
    threads: int,
) -> Averages:
    """As `averages`, for the product of two independent models' values.

    With means a and b and errors d and e, the errors a e, b d and d e are uncorrelated.
    """
    if not len(groups):
        return Averages(*np.empty((4, 0)))
    expected = []
    stds = []
    for fitted, targets in factors:
        kriged = fitted.posterior.predict(targets, True, threads)
        every = distribution(kriged, targets, fitted.expected_value())
        assert isinstance(every, Warped)
        expected.append(every)
        stds.append(distribution(kriged, targets, fitted.predictand(is_new)).moments()[1])
    (first, first_std), (second, second_std) = (every.moments() for every in expected)
    variance = sums_by(groups, (weights * stds[0] * stds[1]) ** 2)
    for (fitted, targets), other in zip(factors, (second, first), strict=True):
        new = fitted.predictand(True) if is_new else None
        question = targets, groups, weights * other, fitted.expected_value(), new
        variance += averages(fitted, *question, threads).variance

    def correlation(rows: Integers) -> Floats:
        matrix = np.ones((len(rows),) * 2)
        for (fitted, targets), every in zip(factors, expected, strict=True):
            part, latent = _jointly(fitted, targets, every, rows, threads)
            matrix *= _correlation(part.covariance(latent))
        return matrix

    variance += _between_targets(fitted, groups, weights * first_std * second_std, correlation)
    each = first * second
    return Averages(sums_by(groups, weights * each), variance, expected[1].mu, each)


def _of_estimates(
    fitted: Fitted,
    targets: Targets,
    groups: Integers,
    weights: Floats,
    expected: Predictand,
    mean: Floats,
    threads: int,
) -> Floats:
    """Groups x replicates: the variance that errors in the parameters give to pairs of targets.

    The nugget's share of the mean errs alike at all of them, so it never averages out. What it adds
    to a single target is small, and is left out as it is in a map.
    """
    variances = np.zeros((groups.max() + 1, expected.replicates))
    if np.bincount(groups).max() < 2:
        return variances
    inference = fitted.inference(threads)
    for error in principal_errors(fitted, threads):
        sizes = [abs(x) / fitted.values[key] for key, x in error.items() if key.kind not in _SIGNED]
        share = _STEP / max([1, *sizes])
        values = fitted.values | {key: fitted.values[key] + share * x for key, x in error.items()}
        tolerance = max(1e-4 * share**2, tight(fitted.sample.size))
        moved = inference(values, tolerance).posterior.predict(targets, True, threads)
        predictand = expected._replace(nugget=fitted.new_error(values))
        shifted = distribution(moved, targets, predictand).moments()[0]
        changes = (shifted - mean).reshape(len(groups), -1) * weights[:, None] / share
        for variance, change in zip(variances.T, changes.T, strict=True):
            variance += np.bincount(groups, change) ** 2 - np.bincount(groups, change**2)
    return np.maximum(variances, 0)


def _variances(
    served: Fitted,
    targets: Targets,
    each: Warped,
    groups: Integers,
    weights: Floats,
    threads: int,
) -> Floats:
    """A value that is transformed back is a part that is linear in the field, plus a remainder that
    is uncorrelated with all such parts. The tree gives the variance of the linear parts' sum."""
    slopes, sizes = each.linear_part()
    factors = weights * slopes * targets.scale
    variances = joint.variances_of_weighted_sums(served, targets, groups, factors, threads)
    if not sizes.any():
        return variances

    def correlation(rows: Integers) -> Floats:
        part, latent = _jointly(served, targets, each, rows, threads)
        slopes = part.linear_part()[0]
        linear = np.outer(slopes, slopes) * latent
        return _correlation(part.covariance(latent) - linear)

    sizes = weights * sizes
    return (
        variances
        + np.bincount(groups, sizes**2)
        + _between_targets(served, groups, sizes, correlation)
    )


def _jointly(
    fitted: Fitted, targets: Targets, each: Warped, rows: Integers, threads: int
) -> tuple[Warped, Floats]:
    """Some of the distributions, and the covariance of their normal variables."""
    chosen = targets.take(rows)
    latent = rescaled_covariance(joint.covariance_on_plan(fitted, chosen, threads), chosen, chosen)
    return replace(each.take(rows), sigma=np.sqrt(latent.diagonal())), latent


def _correlation(matrix: Floats) -> Floats:
    spread = np.sqrt(np.maximum(matrix.diagonal(), 1e-15 * abs(matrix).max() + 1e-300))
    return np.asarray(np.clip(matrix / spread / spread[:, None], -1, 1))


def _between_targets(
    fitted: Fitted, groups: Integers, sizes: Floats, correlation: Callable[[Integers], Floats]
) -> Floats:
    """What pairs add to the variance of each group's sum of errors, whose stds are `sizes`.

    Their mean correlation comes from all pairs of a small group, and from a sample of a large one.
    """
    means = np.zeros(groups.max() + 1)
    in_all = _DENSE_IN_ALL if fitted.model.field.is_plain else _DENSE_OF_TERMS
    rows, shares = _representatives(groups, sizes, in_all)
    starts = starts_of(np.unique(groups[rows], return_counts=True)[1])
    batches = starts[np.unique(starts[:-1] // _DENSE_AT_ONCE, return_index=True)[1]]
    for first, last in pairwise([*batches, len(rows)]):
        some = rows[first:last]
        share = shares[first:last]
        group = groups[some]
        pairs = np.outer(share, share) * (group[:, None] == group)
        np.fill_diagonal(pairs, 0)
        products = (pairs * correlation(some)).sum(axis=1)
        total = np.bincount(group, pairs.sum(axis=1), len(means))
        means += np.bincount(group, products, len(means)) / np.maximum(total, 1e-300)
    return (np.bincount(groups, sizes) ** 2 - np.bincount(groups, sizes**2)) * np.maximum(means, 0)


def _representatives(groups: Integers, sizes: Floats, in_all: int) -> tuple[Integers, Floats]:
    """Targets, sorted by group, and what each stands for. Larger ones are taken more often."""
    counts = np.bincount(groups)
    totals = np.bincount(groups, sizes)
    most = np.clip(in_all // max((counts > 1).sum(), 1), _FEWEST_OF_A_GROUP, _DENSE_AT_ONCE)
    chance = np.minimum(most * sizes / np.maximum(totals, 1e-300)[groups], 1)
    chance = np.where(counts[groups] <= most, counts[groups] > 1, chance)
    order = np.lexsort([np.random.default_rng(0).random(len(groups)), groups])
    rows = order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0]
    return rows, sizes[rows] / chance[rows]
