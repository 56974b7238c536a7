"""Normal variables, and what holds for any rising function of them."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.distributions.base import Distribution


def normal_density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


@dataclass(frozen=True, eq=False)
class Warped(Distribution):
    """The value is a rising function of the normal variable."""

    @abstractmethod
    def _from_normal(self, latent: Floats) -> Floats: ...

    @abstractmethod
    def _to_normal(self, values: Floats) -> Floats: ...

    @abstractmethod
    def linear_part(self) -> tuple[Floats, Floats]:
        """The slope of the value's regression on the normal variable, and the residual std."""

    def at(self, z: Floats) -> Floats:
        """Predictions x columns: the values at so many standard deviations."""
        return self._from_normal(self.mu[:, None] + self.sigma[:, None] * z)

    def standardised(self, values: Floats) -> Floats:
        """The way back from `at`."""
        with np.errstate(over="ignore"):
            return (self._to_normal(values) - self.mu) / np.maximum(self.sigma, 1e-200)

    def quantiles(self, levels: Floats) -> Floats:
        return self.at(ndtri(levels))

    def exceedance(self, threshold: Floats) -> Floats:
        return np.asarray(ndtr(-self.standardised(threshold)))

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        return -np.log(self.sigma) - (z**2 + math.log(2 * math.pi)) / 2

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        z = self.standardised(y)
        logs = self._log_density(y, z)
        if censored is None or not censored.any():
            return -logs
        return -np.where(censored == 0, logs, log_ndtr(np.where(censored < 0, z, -z)))

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._from_normal(self._draw_normal(rng))

    def quantile_residuals(self, rows: Responses) -> Floats:
        if rows.censored.any():
            return super().quantile_residuals(rows)
        return self.standardised(rows.values)


@dataclass(frozen=True, eq=False)
class Normal(Warped):
    def _from_normal(self, latent: Floats) -> Floats:
        return latent

    def _to_normal(self, values: Floats) -> Floats:
        return values

    def linear_part(self) -> tuple[Floats, Floats]:
        return np.ones(1), np.zeros(1)

    def moments(self) -> tuple[Floats, Floats]:
        return self.mu, self.sigma

    def covariance(self, latent: Floats) -> Floats:
        np.fill_diagonal(latent, self.sigma**2)
        return latent

    def crps(self, y: Floats) -> Floats:
        z = self.standardised(y)
        return self.sigma * (z * (2 * ndtr(z) - 1) + 2 * normal_density(z) - math.pi**-0.5)


class Link(Protocol):
    """A rising function from values to the scale of trend + field."""

    def forward(self, y: Floats) -> Floats: ...

    def inverse(self, z: Floats) -> Floats: ...

    def slope(self, y: Floats) -> Floats:
        """The derivative of `forward`."""

    def distribution(self, mu: Floats, sigma: Floats) -> Warped:
        """Of the `inverse` of a normal variable."""

    def expected(self, mu: Floats, sigma: Floats, nugget: Floats | float) -> Warped:
        """The same, averaged over a normal error of that variance: the expected observation."""
