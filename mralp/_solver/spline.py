"""A penalised cubic spline, as functions whose coefficients are independent standard normals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from mralp._core.arrays import Floats

_CLOSEST = 1e-4  # of two knots, over the range
_CROWDING = 0.75
_LEVELLING = 0.05  # of the range: how far the slope at an end then carries


@dataclass(frozen=True, eq=False)
class Spline:
    """The prior density falls with ∫ h² f''², where h is the distance between the knots. So it
    bends most where the rows are dense. It has no constant part, nor a straight one.

    Over the rows that it was made for, its mean prior variance is one. Beyond the knots f'' goes on
    as white noise, which no function of the basis holds; unless it `levels_off`.
    """

    origin: float
    span: float  # the range of the knots, or the period
    is_cyclic: bool
    knots: Floats  # from 0 to 1
    heights: Floats  # knots x functions
    wander: float = 0.0  # the variance of f'' as white noise
    levels_off: bool = False  # under an exponential, a variance that grows would rule the mean

    @staticmethod
    def of(x: Floats, size: int, period: float | None, levels_off: bool) -> "Spline":
        """With up to `size` knots, at quantiles; or evenly round a cycle."""
        is_cyclic = period is not None
        origin = 0.0 if is_cyclic else float(x.min())
        span = period or float(np.ptp(x))
        knots = np.linspace(0, 1, size + 1)
        heights = np.vstack([np.eye(size), np.eye(1, size)])
        if not is_cyclic:
            knots = _at_quantiles((x - origin) / span, size)
            heights = np.eye(len(knots))
        cardinal = Spline(origin, span, is_cyclic, knots, heights)
        free = 1 if is_cyclic else 2
        sizes, axes = np.linalg.eigh(cardinal._penalty())
        heights = heights @ axes[:, free:] / np.sqrt(sizes[free:])
        values = Spline(origin, span, is_cyclic, knots, heights)(x)
        line = np.vander((x - origin) / span, free)
        slopes = np.linalg.lstsq(line.T @ line, line.T @ values)[0]
        variance = float(np.mean(((values - line @ slopes) ** 2).sum(axis=1)))
        heights = (heights - np.vander(knots, free) @ slopes) / np.sqrt(variance)
        wander = 0 if is_cyclic or levels_off else 1 / variance
        return Spline(origin, span, is_cyclic, knots, heights, wander, levels_off)

    @property
    def width(self) -> int:
        return int(self.heights.shape[1])

    @cached_property
    def _curves(self) -> Any:
        ends = "periodic" if self.is_cyclic else "natural"
        return CubicSpline(self.knots, self.heights, bc_type=ends)

    def _penalty(self) -> Floats:
        """f'' is straight between the knots."""
        bends = self._curves(self.knots, 2)
        steps = np.diff(self.knots)
        rises = np.diff(bends, axis=0)
        middles = bends[:-1] + rises / 2
        weights = steps * (steps * len(steps)) ** 2
        return np.asarray(middles.T * weights @ middles + rises.T * weights @ rises / 12)

    def _beyond(self, x: Floats) -> Floats:
        """How far, with a sign."""
        scaled = (x - self.origin) / self.span
        return 0 * x if self.is_cyclic else scaled - np.clip(scaled, 0, 1)

    def __call__(self, x: Floats) -> Floats:
        """Rows x functions."""
        beyond = self._beyond(x)
        inside = (x - self.origin) / self.span - beyond
        values: Floats = self._curves(inside)
        rows = np.flatnonzero(beyond)
        if self.levels_off:
            beyond = _LEVELLING * np.tanh(beyond / _LEVELLING)
        values[rows] += beyond[rows, None] * self._curves(inside[rows], 1)
        return values

    def covariance(self, a: Floats, b: Floats) -> Floats:
        first, second = self._beyond(a)[:, None], self._beyond(b)
        near = np.minimum(abs(first), abs(second)) * (first * second > 0)
        far = np.maximum(abs(first), abs(second))
        return self(a) @ self(b).T + self.wander * near**2 * (3 * far - near) / 6

    def variances(self, x: Floats) -> Floats:
        return np.asarray((self(x) ** 2).sum(axis=1) + self.wander * abs(self._beyond(x)) ** 3 / 3)

    def draw(self, x: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Rows x count."""
        draws = self(x) @ rng.standard_normal((self.width, count))
        for beyond in (self._beyond(x), -self._beyond(x)):
            ends, place = np.unique(beyond[beyond > 0], return_inverse=True)
            steps = np.diff(ends, prepend=0)[:, None]
            first, second = rng.standard_normal((2, len(ends), count)) * np.sqrt(steps)
            slopes = np.cumsum(first, axis=0) - first / 2 + second / 12**0.5
            draws[beyond > 0] += self.wander**0.5 * np.cumsum(steps * slopes, axis=0)[place]
        return draws


def _at_quantiles(x: Floats, size: int) -> Floats:
    """At least three. Values that all but agree count as one.

    The levels crowd towards the ends, most of the way to Chebyshev's, as a natural spline is stiff
    there. Half of each knot is a quantile of the distinct values, which keeps the knots apart.
    """
    rounded = np.round(x / _CLOSEST) * _CLOSEST
    distinct = np.unique(rounded)
    if len(distinct) <= size:
        return distinct if len(distinct) >= 3 else np.linspace(0, 1, 3)
    even = np.linspace(0, 1, size)
    levels = even + _CROWDING * (np.sin(np.pi * even / 2) ** 2 - even)
    return np.asarray(np.quantile(rounded, levels) + np.quantile(distinct, levels)) / 2
