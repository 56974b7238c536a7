"""Scales for angles, and for the length scales that they turn."""

import math
from collections.abc import Sequence

import numpy as np

from mralp._core.arrays import Floats
from mralp._messages import Problem
from mralp._model.field import ellipsoids
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import Bounds, LogScale, Scale

_ELONGATION = 6.0  # the limit on each coordinate of a shape


class AngleScale(LogScale):
    """Radians. An ellipse is the same after half a turn, so its angle `wraps`."""

    def __init__(self, key: Parameter, wraps: bool) -> None:
        super().__init__(key, Bounds(-1e5, 1e5))
        self._wraps = wraps

    def _forward(self, value: float) -> float:
        return math.radians(value)

    def _backward(self, coordinate: float) -> float:
        return math.degrees(coordinate) % 180 if self._wraps else math.degrees(coordinate)

    def _slope(self, value: float) -> float:
        return math.degrees(1)


class _Shape(Scale):
    """Length scales, then their angles, which mean nothing where the lengths are equal.

    The first coordinate is the mean logarithm of the lengths, and the others give the shape.
    """

    def __init__(self, size: LogScale, others: Sequence[Parameter], name: str) -> None:
        self.keys = (size.key, *others)
        self._size = size
        self._name = name

    def limits(self) -> list[tuple[float, float]]:
        return self._size.limits() + [(-_ELONGATION, _ELONGATION)] * (len(self.keys) - 1)

    def problem(self, place: int, is_upper: bool, values: Values, label: str) -> Problem | None:
        if place == 0:
            return self._size.problem(place, is_upper, values, label)
        ratio = values[self.keys[0]] / values[self.keys[1]]
        angle = values[Parameter("angle", self.keys[0].part)]
        return Problem(
            f"The elongation of {self._name} stopped at its limit, {ratio:.3g} to 1.",
            f"The field hardly varies along the angle {angle:.4g}; try the one coordinate across "
            "it.",
        )


class EllipseScale(_Shape):
    """l₀, l₁ and θ as (log √(l₀ l₁), e cos 2θ, e sin 2θ), with e = log √(l₀ / l₁)."""

    def coordinates(self, values: Values) -> Sequence[float]:
        first, second, angle = (values[key] for key in self.keys)
        half = (math.log(first) - math.log(second)) / 2
        turn = math.radians(2 * angle)
        return [math.log(second) + half, half * math.cos(turn), half * math.sin(turn)]

    def values(self, coordinates: Sequence[float], others: Values) -> Sequence[float]:
        middle, along, across = coordinates
        half = max(math.hypot(along, across), 1e-7)
        angle = math.degrees(math.atan2(across, along) / 2) % 180
        return [math.exp(middle + half), math.exp(middle - half), angle]

    def jacobian(self, values: Values) -> Sequence[Sequence[float]]:
        first, second, angle = (values[key] for key in self.keys)
        cos = math.cos(math.radians(2 * angle))
        sin = math.sin(math.radians(2 * angle))
        degrees = math.degrees(1) / math.log(first / second)
        return [
            [first, first * cos, first * sin],
            [second, -second * cos, -second * sin],
            [0, -degrees * sin, degrees * cos],
        ]


class EllipsoidScale(_Shape):
    """Three lengths and three angles, as in ellipsoids.py."""

    def _plain(self, values: Values) -> Floats:
        logs = [math.log(values[key]) for key in self.keys[:3]]
        return np.array(logs + [math.radians(values[key]) for key in self.keys[3:]])

    def coordinates(self, values: Values) -> Sequence[float]:
        return list(ellipsoids.to_coordinates(self._plain(values)))

    def values(self, coordinates: Sequence[float], others: Values) -> Sequence[float]:
        plain = ellipsoids.from_coordinates(np.array(coordinates))
        return [*map(math.exp, plain[:3]), *map(math.degrees, plain[3:])]

    def jacobian(self, values: Values) -> Sequence[Sequence[float]]:
        sizes = [values[key] for key in self.keys[:3]] + [math.degrees(1)] * 3
        return list(np.array(sizes)[:, None] * ellipsoids.stretch(self._plain(values)))
