"""Each observation given all the others: its error is (P y)ᵢ / Pᵢᵢ, and its variance v is 1 / Pᵢᵢ.

Pᵢᵢ is a difference whose first term is 1 / δ, where δ is the variance that the features and the
rest of its leaf leave to the row. At a knot without noise δ is only jitter, and rounding costs a
share ε σ² v / δ² of Pᵢᵢ, which may be all of it.

Such rows are done again with an extra error variance d. That leaves a row's own mean as it is, adds
exactly d to its variance, and changes the others by a share d / v. The two losses are equal where
d³ = ε σ² v².
"""

from dataclasses import replace

import numpy as np

from mralp._results.fitted import Fitted
from mralp.engine.arrays import Floats
from mralp.engine.walk import JITTERS

_ROUNDING = 1e-15  # ε, of the features' posterior covariance
_MOST_ROUNDS = 4  # v is only bounded at first, so d grows in steps


def leave_one_out(fitted: Fitted, threads: int) -> tuple[Floats, Floats]:
    """The means and the variances."""
    posterior = fitted.posterior(threads)
    evidence, covariance = posterior.evidence, posterior.evidence.covariance
    noise = np.zeros(evidence.size) if covariance.noise is None else covariance.noise
    prior = covariance.variance + covariance.nugget + noise
    error, variance, extra = np.zeros((3, evidence.size))
    rows = np.ones(evidence.size, bool)
    for number in range(_MOST_ROUNDS):
        if number:
            noisier, jitters = replace(covariance, noise=noise + extra), (evidence.jitter, *JITTERS)
            posterior = fitted.likelihood(noisier, threads, keep=True, jitters=jitters).posterior()
        weighted, inner, doubt = posterior.precisions(threads)
        # The precision is zero where one row alone determines a coefficient of the trend.
        found = 1 / np.maximum(inner - doubt, 1e-12 / prior)
        error[rows], variance[rows] = (weighted * found)[rows], (found - extra)[rows]

        rounding = _ROUNDING * covariance.variance * inner**2
        least = 1 / np.maximum(abs(inner - doubt) + rounding, 1 / prior)
        wanted = np.cbrt(_ROUNDING * covariance.variance * least**2)
        if not (rows := wanted * inner > 3).any():
            break
        extra[rows] = wanted[rows]
    return fitted.sample.values[:, 0] - error, variance
