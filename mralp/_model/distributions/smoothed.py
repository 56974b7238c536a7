"""The expected observation after a power transform, as a function of trend + field."""

from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats
from mralp._model.distributions.normal import normal_density
from mralp._model.distributions.transformed import TAIL, PowerNormal

_BISECTIONS = 60
_STEP = 1e-4  # of the difference that gives a slope, in standard deviations


@dataclass(frozen=True, eq=False)
class SmoothedPower(PowerNormal):
    """The value transformed back, averaged over a normal error."""

    tau: Floats  # the error's standard deviation

    def _from_normal(self, latent: Floats) -> Floats:
        tau = np.broadcast_to(self.tau, latent.T.shape).T
        mean = self.link.distribution(latent.ravel(), tau.ravel()).moments()[0]
        return mean.reshape(latent.shape)

    def _to_normal(self, values: Floats) -> Floats:
        lower, upper = (self.mu + z * self.sigma for z in (-40, 40))
        for _ in range(_BISECTIONS):
            middle = (lower + upper) / 2
            is_below = self._from_normal(middle) <= values
            lower = np.where(is_below, middle, lower)
            upper = np.where(is_below, upper, middle)
        return np.asarray((lower + upper) / 2)

    def _limits(self) -> tuple[Floats, Floats]:
        """The value leaves zero where the largest errors reach the transform of zero."""
        reaching = PowerNormal(self.mu + TAIL * self.tau, self.sigma, self.link, self.exponent)
        plain = PowerNormal(self.mu, self.sigma, self.link, self.exponent)
        return reaching._limits()[0], plain._limits()[1]

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        rise = np.diff(self.at(z[:, None] + [-_STEP, _STEP]))[:, 0]
        return np.asarray(np.log(normal_density(z) * 2 * _STEP / rise))
