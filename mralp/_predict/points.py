"""Answers about targets in the user's units, from those of the stationary Gaussian model."""

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._model.distributions.base import Distribution
from mralp._model.predictand import Predictand
from mralp._predict import joint


def distribution(results: Floats, targets: Targets, predictand: Predictand) -> Distribution:
    """From the rows of `Fitted.predict`. Without a row of variances only the mean is right."""
    means, others = np.split(results, [predictand.replicates])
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
    """On the latent scale: targets x count, or targets x replicates x count."""
    samples = joint.conditional_draws(fitted, targets, count, rng, threads)
    samples *= np.reshape(targets.scale, (-1, 1))
    return (
        samples
        if fitted.sample.replicates == 1
        else samples.reshape(-1, fitted.sample.replicates, count)
    )
