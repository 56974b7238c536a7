"""The distribution of a new value under a family: its own, mixed over that of trend + field.

Only its tails, its density and its moments need the family. Quantiles and the CRPS come from those.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from scipy import stats
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.responses import Responses
from mralp._model.distributions.normal import Predictive
from mralp._model.families.base import Cavities
from mralp._model.families.link import Linked, nodes_around

_ROWS_AT_ONCE = 2000
_MOST_STEPS = 200
_PRECISION = 1e-7  # of a quantile, on the scale of a standard normal variable
_NODES, _WEIGHTS = leggauss(24)
# A long sum is an integral, but for its first and last terms, with Euler-Maclaurin's correction.
_EDGE = np.array([1, 1, 1, 1 - 1 / 24, 1 / 24])
_SMOOTH_NODES, _SMOOTH_WEIGHTS = hermegauss(12)
_STEP_NODES = 48
_TAIL = 7.0
_REACH = 4.5


class Span(NamedTuple):
    """Where nearly all of each distribution lies. Nodes are even in asinh((x - origin) / scale)."""

    lower: Floats
    origin: Floats
    scale: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Mixture:
    mean: Floats  # of the normal variable, as is the std
    std: Floats

    @property
    def is_discrete(self) -> bool:
        return False

    def moments(self) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        raise NotImplementedError

    def _tail(self, x: Floats, above: bool) -> Floats:
        raise NotImplementedError

    def _span(self) -> Span:
        raise NotImplementedError

    def _support(self) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def _at(self, u: Floats) -> Floats:
        """A rising function under which the value is roughly that of a standard normal u."""
        raise NotImplementedError

    def take(self, rows: Integers | Flags | slice) -> Self:
        columns = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **columns)

    def _parts(self) -> Iterator[tuple[slice, Self]]:
        for first in range(0, len(self.mean), _ROWS_AT_ONCE):
            yield (rows := slice(first, first + _ROWS_AT_ONCE)), self.take(rows)

    def tail(self, x: Floats, above: bool) -> Floats:
        """P(value > x) or P(value ≤ x)."""
        found = np.empty(len(self.mean))
        x = np.broadcast_to(x, len(self.mean))
        for rows, part in self._parts():
            found[rows] = part._tail(x[rows], above)
        return found

    def exceedance(self, threshold: Floats) -> Floats:
        return self.tail(np.floor(threshold) if self.is_discrete else threshold, above=True)

    def quantiles(self, levels: Floats) -> Floats:
        found = np.empty((len(self.mean), len(levels)))
        for rows, part in self._parts():
            found[rows] = np.column_stack([part._quantile(level) for level in levels])
        return found

    def _quantile(self, level: float) -> Floats:
        """By the secant method on the normal scale, within a bracket and a growing stride."""
        least, most = self._support()
        z = float(ndtri(level))
        size = len(self.mean)
        found = least.copy()
        rows = np.arange(size)
        if np.isfinite(least).all():  # the lowest value may have a probability of its own
            rows = rows[self._tail(least, above=False) < level]
        # The last point and its miss, the slope, and the bracket in u and in the values.
        u = np.full(size, z)
        miss = np.zeros(size)
        slope = np.ones(size)
        lower = np.full(size, -np.inf)
        upper = np.full(size, np.inf)
        least = least.copy()
        most = most.copy()
        before = u.copy()
        for number in range(_MOST_STEPS):
            if self.is_discrete:
                whole = np.floor(least[rows]) + 1
                found[rows[whole >= most[rows]]] = whole[whole >= most[rows]]
                rows = rows[whole < most[rows]]
            if not len(rows):
                break
            part = self.take(rows)
            here = u[rows]
            x = np.clip(part._at(here), least[rows], most[rows])
            tail = np.clip(part._tail(x, above=z > 0), 1e-300, 1 - 1e-16)
            now = ndtri(tail) * (-1 if z > 0 else 1) - z
            if number:
                slope[rows] = np.maximum((now - miss[rows]) / (here - before[rows]), 1e-9)
            low = now < 0
            lower[rows[low]] = here[low]
            least[rows[low]] = x[low]
            upper[rows[~low]] = here[~low]
            most[rows[~low]] = x[~low]
            found[rows] = np.where(low, np.floor(x) + 1, np.ceil(x)) if self.is_discrete else x
            stride = 2.0 ** min(number, 40)
            step = here - np.clip(now / slope[rows], -stride, stride)
            width = upper[rows] - lower[rows]
            stray = (step <= lower[rows]) | (step >= upper[rows]) | (number > 8 and number % 2)
            halve = stray.astype(bool) & np.isfinite(width)
            step[halve] = lower[rows[halve]] + width[halve] / 2
            before[rows] = here
            miss[rows] = now
            u[rows] = step
            rows = rows[(abs(now) > _PRECISION) & (step != here) & (width > 1e-10)]
        return found

    def crps(self, y: Floats) -> Floats:
        """The integral of P(value ≤ x)² below y, and of P(value > x)² above it."""
        found = np.empty(len(y))
        for rows, part in self._parts():
            span = part._span()
            middle = np.clip(y[rows], span.lower, span.upper)
            found[rows] = abs(y[rows] - middle)
            for above, ends in enumerate([(span.lower, middle), (middle, span.upper)]):
                nodes, weights = (_sum_nodes if self.is_discrete else _nodes)(*ends, span)
                row, node = np.nonzero(weights)
                squares = part.take(row).tail(nodes[row, node], bool(above)) ** 2
                found[rows] += np.bincount(row, weights[row, node] * squares, len(middle))
        return found


def _nodes(lower: Floats, upper: Floats, span: Span) -> tuple[Floats, Floats]:
    origin = span.origin[:, None]
    scale = span.scale[:, None]
    first, last = (np.arcsinh((end[:, None] - origin) / scale) for end in (lower, upper))
    even = first + (last - first) / 2 * (_NODES + 1)
    return origin + scale * np.sinh(even), (last - first) / 2 * _WEIGHTS * scale * np.cosh(even)


def _sum_nodes(lower: Floats, upper: Floats, span: Span) -> tuple[Floats, Floats]:
    """For the whole numbers from `lower` to before `upper`."""
    steps = np.arange(len(_NODES) + 2 * len(_EDGE))
    edge = np.arange(len(_EDGE))
    inner, weights = _nodes(lower + len(_EDGE) - 1.5, upper - len(_EDGE) + 0.5, span)
    nodes = np.hstack([lower[:, None] + edge, upper[:, None] - 1 - edge, inner])
    weights = np.hstack([np.tile(_EDGE, (len(lower), 2)), weights])
    counts = (upper - lower)[:, None]
    is_short = counts <= len(steps)
    return np.where(is_short, lower[:, None] + steps, nodes), np.where(
        is_short, steps < counts, weights
    )


@dataclass(frozen=True, eq=False)
class LinkedMixture(Mixture):
    family: Linked
    effort: Floats

    @property
    def is_discrete(self) -> bool:
        return self.family.is_discrete

    def moments(self) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            found = Predictive(self.mean, self.std, self.family.link).moments()
            mean, std = (self.effort * each for each in found)
            return mean, np.sqrt(std**2 + self.family.variance(mean, std, self.effort))

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        rows = Responses.of(y, self.effort, censored)
        latent = Cavities(self.mean, self.std**2)
        return -self.family.tilt(rows, latent, 0.0, 1).log_mass

    def _tail(self, x: Floats, above: bool) -> Floats:
        y = np.maximum(x, 0)
        std = np.maximum(self.std, 1e-12)
        step, width = self.family.step_of(y, self.effort)
        step = (step - self.mean) / std
        width = np.minimum(width, 1) / std
        found = np.empty(len(y))
        sharp = width < 1.5
        ends = np.full(sharp.sum(), _TAIL)
        crowded = nodes_around(step[sharp], 2 * width[sharp], -ends, ends, _STEP_NODES)
        for rows, (nodes, weights) in (
            (sharp, crowded),
            (~sharp, (_SMOOTH_NODES, _SMOOTH_WEIGHTS)),
        ):
            eta = self.mean[rows, None] + std[rows, None] * nodes
            tails = self.family.quick_tail(y[rows, None], eta, self.effort[rows, None], above)
            found[rows] = (weights * tails).sum(axis=1) / weights.sum(axis=-1)
        return np.where(x < 0, above, found)

    def _given(self, z: float) -> tuple[Floats, Floats]:
        """The value's mean and variance, with η so many standard deviations from its mean."""
        eta = np.clip(self.mean + z * self.std, -200, 200)
        mean = self.effort * self.family.link.inverse(eta)
        return mean, self.family.variance(mean, 0 * mean, self.effort)

    def _support(self) -> tuple[Floats, Floats]:
        most = self.effort if self.family.effort == "trials" else np.full(len(self.mean), np.inf)
        return np.zeros(len(self.mean)), most

    def _span(self) -> Span:
        (low, below), (middle, _), (high, above) = map(self._given, (-_REACH, 0, _REACH))
        lower = np.maximum(low - 5 * np.sqrt(below), 0)
        upper = np.minimum(high + 5 * np.sqrt(above) + 8 * above / high, self._support()[1])
        if self.is_discrete:
            lower = np.floor(lower)
            upper = np.ceil(upper)
        return Span(lower, lower, (middle - lower + self.is_discrete) / 2 + 1e-300, upper)

    def _at(self, u: Floats) -> Floats:
        mean, variance = self._given(0)
        shift = self.is_discrete / 2
        slope = 1 - mean / self._support()[1]  # of log mean, by η
        width = np.hypot(slope * self.std, np.sqrt(np.log1p(variance / (mean + shift) ** 2))) + 1e-6
        return np.maximum((mean + shift) * np.exp(np.minimum(width * u, 200)) - 2 * shift, 0)


@dataclass(frozen=True, eq=False)
class StudentMixture(Mixture):
    """A mixture of normal distributions over the error's precision, by the trapezoid rule."""

    nugget: float
    df: float

    @cached_property
    def _components(self) -> tuple[Floats, Floats]:
        """The logarithm of each one's weight, and rows x components of standard deviations."""
        gamma = stats.gamma(self.df / 2, scale=2 / self.df)
        step = min(0.45, self.df**-0.5)
        logs = np.arange(math.log(gamma.ppf(1e-10)), math.log(gamma.isf(1e-10)), step)
        weights = self.df / 2 * (logs - np.expm1(logs))
        variances = self.std[:, None] ** 2 + self.nugget * np.exp(-logs)
        return weights - logsumexp(weights), np.sqrt(np.maximum(variances, 1e-200))

    @property
    def _scale(self) -> Floats:
        return np.sqrt(self.std**2 + self.nugget + 1e-200)

    def moments(self) -> tuple[Floats, Floats]:
        return self.mean, np.sqrt(self.std**2 + self.nugget * self.df / (self.df - 2))

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        found = np.empty(len(y))
        sides = Responses.of(y, censored=censored).censored
        for rows, part in self._parts():
            weights, std = part._components
            side = sides[rows, None]
            z = (y[rows] - part.mean)[:, None] / std
            logs = np.where(side != 0, log_ndtr(-side * z), stats.norm.logpdf(z) - np.log(std))
            found[rows] = logsumexp(weights + logs, axis=1)
        # Beyond the widest component's reach the field hardly matters.
        far = (abs(y - self.mean) > 4 * self._scale) & (sides == 0) & (self.nugget > 0)
        alone = stats.t.logpdf(y[far], self.df, self.mean[far], math.sqrt(self.nugget) or 1)
        found[far] = np.maximum(found[far], alone)
        return -found

    def _tail(self, x: Floats, above: bool) -> Floats:
        weights, std = self._components
        excess = (x - self.mean)[:, None]
        return np.asarray(ndtr((-excess if above else excess) / std) @ np.exp(weights))

    def _support(self) -> tuple[Floats, Floats]:
        return np.full(len(self.mean), -np.inf), np.full(len(self.mean), np.inf)

    def _span(self) -> Span:
        reach = stats.t.isf(1e-4, self.df) * self._scale
        return Span(self.mean - reach, self.mean, self._scale, self.mean + reach)

    def _at(self, u: Floats) -> Floats:
        return self.mean + 2 * self._scale * np.sinh(np.clip(u / 2, -200, 200))


Distribution = Predictive | Mixture
