"""Answers about targets in the user's units, from those of the stationary Gaussian model."""

from itertools import pairwise

import numpy as np

from mralp._core.arrays import Floats, Integers, starts_of
from mralp._estimate.fitted import Fitted, Targets
from mralp._model.distributions.mixture import Distribution
from mralp._model.distributions.normal import Predictive
from mralp._model.predictand import Predictand
from mralp._model.transforms import Warp
from mralp._predict import joint

_DENSE_AT_ONCE = 1500  # targets
_DENSE_IN_ALL = 40_000
_FEWEST_OF_A_GROUP = 12


def distribution(results: Floats, targets: Targets, predictand: Predictand) -> Distribution:
    """From the rows of `Fitted.predict`. Without a row of variances only the mean is right."""
    means, others = np.split(results, [predictand.fields])
    variance = others[0] * targets.scale**2 if len(others) else np.zeros(results.shape[1])
    return predictand.given((means * targets.scale).T, variance, targets.shares)


def rescaled_covariance(matrix: Floats, rows: Targets, columns: Targets) -> Floats:
    """From that of the stationary field, in place."""
    matrix *= columns.scale
    matrix *= np.reshape(rows.scale, (-1, 1))
    return matrix


def joint_covariance(fitted: Fitted, targets: Targets, threads: int) -> Floats:
    """Of trend + field."""
    matrix = joint.predictive_covariance(fitted, targets, threads)
    return rescaled_covariance(matrix, targets, targets)


def draws(
    fitted: Fitted, targets: Targets, count: int, rng: np.random.Generator, threads: int
) -> Floats:
    """On the latent scale: targets x count, or targets x fields x count."""
    found = joint.conditional_draws(fitted, targets, count, rng, threads)
    found *= np.reshape(targets.scale, (-1, 1))
    return found if fitted.sample.fields == 1 else found.reshape(-1, fitted.sample.fields, count)


def averages(
    fitted: Fitted,
    targets: Targets,
    groups: Integers,
    weights: Floats,
    warp: Warp | None,
    threads: int,
) -> tuple[Floats, Floats]:
    """The mean and the variance of each group's weighted sum. The means are those of the map.

    Several fields make a second axis.
    """
    wanted = Predictand(warp, fields=fitted.sample.fields)
    count = groups.max(initial=-1) + 1
    means, variances = np.empty((2, count, wanted.fields))
    if count:
        every = distribution(fitted.predict(targets, warp is not None, threads), targets, wanted)
        served = joint.serving(fitted, targets.points[np.bincount(groups)[groups] > 1], threads)[0]
        assert isinstance(every, Predictive)
        for field in range(wanted.fields):
            each = every.take(np.arange(field, len(every.mean), wanted.fields))
            means[:, field] = np.bincount(groups, weights * each.moments()[0])
            if warp is not None or not field:  # otherwise they are the same in every field
                found = _variances(served, targets, each, groups, weights, threads)
            variances[:, field] = found
    return wanted.by_field(means.ravel()), wanted.by_field(variances.ravel())


def _variances(
    served: Fitted,
    targets: Targets,
    each: Predictive,
    groups: Integers,
    weights: Floats,
    threads: int,
) -> Floats:
    """A value that is transformed back is a part that is linear in the field, plus a remainder that
    is uncorrelated with all such parts. The tree gives the variance of the linear parts' sum."""
    slopes = np.ones(1)
    remainders = np.zeros(1)
    if each.warp is not None:
        std = each.moments()[1]
        linear = np.minimum(each.hermite(1)[:, 1], std)
        slopes = linear / np.maximum(each.std, 1e-200)
        sizes = np.sqrt(std**2 - linear**2)
        remainders = _remainders(served, targets, each, groups, weights * sizes, threads)
    factors = weights * slopes * targets.scale
    return joint.variances_of_weighted_sums(served, targets, groups, factors, threads) + remainders


def _remainders(
    fitted: Fitted,
    targets: Targets,
    each: Predictive,
    groups: Integers,
    sizes: Floats,
    threads: int,
) -> Floats:
    """The variance of each group's sum of remainders, whose standard deviations are `sizes`.

    Their mean correlation comes from all pairs of a small group, and from a sample of a large one.
    """
    own = np.bincount(groups, sizes**2)
    correlations = np.zeros(groups.max() + 1)
    rows, shares = _representatives(groups, sizes)
    starts = starts_of(np.unique(groups[rows], return_counts=True)[1])
    batches = starts[np.unique(starts[:-1] // _DENSE_AT_ONCE, return_index=True)[1]]
    for first, last in pairwise([*batches, len(rows)]):
        some = rows[first:last]
        share = shares[first:last]
        chosen = targets.take(some)
        group = groups[some]
        latent = rescaled_covariance(
            joint.covariance_on_plan(fitted, chosen, threads), chosen, chosen
        )
        part = each.take(some)._replace(std=np.sqrt(latent.diagonal()))
        slopes = part.hermite(1)[:, 1] / np.maximum(part.std, 1e-200)
        matrix = part.covariance(latent) - np.outer(slopes, slopes) * latent
        spread = np.sqrt(np.maximum(matrix.diagonal(), 1e-15 * abs(matrix).max() + 1e-300))
        pairs = np.outer(share, share) * (group[:, None] == group)
        np.fill_diagonal(pairs, 0)
        products = (pairs * np.clip(matrix / spread / spread[:, None], -1, 1)).sum(axis=1)
        total = np.bincount(group, pairs.sum(axis=1), len(own))
        correlations += np.bincount(group, products, len(own)) / np.maximum(total, 1e-300)
    return own + (np.bincount(groups, sizes) ** 2 - own) * np.maximum(correlations, 0)


def _representatives(groups: Integers, sizes: Floats) -> tuple[Integers, Floats]:
    """Targets, sorted by group, and what each stands for. Larger ones are taken more often."""
    counts = np.bincount(groups)
    totals = np.bincount(groups, sizes)
    most = np.clip(_DENSE_IN_ALL // max((counts > 1).sum(), 1), _FEWEST_OF_A_GROUP, _DENSE_AT_ONCE)
    chance = np.minimum(most * sizes / np.maximum(totals, 1e-300)[groups], 1)
    chance = np.where(counts[groups] <= most, counts[groups] > 1, chance)
    order = np.lexsort([np.random.default_rng(0).random(len(groups)), groups])
    rows = order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0]
    return rows, sizes[rows] / chance[rows]
