"""The coordinates in which the optimiser moves the parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mralp._core.arrays import Floats
from mralp._model import ellipsoids
from mralp._model.ellipsoids import ANGLES
from mralp._model.parameters import NUGGET, Parameter, Parameters, Values, total_variance

_SMALLEST_NUGGET = 1e-10  # of an estimate, over the variance
_INVERSE_DF = 0.25  # the offset of 1 / df
_SMOOTHNESS = 0.05, 20.0
_ELONGATION = 6.0  # the limit on each of an ellipse's two coordinates


def extents(parameters: Parameters, points: Floats) -> Values:
    """How far the data reach in the directions that each length scale covers."""
    squares = np.ptp(points, axis=0) ** 2
    axes = np.array(parameters.axes)
    found = {}
    for number, part in enumerate(parameters.parts):
        for key in parameters.lengths(number):
            covered = axes == key.axis if part.anisotropy else axes >= 0
            if key.axis < (mixed := {"rotated": 2, "dipping": 3}.get(part.anisotropy or "", 0)):
                covered = axes < mixed
            found[key] = math.sqrt(squares[covered].sum() or squares.sum() or 1)
    return found


@dataclass(frozen=True, eq=False)
class ParameterTransform:
    """Logarithms of the moving parameters, with three exceptions.

    The nugget enters as log(nugget + offset). A nugget far below the offset makes no difference
    to the fit, and a plain logarithm would creep towards zero for many steps. Its floor is a share
    of the variance, so what that floor has risen since the base is left out of the coordinate.

    A family's `shape` and `df` lose their effect as they grow, so their inverses enter in that way.

    An ellipse's angle means nothing at a circle. So where its lengths l₀, l₁ and its angle θ all
    move, they enter as (log √(l₀ l₁), e cos 2θ, e sin 2θ), with e = log √(l₀ / l₁). An ellipsoid's
    six are in ellipsoids.py.
    """

    base: Values
    moving: tuple[Parameter, ...]
    offset: float
    extents: Values
    limits: Mapping[str, tuple[float, float]]  # a family's, by the kind of parameter

    @staticmethod
    def around(
        values: Values,
        moving: tuple[Parameter, ...],
        row_variance: float,
        extents: Values,
        limits: Mapping[str, tuple[float, float]] | None = None,
    ) -> "ParameterTransform":
        """`row_variance` is what a typical row has left, given its neighbours."""
        return ParameterTransform(values, moving, 0.3 * row_variance, extents, limits or {})

    @cached_property
    def _ellipses(self) -> list[list[int]]:
        triples = (
            [Parameter("length_scale", key.part, 0), Parameter("length_scale", key.part, 1), key]
            for key in self.moving
            if key.kind == "angle" and Parameter("dip", key.part) not in self.base
        )
        whole = (keys for keys in triples if set(keys) <= set(self.moving))
        return [[self.moving.index(key) for key in keys] for keys in whole]

    @cached_property
    def _ellipsoids(self) -> list[list[int]]:
        sixes = (
            [
                *(Parameter("length_scale", key.part, axis) for axis in range(3)),
                *(Parameter(kind, key.part) for kind in ANGLES),
            ]
            for key in self.moving
            if key.kind == "dip"
        )
        whole = (keys for keys in sixes if set(keys) <= set(self.moving))
        return [[self.moving.index(key) for key in keys] for keys in whole]

    def _limits(self, key: Parameter) -> tuple[float, float]:
        if key.kind in self.limits:
            return self.limits[key.kind]
        variance = total_variance(self.base)
        total = variance + self.base[NUGGET]
        if key.kind == "length_scale":
            return 1e-9 * self.extents[key], 1e3 * self.extents[key]
        return {
            "nugget": (_SMALLEST_NUGGET * variance, 1e12 * total),
            "variance": (1e-12 * total, 1e12 * total),
            "nu": _SMOOTHNESS,
        }.get(key.kind, (-1e5, 1e5))  # or else an angle

    def _rise_of_floor(self, values: Values) -> float:
        return _SMALLEST_NUGGET * (total_variance(values) - total_variance(self.base))

    def _inverse_offset(self, key: Parameter) -> float | None:
        return {"shape": self.offset, "df": _INVERSE_DF}.get(key.kind)

    def _coordinate(self, key: Parameter, value: float) -> float:
        if key.kind in ANGLES:
            return math.radians(value)
        if (offset := self._inverse_offset(key)) is not None:
            return -math.log(1 / value + offset)
        return math.log(value + self.offset if key == NUGGET else value)

    def position(self, values: Values) -> Floats:
        values = values | {NUGGET: max(values[NUGGET] - self._rise_of_floor(values), 0)}
        position = np.array([self._coordinate(key, values[key]) for key in self.moving])
        for places in self._ellipses:
            first, second, angle = position[places]
            half = (first - second) / 2
            position[places] = second + half, half * np.cos(2 * angle), half * np.sin(2 * angle)
        for places in self._ellipsoids:
            position[places] = ellipsoids.to_coordinates(position[places])
        return position

    @cached_property
    def bounds(self) -> Floats:
        """The lower and the upper corner."""
        ends = [[self._coordinate(key, end) for end in self._limits(key)] for key in self.moving]
        bounds = np.reshape(ends, (-1, 2)).T
        for places in self._ellipses + self._ellipsoids:
            bounds[:, places[1:]] = [[-_ELONGATION], [_ELONGATION]]
        return bounds

    @cached_property
    def start(self) -> Floats:
        return np.clip(self.position(self.base), *self.bounds)

    def values(self, position: Floats) -> Values:
        position = position.copy()
        for places in self._ellipses:
            middle, along, across = position[places]
            half = max(math.hypot(along, across), 1e-7)
            position[places] = middle + half, middle - half, math.atan2(across, along) / 2
        for places in self._ellipsoids:
            position[places] = ellipsoids.from_coordinates(position[places])
        values = dict(self.base)
        for key, x in zip(self.moving, position, strict=True):
            values[key] = math.degrees(x) if key.kind in ANGLES else math.exp(x)
            if key.kind == "angle" and Parameter("dip", key.part) not in self.base:
                values[key] %= 180
            if (offset := self._inverse_offset(key)) is not None:
                values[key] = 1 / max(math.exp(-x) - offset, 1 / self.limits[key.kind][1])
        if NUGGET in self.moving:
            values[NUGGET] = max(values[NUGGET] - self.offset, self._limits(NUGGET)[0])
            values[NUGGET] += self._rise_of_floor(values)
        return values

    def stretch(self, values: Values) -> Floats:
        """The derivative of each moving parameter (a row) by each coordinate."""
        sizes = [math.degrees(1) if key.kind in ANGLES else values[key] for key in self.moving]
        for place, key in enumerate(self.moving):
            sizes[place] *= 1 + values[key] * (self._inverse_offset(key) or 0)
        turn = np.eye(len(sizes))
        for places in self._ellipses:
            first, second, angle = (values[self.moving[place]] for place in places)
            cos = math.cos(math.radians(2 * angle))
            sin = math.sin(math.radians(2 * angle))
            size = math.log(first / second)
            turn[np.ix_(places, places)] = [
                [1, cos, sin],
                [1, -cos, -sin],
                [0, -sin / size, cos / size],
            ]
        for places in self._ellipsoids:
            plain = [self._coordinate(self.moving[i], values[self.moving[i]]) for i in places]
            turn[np.ix_(places, places)] = ellipsoids.stretch(np.array(plain))
        stretch = np.array(sizes)[:, None] * turn
        if NUGGET in self.moving:
            row = self.moving.index(NUGGET)
            stretch[row] = [values[k] if k.kind == "variance" else 0 for k in self.moving]
            stretch[row] *= _SMALLEST_NUGGET
            stretch[row, row] = values[NUGGET] - self._rise_of_floor(values) + self.offset
        return stretch

    def slope(self, values: Values, gradient: Values) -> Floats:
        return np.array([gradient[key] for key in self.moving]) @ self.stretch(values)

    def at_bounds(self, position: Floats) -> dict[Parameter, int]:
        """The parameters that are at their lower (0) or upper (1) bound."""
        ends, places = np.nonzero(abs(position - self.bounds) < 1e-6)
        return {self.moving[place]: int(end) for end, place in zip(ends, places, strict=True)}

    def is_elongation(self, key: Parameter) -> bool:
        """Whether the coordinate in a parameter's place is of an ellipse's or ellipsoid's shape."""
        return any(
            self.moving.index(key) in places[1:] for places in self._ellipses + self._ellipsoids
        )
