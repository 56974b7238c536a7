"""The distribution of a new value under a family: its own, mixed over that of trend + field.

Only its tails, its density and its moments need the family. Quantiles and the CRPS come from those.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import ndtri

from mralp._core.arrays import Floats
from mralp._model.distributions.base import Distribution

_MOST_STEPS = 200
_PRECISION = 1e-7  # of a quantile, on the scale of a standard normal variable
_NODES, _WEIGHTS = leggauss(24)
# A long sum is an integral, but for its first and last terms, with Euler-Maclaurin's correction.
_EDGE = np.array([1, 1, 1, 1 - 1 / 24, 1 / 24])


class Span(NamedTuple):
    """Where nearly all of each distribution lies. Nodes are even in asinh((x - origin) / scale)."""

    lower: Floats
    origin: Floats
    scale: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Mixture(Distribution):
    @abstractmethod
    def _tail(self, x: Floats, above: bool) -> Floats: ...

    @abstractmethod
    def _span(self) -> Span: ...

    @abstractmethod
    def _support(self) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def _at(self, u: Floats) -> Floats:
        """A rising function under which the value is roughly that of a standard normal u."""

    def tail(self, x: Floats, above: bool) -> Floats:
        """P(value > x) or P(value ≤ x)."""
        chances = np.empty(len(self.mu))
        x = np.broadcast_to(x, len(self.mu))
        for rows, part in self._parts():
            chances[rows] = part._tail(x[rows], above)
        return chances

    def exceedance(self, threshold: Floats) -> Floats:
        return self.tail(np.floor(threshold) if self.is_discrete else threshold, above=True)

    def quantiles(self, levels: Floats) -> Floats:
        quantiles = np.empty((len(self.mu), len(levels)))
        for rows, part in self._parts():
            quantiles[rows] = np.column_stack([part._quantile(level) for level in levels])
        return quantiles

    def _quantile(self, level: float) -> Floats:
        """By the secant method on the normal scale, within a bracket and a growing stride."""
        least, most = self._support()
        z = float(ndtri(level))
        size = len(self.mu)
        quantile = least.copy()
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
                quantile[rows[whole >= most[rows]]] = whole[whole >= most[rows]]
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
            quantile[rows] = np.where(low, np.floor(x) + 1, np.ceil(x)) if self.is_discrete else x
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
        return quantile

    def crps(self, y: Floats) -> Floats:
        """The integral of P(value ≤ x)² below y, and of P(value > x)² above it."""
        scores = np.empty(len(y))
        for rows, part in self._parts():
            span = part._span()
            middle = np.clip(y[rows], span.lower, span.upper)
            scores[rows] = abs(y[rows] - middle)
            for above, ends in enumerate([(span.lower, middle), (middle, span.upper)]):
                nodes, weights = nodes_between(*ends, span, self.is_discrete)
                row, node = np.nonzero(weights)
                squares = part.take(row).tail(nodes[row, node], bool(above)) ** 2
                scores[rows] += np.bincount(row, weights[row, node] * squares, len(middle))
        return scores


def nodes_between(
    lower: Floats, upper: Floats, span: Span, is_discrete: bool
) -> tuple[Floats, Floats]:
    """With their weights, for an integral or a sum over each distribution's values."""
    return (_sum_nodes if is_discrete else _nodes)(lower, upper, span)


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
    nodes = np.where(is_short, lower[:, None] + steps, nodes)
    return nodes, np.where(is_short, steps < counts, weights)
