"""Counts that vary more than Poisson's: their rate has a gamma-distributed factor."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, digamma, expit, gammaln

from mralp._core.arrays import Floats
from mralp._model.families.counts import Counts, draw_poisson
from mralp._model.families.quadrature import logistic
from mralp._model.families.shaped import Shaped
from mralp._model.families.sites import Cavities, Tilted


@dataclass(frozen=True)
class NegativeBinomial(Shaped, Counts):
    identifier = "negative_binomial"

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        k = self.shape
        integrals = logistic(y, y + k, normal._replace(mean=normal.mean - math.log(k)), threads)
        by_shape = digamma(y + k) - digamma(k) - integrals.first / (y + k) - integrals.slope / k
        return integrals.tilted(gammaln(y + k) - gammaln(k) - gammaln(y + 1), shape=by_shape)

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        k = self.shape
        odds = eta + np.log(effort / self.shape)
        return betainc(y + 1, k, expit(odds)) if above else betainc(k, y + 1, expit(-odds))

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return mean + (mean**2 + std**2) / self.shape

    def draw(self, rate: Floats, effort: Floats, rng: np.random.Generator) -> Floats:
        return draw_poisson(rng.gamma(self.shape, effort * rate / self.shape), rng)
