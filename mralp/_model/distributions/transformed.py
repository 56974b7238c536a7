"""Normal variables that are transformed back: by a power, the exponential or the logistic."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.legendre import leggauss
from scipy.special import factorial, log_ndtr, ndtr

from mralp._core.arrays import Floats
from mralp._model.distributions.normal import Link, Warped, normal_density

TAIL = 7.0  # standard deviations
_ROWS_AT_ONCE = 10_000
_HERMITE_TERMS = 16
_NODES, _WEIGHTS = leggauss(40)


def _quadrature(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """For each row, nodes and weights for the standard normal density between two limits."""
    half = (upper - lower)[:, None] / 2
    nodes = lower[:, None] + half * (_NODES + 1)
    return nodes, half * _WEIGHTS * normal_density(nodes)


@dataclass(frozen=True, eq=False)
class Transformed(Warped):
    """Its moments and its CRPS come from quadrature."""

    link: Link

    def _limits(self) -> tuple[Floats, Floats]:
        """In standard deviations: where the value leaves zero, and where it has no more weight."""
        end = np.full(len(self.mu), TAIL)
        return -end, end

    def _nodes(self) -> tuple[Floats, Floats]:
        return _quadrature(*self._limits())

    def _from_normal(self, latent: Floats) -> Floats:
        return self.link.inverse(latent)

    def _to_normal(self, values: Floats) -> Floats:
        return np.where(values < 0, -np.inf, self.link.forward(np.maximum(values, 0)))

    def _log_density(self, y: Floats, z: Floats) -> Floats:
        """Zero has a probability and not a density."""
        slopes = self.link.slope(np.where(y > 0, y, 0.5))
        return np.where(y > 0, super()._log_density(y, z) + np.log(slopes), log_ndtr(z))

    def hermite(self, terms: int) -> Floats:
        """Rows x (1 + terms): the mean, and the coefficients of orthonormal Hermite polynomials."""
        coefficients = np.empty((len(self.mu), 1 + terms))
        for rows, part in self._parts(_ROWS_AT_ONCE):
            nodes, weights = part._nodes()
            polynomials = hermevander(nodes, terms) / np.sqrt(factorial(np.arange(terms + 1)))
            coefficients[rows] = np.einsum("rn,rnk->rk", weights * part.at(nodes), polynomials)
        return coefficients

    def linear_part(self) -> tuple[Floats, Floats]:
        std = self.moments()[1]
        linear = np.clip(self.hermite(1)[:, 1], 0, std)
        return linear / np.maximum(self.sigma, 1e-200), np.sqrt(std**2 - linear**2)

    def moments(self) -> tuple[Floats, Floats]:
        mean, variance = np.empty((2, len(self.mu)))
        for rows, part in self._parts(_ROWS_AT_ONCE):
            nodes, weights = part._nodes()
            lower = part._limits()[0]
            at_zero = np.where(lower > -TAIL, ndtr(lower), 0)
            values = part.at(nodes)
            weights *= ((1 - at_zero) / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
            mean[rows] = (weights * values).sum(axis=1)
            variance[rows] = (weights * (values - mean[rows, None]) ** 2).sum(axis=1)
            variance[rows] += at_zero * mean[rows] ** 2
        return mean, np.sqrt(variance)

    def covariance(self, latent: Floats) -> Floats:
        """By Mehler's formula."""
        std = self.moments()[1]
        correlation = np.clip(latent / np.maximum(np.outer(self.sigma, self.sigma), 1e-300), -1, 1)
        terms = self.hermite(_HERMITE_TERMS).T[:0:-1]
        # The higher terms, which only a steep function has, count as one of three times the order.
        rest = np.sqrt(np.maximum(std**2 - (terms**2).sum(axis=0), 0))
        matrix = np.outer(rest, rest) * correlation ** (2 * _HERMITE_TERMS)
        for coefficients in terms:
            matrix = (matrix + np.outer(coefficients, coefficients)) * correlation
        np.fill_diagonal(matrix, std**2)
        return matrix

    def crps(self, y: Floats) -> Floats:
        """Twice the integral of the quantiles' pinball loss, in three pieces that are smooth."""
        z = self.standardised(y)
        scores = np.empty(len(y))
        for rows, part in self._parts(_ROWS_AT_ONCE):
            lower, upper = part._limits()
            middle = np.clip(z[rows], lower, upper)
            truth = y[rows]
            scores[rows] = np.where(truth < 0, ndtr(-lower) ** 2 - 1, ndtr(lower) ** 2) * truth
            for above, limits in enumerate([(lower, middle), (middle, upper)]):
                nodes, weights = _quadrature(*limits)
                loss = (above - ndtr(nodes)) * (part.at(nodes) - truth[:, None])
                scores[rows] += 2 * (weights * loss).sum(axis=1)
        return scores


@dataclass(frozen=True, eq=False)
class LogitNormal(Transformed):
    def _nodes(self) -> tuple[Floats, Floats]:
        """A probability may rise steeply, so its nodes are in two pieces that meet there."""
        lower, upper = self._limits()
        middle = np.clip(self.standardised(np.array(0.5)), 1 - TAIL, TAIL - 1)
        pieces = zip(_quadrature(lower, middle), _quadrature(middle, upper), strict=True)
        nodes, weights = map(np.hstack, pieces)
        return nodes, weights


@dataclass(frozen=True, eq=False)
class PowerNormal(Transformed):
    exponent: float  # of the link

    def _limits(self) -> tuple[Floats, Floats]:
        """The upper one serves the value's square too."""
        lower = np.clip(self.standardised(np.zeros(len(self.mu))), -TAIL, TAIL)
        rate = self.sigma / np.maximum(1 + self.exponent * self.mu, 1e-9)
        return lower, TAIL + 2 * np.minimum(rate, (self.exponent + 0.01) ** -0.5)


@dataclass(frozen=True, eq=False)
class LogNormal(PowerNormal):
    def moments(self) -> tuple[Floats, Floats]:
        mean = self.link.inverse(self.mu + self.sigma**2 / 2)
        with np.errstate(over="ignore"):
            return mean, mean * np.sqrt(np.expm1(self.sigma**2))

    def covariance(self, latent: Floats) -> Floats:
        mean = self.moments()[0]
        np.fill_diagonal(latent, self.sigma**2)
        return np.outer(mean, mean) * np.expm1(latent)

    def crps(self, y: Floats) -> Floats:
        z = self.standardised(y)
        below = ndtr(z - self.sigma) - ndtr(-self.sigma / math.sqrt(2))
        return y * (2 * ndtr(z) - 1) - 2 * self.moments()[0] * below
