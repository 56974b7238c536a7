"""Counts of independent events."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln

from mralp._core.arrays import Floats
from mralp._model.families.counts import Counts, draw_poisson
from mralp._model.families.quadrature import exponential
from mralp._model.families.sites import Cavities, Tilted


@dataclass(frozen=True)
class Poisson(Counts):
    identifier = "poisson"
    overdispersed_relative = "negative_binomial"

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        return exponential(y, 1.0, 0.0, 1, 0, normal, threads).tilted(-gammaln(y + 1))

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        return (gammainc if above else gammaincc)(y + 1, effort * self.link.inverse(eta))

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return mean

    def draw(self, rate: Floats, effort: Floats, rng: np.random.Generator) -> Floats:
        return draw_poisson(effort * rate, rng)
