"""A distribution for an average, of which only the mean and the standard deviation are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from mralp._core.arrays import Floats
from mralp._model.distributions.normal import Link

_LEAST_SPREAD = 1e-9  # over the mean


@dataclass(frozen=True)
class Matched:
    """With those moments, within the values that the average can take.

    It is normal, lognormal (Fenton, 1960) or, for a probability, a beta distribution.
    """

    frozen: Any  # SciPy's
    factor: Floats | float = 1.0  # such as an area, which makes it a total

    @staticmethod
    def of(mean: Floats, std: Floats, link: Link, factor: Floats | float = 1.0) -> "Matched":
        lowest, highest = link.inverse(np.array([-np.inf, np.inf]))
        std = np.maximum(std, np.maximum(_LEAST_SPREAD * abs(mean), 1e-150))
        if lowest == -np.inf:
            return Matched(stats.norm(mean, std), factor)
        mean = np.clip(mean, 1e-150, highest * (1 - 1e-15))
        if highest == np.inf:
            variance = np.log1p((std / mean) ** 2)
            median = mean * np.exp(-variance / 2)
            return Matched(stats.lognorm(np.sqrt(variance), scale=median), factor)
        precision = np.maximum(mean * (1 - mean) / std**2 - 1, 1e-9)
        return Matched(stats.beta(mean * precision, (1 - mean) * precision), factor)

    def quantiles(self, levels: Floats) -> Floats:
        return np.asarray((self.factor * self.frozen.ppf(levels[:, None])).T)

    def exceedance(self, threshold: Floats) -> Floats:
        return np.asarray(self.frozen.sf(threshold / self.factor))
