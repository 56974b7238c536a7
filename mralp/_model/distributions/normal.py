"""The distribution of each of many predictions: normal, or a normal one transformed back."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.legendre import leggauss
from scipy.special import factorial, log_ndtr, ndtr, ndtri

from mralp._core.arrays import Flags, Floats, Integers
from mralp._model.transforms import BoxCox, Logit, Warp

_NODES, _WEIGHTS = leggauss(40)
_TAIL = 7.0  # standard deviations
_ROWS_AT_ONCE = 10_000
_HERMITE_TERMS = 16


def _density(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _quadrature(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """For each row, nodes and weights for the standard normal density between two limits."""
    half = (upper - lower)[:, None] / 2
    nodes = lower[:, None] + half * (_NODES + 1)
    return nodes, half * _WEIGHTS * _density(nodes)


class Predictive(NamedTuple):
    mean: Floats  # of the normal variable, as is the std
    std: Floats
    warp: Warp | None = None

    @property
    def is_discrete(self) -> bool:
        return False

    def _parts(self) -> Iterator[tuple[slice, "Predictive"]]:
        for first in range(0, len(self.mean), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            yield rows, Predictive(self.mean[rows], self.std[rows], self.warp)

    def _at(self, z: Floats) -> Floats:
        """Rows x columns: the values at so many standard deviations."""
        latent = self.mean[:, None] + self.std[:, None] * z
        return latent if self.warp is None else self.warp.inverse(latent)

    def standardised(self, values: Floats) -> Floats:
        """The way back from `_at`."""
        latent = values
        if self.warp is not None:
            latent = np.where(values < 0, -np.inf, self.warp.forward(np.maximum(values, 0)))
        with np.errstate(over="ignore"):
            return (latent - self.mean) / np.maximum(self.std, 1e-200)

    def _limits(self) -> tuple[Floats, Floats]:
        """Where the value leaves zero, and where even its square has no more weight."""
        assert isinstance(self.warp, BoxCox)
        lower = np.clip(self.standardised(np.zeros(len(self.mean))), -_TAIL, _TAIL)
        rate = self.std / np.maximum(1 + self.warp.exponent * self.mean, 1e-9)
        return lower, _TAIL + 2 * np.minimum(rate, (self.warp.exponent + 0.01) ** -0.5)

    def _nodes(self) -> tuple[Floats, Floats]:
        """A probability may rise steeply, so its nodes are in two pieces that meet there."""
        if not isinstance(self.warp, Logit):
            return _quadrature(*self._limits())
        end = np.full(len(self.mean), _TAIL)
        middle = np.clip(self.standardised(np.array(0.5)), 1 - _TAIL, _TAIL - 1)
        nodes, weights = map(
            np.hstack, zip(_quadrature(-end, middle), _quadrature(middle, end), strict=True)
        )
        return nodes, weights

    def hermite(self, terms: int) -> Floats:
        """Rows x (1 + terms): the mean, and the coefficients of orthonormal Hermite polynomials."""
        found = np.empty((len(self.mean), 1 + terms))
        for rows, part in self._parts():
            nodes, weights = part._nodes()
            polynomials = hermevander(nodes, terms) / np.sqrt(factorial(np.arange(terms + 1)))
            found[rows] = np.einsum("rn,rnk->rk", weights * part._at(nodes), polynomials)
        return found

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation."""
        if self.warp is None:
            return self.mean, self.std
        if isinstance(self.warp, BoxCox) and self.warp.is_log:
            with np.errstate(over="ignore"):
                mean = self.warp.unit * np.exp(self.mean + self.std**2 / 2)
                return mean, mean * np.sqrt(np.expm1(self.std**2))
        mean, variance = np.empty((2, len(self.mean)))
        for rows, part in self._parts():
            nodes, weights = part._nodes()
            zero = np.zeros(len(part.mean))
            if isinstance(self.warp, BoxCox):
                zero = np.where((lower := part._limits()[0]) > -_TAIL, ndtr(lower), 0)
            values = part._at(nodes)
            weights *= ((1 - zero) / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
            mean[rows] = (weights * values).sum(axis=1)
            variance[rows] = (weights * (values - mean[rows, None]) ** 2).sum(axis=1)
            variance[rows] += zero * mean[rows] ** 2
        return mean, np.sqrt(variance)

    def covariance(self, latent: Floats) -> Floats:
        """Of the values, from that of the normal variables, by Mehler's formula."""
        if self.warp is None:
            return latent
        mean, std = self.moments()
        if self.warp.is_log:
            return np.outer(mean, mean) * np.expm1(latent)
        correlation = np.clip(latent / np.maximum(np.outer(self.std, self.std), 1e-300), -1, 1)
        terms = self.hermite(_HERMITE_TERMS).T[:0:-1]
        # The higher terms, which only a steep function has, count as one of three times the order.
        rest = np.sqrt(np.maximum(std**2 - (terms**2).sum(axis=0), 0))
        found = np.outer(rest, rest) * correlation ** (2 * _HERMITE_TERMS)
        for coefficients in terms:
            found = (found + np.outer(coefficients, coefficients)) * correlation
        np.fill_diagonal(found, std**2)
        return found

    def quantiles(self, levels: Floats) -> Floats:
        return self._at(ndtri(levels))

    def exceedance(self, threshold: Floats) -> Floats:
        return np.asarray(ndtr(-self.standardised(threshold)))

    def crps(self, y: Floats) -> Floats:
        z = self.standardised(y)
        if self.warp is None:
            return self.std * (z * (2 * ndtr(z) - 1) + 2 * _density(z) - math.pi**-0.5)
        if self.warp.is_log:
            below = ndtr(z - self.std) - ndtr(-self.std / math.sqrt(2))
            return y * (2 * ndtr(z) - 1) - 2 * self.moments()[0] * below
        # Twice the integral of the quantiles' pinball loss, in three pieces that are each smooth.
        found = np.empty(len(y))
        for rows, part in self._parts():
            lower, upper = part._limits()
            middle = np.clip(z[rows], lower, upper)
            truth = y[rows]
            found[rows] = np.where(truth < 0, ndtr(-lower) ** 2 - 1, ndtr(lower) ** 2) * truth
            for above, limits in enumerate([(lower, middle), (middle, upper)]):
                nodes, weights = _quadrature(*limits)
                loss = (above - ndtr(nodes)) * (part._at(nodes) - truth[:, None])
                found[rows] += 2 * (weights * loss).sum(axis=1)
        return found

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        """After a transform, zero has a probability and not a density."""
        z = self.standardised(y)
        found = np.log(self.std) + (z**2 + math.log(2 * math.pi)) / 2
        if isinstance(self.warp, BoxCox):
            slopes = self.warp.slope(np.where(y > 0, y, 1))
            found = np.where(y > 0, found - np.log(slopes), -log_ndtr(z))
        if censored is None or not censored.any():
            return found
        return np.where(censored == 0, found, -log_ndtr(np.where(censored < 0, z, -z)))

    def take(self, rows: Integers | Flags) -> "Predictive":
        return Predictive(self.mean[rows], self.std[rows], self.warp)
