"""Amounts that may be zero: a Poisson number j of gamma variables, added up.

With the mean μ, the dispersion φ and the power p, the variance is φ μ^p. Then j has the mean
μ^(2-p) / (φ (2-p)), and each variable the shape a = (2-p) / (p-1) and the scale φ (p-1) μ^(p-1).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np
from scipy.ndimage import map_coordinates, spline_filter
from scipy.special import digamma, gammainc, gammaincc, gammaln, ndtr, ndtri

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.families.base import Rule
from mralp._model.families.counts import draw_poisson
from mralp._model.families.linked import Linked
from mralp._model.families.quadrature import exponential
from mralp._model.families.sites import Cavities, Tilted
from mralp._model.scales import Bounds

_TERMS = 56  # of the density's series
_TERMS_BELOW = 26  # its largest
_ROWS_AT_ONCE = 5000
_NEGLIGIBLE = 1e-14  # a probability of j
# The axes of a table: asinh of the logarithm of j's mean, and of the standardised one of the sum.
_COUNTS = np.linspace(-3.2, 3.2, 90)
_VALUES = np.linspace(-6, 3.5, 160)


@dataclass(frozen=True)
class Tweedie(Linked):
    dispersion: float = 1.0
    power: float = 1.5

    identifier = "tweedie"
    bounds: ClassVar = {
        "dispersion": Bounds(1e-100, 1e100),
        "power": Bounds(
            1.02,
            1.98,
            "The values look like counts; try the poisson or negative_binomial family.",
            "The zeros are few or odd; try the gamma family on the other rows.",
        ),
    }
    domains: ClassVar = {"power": (1, 2)}

    @property
    def _shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def _count(self, mean: Floats) -> Floats:
        return mean ** (2 - self.power) / (self.dispersion * (2 - self.power))

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        phi = self.dispersion
        s = 2 - self.power
        t = 1 - self.power
        integrals = exponential(0.0, 1 / (phi * s), -y / (phi * t), s, t, normal, threads)
        series = np.zeros((3, len(y)))
        positive = np.flatnonzero(y)
        for first in range(0, len(positive), _ROWS_AT_ONCE):
            rows = positive[first : first + _ROWS_AT_ONCE]
            series[:, rows] = self._series(y[rows])
        by_power = (
            integrals.first_moment
            + integrals.second_moment
            - integrals.first / s
            - integrals.second / t
        )
        by_dispersion = (integrals.first + integrals.second) / phi
        return integrals.tilted(
            series[0], dispersion=series[1] + by_dispersion, power=series[2] + by_power
        )

    def _series(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """log Σ z^j / (y j! Γ(j a)), and its derivatives by φ and p (Dunn and Smyth, 2005).

        Where many terms count, every few of them give the sum as well.
        """
        phi = self.dispersion
        p = self.power
        a = self._shape
        largest = self._count(y)
        stride = np.maximum(np.floor(np.sqrt(largest / (1 + a)) / 2), 1)
        first = np.maximum(np.rint(largest) - _TERMS_BELOW * stride, 1)
        j = first[:, None] + stride[:, None] * np.arange(_TERMS)
        log_ratio = np.log(y / (phi * (p - 1)))
        log_z = a * log_ratio - math.log(phi * (2 - p))
        terms = j * log_z[:, None] - _at_whole(lambda j: gammaln(j + 1) + gammaln(j * a), j)
        top = terms.max(axis=1)
        total = (shares := np.exp(terms - top[:, None])).sum(axis=1)
        mean = (shares * j).sum(axis=1) / total
        by_shape = mean * log_ratio
        by_shape -= (shares * _at_whole(lambda j: j * digamma(j * a), j)).sum(axis=1) / total
        by_power = mean * (1 / (2 - p) - a / (p - 1)) - by_shape / (p - 1) ** 2
        return top + np.log(stride * total / y), -(1 + a) * mean / phi, by_power

    def _reduced(self, y: Floats, eta: Floats, effort: Floats) -> tuple[Floats, Floats]:
        """The mean of j, and y over the scale of a gamma variable."""
        mean = effort * np.exp(np.clip(eta, -300, 300))
        scaled = y / (self.dispersion * (self.power - 1) * mean ** (self.power - 1))
        return np.clip(self._count(mean), 1e-300, 1e9), scaled

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        count, scaled = self._reduced(y, eta, effort)
        return _tail_of_sum(count, scaled, self._shape, above) + (0 if above else np.exp(-count))

    def quick_tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        count, scaled = self._reduced(y, eta, effort)
        centre, spread = _log_moments(count, self._shape)
        standard = (np.log(np.maximum(scaled, 1e-300)) - centre) / spread
        places = [
            (np.arcsinh(x) - axis[0]) / (axis[1] - axis[0])
            for x, axis in ((np.log(count), _COUNTS), (standard, _VALUES))
        ]
        z = map_coordinates(_table(self._shape), places, mode="nearest", prefilter=False)
        beyond = -np.expm1(-count) * np.where(scaled > 0, ndtr(-z), 1)
        return beyond if above else 1 - beyond

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        """The expected value is lognormal."""
        spread = 1 + (std / np.maximum(mean, 1e-300)) ** 2
        return self.dispersion * mean**self.power * spread ** (self.power * (self.power - 1) / 2)

    def step_of(self, y: Floats, effort: Floats) -> tuple[Floats, Floats]:
        """A small y is exceeded as soon as j is not zero."""
        single = (self.dispersion * (2 - self.power)) ** (1 / (2 - self.power))
        return super().step_of(np.maximum(y, min(single, 1e100) / 2), effort)

    def started(self, rows: Responses) -> Self:
        count = -math.log(np.clip(np.mean(rows.values == 0), 1e-3, 1 - 1e-9))
        return replace(
            self, dispersion=self.dispersion * float(self._count(rows.values).mean()) / count
        )

    def noisier(self, factor: float) -> Self:
        return replace(self, dispersion=self.dispersion * factor)

    def rules(self, rows: Responses) -> list[Rule]:
        y = rows.values
        return [
            *super().rules(rows),
            Rule("values of zero or more", y < 0, y),
            Rule("limits that a value can be below", (y == 0) & (rows.censored < 0), y),
        ]

    def draw(self, rate: Floats, effort: Floats, rng: np.random.Generator) -> Floats:
        mean = effort * rate
        count = draw_poisson(self._count(mean), rng)
        scale = self.dispersion * (self.power - 1) * mean ** (self.power - 1)
        return np.asarray(rng.gamma(count * self._shape, scale))


def _tail_of_sum(count: Floats, x: Floats, shape: float, above: bool) -> Floats:
    """The chance that j is not zero, and that the sum is above x, or that it is not."""
    tail = np.zeros(x.size)
    count = np.broadcast_to(count, x.shape).ravel()
    limit = x.ravel()
    stride = np.maximum(np.floor(np.sqrt(count / (1 + shape)) / 2), 1)
    rows = np.arange(x.size)
    j = np.maximum(np.floor(count - 7 * np.sqrt(count)), 1)
    while len(rows):
        chance = stride * np.exp(j * np.log(count) - count - gammaln(j + 1))
        tail[rows] += chance * (gammaincc if above else gammainc)(j * shape, limit)
        going = (j < count) | (chance > _NEGLIGIBLE * np.minimum(count, 1))
        rows, j, stride, count, limit = (v[going] for v in (rows, j + stride, stride, count, limit))
    return tail.reshape(x.shape)


def _log_moments(count: Floats, shape: float) -> tuple[Floats, Floats]:
    """Roughly the centre and the spread of the sum's logarithm, if j is not zero."""
    mean = count / -np.expm1(-count)
    return np.log(shape * mean), np.sqrt(np.log1p((1 + count - mean + 1 / shape) / mean))


@lru_cache(4)
def _table(shape: float) -> Floats:
    """Cubic splines through the normal score of a sum that is not zero. A tail takes 20 terms."""
    count = np.exp(np.sinh(_COUNTS))[:, None]
    centre, spread = _log_moments(count, shape)
    x = np.exp(centre + spread * np.sinh(_VALUES))
    below, above = (
        np.maximum(_tail_of_sum(count, x, shape, side), 1e-15 * np.minimum(count, 1))
        for side in (False, True)
    )
    z = ndtri(np.minimum(below, above) / (below + above))
    return np.asarray(spline_filter(np.where(below < above, z, -z), mode="nearest"))


def _at_whole(function: Callable[[Floats], Floats], j: Floats) -> Floats:
    """By a table, unless that would be the longer."""
    if j.max() > j.size:
        return function(j)
    return function(np.arange(1, j.max() + 1))[j.astype(np.intp) - 1]
