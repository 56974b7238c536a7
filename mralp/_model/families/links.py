"""The links from a mean to the scale of trend + field."""

import math
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit, log_expit, logit, logsumexp

from mralp._core.arrays import Floats
from mralp._model.distributions.normal import Warped
from mralp._model.distributions.transformed import LogitNormal
from mralp._model.transforms import BoxCox

_TABLE_SIZE = 300


class Logit:
    """The link of a probability."""

    def forward(self, y: Floats) -> Floats:
        return np.asarray(logit(np.minimum(y, 1)))

    def inverse(self, z: Floats) -> Floats:
        return np.asarray(expit(z))

    def slope(self, y: Floats) -> Floats:
        return 1 / (y * (1 - y))

    def distribution(self, mu: Floats, sigma: Floats) -> Warped:
        return LogitNormal(mu, sigma, self)

    def expected(self, mu: Floats, sigma: Floats, nugget: Floats | float) -> Warped:
        """With a link, all rows have the same nugget."""
        variance = float(np.max(nugget, initial=0))
        return (_smoothed_logit(variance) if variance else self).distribution(mu, sigma)


class _SmoothedLogit(Logit):
    """Its inverse is the logistic function averaged over a normal error, from a table.

    The table has the logit of that average. Beyond its ends that rises as the argument does.
    """

    def __init__(self, variance: float) -> None:
        std = math.sqrt(variance)
        self._end = 40 + 2 * variance
        eta = -np.sinh(np.linspace(np.arcsinh(self._end), 0, _TABLE_SIZE))
        errors = np.arange(-9, 9 + std, min(0.25, 0.5 / std))
        weights = -(errors**2) / 2 - logsumexp(-(errors**2) / 2)
        logs = np.array([logsumexp(weights + log_expit(each + std * errors)) for each in eta])
        logits = logs - np.log1p(-np.exp(logs))
        eta, logits = (np.r_[half[:-1], 0, -half[-2::-1]] for half in (eta, logits))
        self._to_logit = CubicSpline(eta, logits)
        self._from_logit = CubicSpline(logits, eta)
        self._last_logit = logits[-1]

    def forward(self, y: Floats) -> Floats:
        logits = super().forward(y)
        inside = np.clip(logits, -self._last_logit, self._last_logit)
        return np.asarray(self._from_logit(inside) + (logits - inside))

    def inverse(self, z: Floats) -> Floats:
        inside = np.clip(z, -self._end, self._end)
        return super().inverse(self._to_logit(inside) + (z - inside))

    def slope(self, y: Floats) -> Floats:
        inside = np.clip(logit(y), -self._last_logit, self._last_logit)
        return np.asarray(self._from_logit(inside, 1) * super().slope(y))


_smoothed_logit = lru_cache(8)(_SmoothedLogit)


LOG = BoxCox("log")
LOGIT = Logit()
