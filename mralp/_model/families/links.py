"""The links from a mean to the scale of trend + field."""

import numpy as np
from scipy.special import expit, logit

from mralp._core.arrays import Floats
from mralp._model.distributions.normal import Warped
from mralp._model.distributions.transformed import LogitNormal
from mralp._model.transforms import BoxCox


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


LOG = BoxCox("log")
LOGIT = Logit()
