"""Each row given all the others."""

import numpy as np

from mralp._core.arrays import Floats
from mralp._estimate.fitted import Fitted
from mralp._solver.jitter import JITTERS

_ROUNDING = 1e-15  # ε, of the features' posterior covariance
_MOST_ROUNDS = 4  # v is only bounded at first, so d grows in steps


def leave_one_out(fitted: Fitted, threads: int) -> tuple[Floats, Floats]:
    """Each row's means and its variance v, given the others: (P y)ᵢ / Pᵢᵢ is its error.

    Pᵢᵢ = 1 / v is a difference whose first term is 1 / δ, where δ is the variance that the features
    and the rest of its leaf leave to the row. At a knot without noise δ is only jitter, and
    rounding costs a share ε σ² v / δ² of Pᵢᵢ, which may be all of it.

    Such rows are done again with an extra error variance d. That leaves a row's own mean as it is,
    adds exactly d to its variance, and changes the others by a share d / v. The two losses are
    equal where d³ = ε σ² v².
    """
    likelihood = fitted.posterior.likelihood
    covariance = fitted.covariance
    size = fitted.sample.size
    evaluation = first = fitted.posterior.evaluation(threads)
    noise = fitted.sample.error_variances(0)
    prior = covariance.variance + fitted.sample.error_variances(fitted.nugget)
    error = np.zeros(fitted.sample.values.shape)
    variance, extra = np.zeros((2, size))
    rows = np.ones(size, bool)
    for number in range(_MOST_ROUNDS):
        if number:
            noisier = likelihood.with_noise(noise + extra)
            jitters = (first.jitter, *JITTERS)
            evaluation = noisier(
                covariance, fitted.nugget, threads, keep=True, known=first.prior, jitters=jitters
            )
        placed = evaluation.posterior.precisions(evaluation.coefficients(), threads)
        weighted, inner, explained = likelihood.solver.collect(placed).T
        weights = (
            weighted[:, None]
            if likelihood.replicates == 1
            else evaluation.weights(likelihood.solver, threads)
        )
        # The precision is zero where one row alone determines a coefficient of the trend.
        total = 1 / np.maximum(inner - explained, 1e-12 / prior)
        error[rows] = (weights * total[:, None])[rows]
        variance[rows] = (total - extra)[rows]

        rounding = _ROUNDING * covariance.variance * inner**2
        least = 1 / np.maximum(abs(inner - explained) + rounding, 1 / prior)
        wanted = np.cbrt(_ROUNDING * covariance.variance * least**2)
        if not (rows := wanted * inner > 3).any():
            break
        extra[rows] = wanted[rows]
    return fitted.sample.values - error, variance
