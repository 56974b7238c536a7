"""Amounts above zero."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, gammainc, gammaincc, gammaln

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._messages import Argument, Text
from mralp._model.families.base import Rule
from mralp._model.families.lognormal import Lognormal
from mralp._model.families.quadrature import exponential
from mralp._model.families.shaped import Shaped
from mralp._model.families.sites import Cavities, Tilted

# Beyond these the slope by the shape is lost in rounding, and the errors are as good as lognormal.
_HUGE_SHAPE = 1e4
_WIDE_CAVITY = 100.0  # over the variance of the errors


@dataclass(frozen=True)
class Gamma(Shaped):
    identifier = "gamma"

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        k = self.shape
        log_y = np.log(y)
        integrals = exponential(
            -k, 0.0, k, 0, -1, normal._replace(mean=normal.mean - log_y), threads
        )
        eta = normal.mean - log_y + normal.variance * integrals.slope
        by_shape = math.log(k) + 1 - digamma(k) - eta - integrals.second / k
        if k > _HUGE_SHAPE:
            as_normal = Lognormal(1 / k)._integrate(y, effort, normal, threads).scores["dispersion"]
            by_shape = np.where(k * normal.variance > _WIDE_CAVITY, -as_normal / k**2, by_shape)
        return integrals.tilted(k * math.log(k) - gammaln(k) - log_y, shape=by_shape)

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        scaled = self.shape * y / effort * self.link.inverse(np.minimum(-eta, 300))
        return (gammaincc if above else gammainc)(self.shape, scaled)

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return (mean**2 + std**2) / self.shape

    def rules(self, rows: Responses) -> list[Rule]:
        tweedie, hurdle = (Argument("family", name) for name in ("tweedie", "delta_gamma"))
        remedy = Text("Drop those rows, or for zeros use ", tweedie, " or ", hurdle, ".")
        return [
            *super().rules(rows),
            Rule("values above zero", rows.values <= 0, rows.values, remedy),
        ]

    def draw(self, rate: Floats, effort: Floats, rng: np.random.Generator) -> Floats:
        return np.asarray(rng.gamma(self.shape, effort * rate / self.shape))
