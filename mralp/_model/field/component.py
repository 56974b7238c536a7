"""A kernel's parameters as a flat set of numbers, and the way from those to the solver and back."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._messages import Argument, InputError, Text
from mralp._model.component import Component, Derivatives, Stored
from mralp._model.field.anisotropy import AngleScale, EllipseScale, EllipsoidScale
from mralp._model.field.ellipsoids import ANGLES, turned
from mralp._model.parameters import NUGGET, Parameter, Values, total_variance
from mralp._model.scales import Bounds, LogScale, Scale, Vicinity
from mralp._plan.resolution import bulk_extent
from mralp._solver import profiles
from mralp._solver.covariance import Covariance, Term
from mralp.kernels import Kernel, Matern, Stationary, Sum

_TURNED_AXES = {"rotated": 2, "dipping": 3}
_STRAY = 1000  # the most that stray points may stretch the extent of the others by
_NEGLIGIBLE = 0.05  # the correlation at the effective range
_SMOOTHNESS = Bounds(
    0.05,
    20.0,
    "The field looks like pure noise; check the coordinates, or fix nu.",
    "The field is very smooth; use the Gaussian kernel, or fix nu.",
)
_NO_RANGE = "The field looks like pure noise; check the coordinates."
_ENDLESS_RANGE = "The field looks like a trend; try a higher trend or a rougher kernel."
_HUGE_VARIANCE = "The values split sharply by place; trust only the map's outlines."


@dataclass(frozen=True)
class Field(Component):
    kernel: Kernel
    space: Space
    estimated_nu: tuple[int, ...]  # the parts whose nu is a parameter

    @staticmethod
    def of(kernel: Any, space: Space, estimated_nu: tuple[int, ...] = ()) -> "Field":
        if not isinstance(kernel, Kernel):
            raise ValueError(f"kernel must be an mralp kernel, such as Matern(); got {kernel!r}.")
        for part in kernel._parts:
            space.check(part)
        estimated_nu = tuple(
            number
            for number, part in enumerate(kernel._parts)
            if isinstance(part, Matern) and (part.nu is None or number in estimated_nu)
        )
        return Field(kernel, space, estimated_nu)

    @property
    def parts(self) -> tuple[Stationary, ...]:
        return self.kernel._parts

    @cached_property
    def axes(self) -> tuple[int, ...]:
        return self.space.axes(self.kernel)

    def lengths(self, number: int) -> list[Parameter]:
        count = max(self.axes) + 1 if self.parts[number].anisotropy else 1
        return [Parameter("length_scale", number, axis) for axis in range(count)]

    def angles(self, number: int) -> list[Parameter]:
        count = {"rotated": 1, "dipping": 3}.get(self.parts[number].anisotropy or "", 0)
        return [Parameter(kind, number) for kind in ANGLES[:count]]

    @cached_property
    def keys(self) -> tuple[Parameter, ...]:
        keys = []
        for number in range(len(self.parts)):
            keys += [Parameter("variance", number), *self.lengths(number), *self.angles(number)]
            if number in self.estimated_nu:
                keys.append(Parameter("nu", number))
        return tuple(keys)

    def name(self, key: Parameter) -> str:
        return f"{key.kind}_{key.part + 1}" if len(self.parts) > 1 else key.kind

    def _is_vector(self, key: Parameter) -> bool:
        return key.kind == "length_scale" and bool(self.parts[key.part].anisotropy)

    def label(self, key: Parameter) -> str:
        return f"{self.name(key)}[{key.axis}]" if self._is_vector(key) else self.name(key)

    def by_name(self, values: Values) -> dict[str, Any]:
        """The length scales of a part with a direction make one array."""
        named: dict[str, Any] = {}
        for key in self.keys:
            named[self.name(key)] = values[key]
            if self._is_vector(key):
                named[self.name(key)] = np.array([values[each] for each in self.lengths(key.part)])
        return named

    def given(self) -> Values:
        values = {}
        for key in self.keys:
            value = getattr(self.parts[key.part], key.kind)
            if isinstance(value, tuple):
                value = self._one_for_each_axis(value)[key.axis]
            if value is not None:
                values[key] = value
        return values

    def _one_for_each_axis(self, lengths: tuple[float, ...]) -> tuple[float, ...]:
        count = max(self.axes) + 1
        is_shared = count < self.space.coordinates
        if is_shared and len(lengths) == count + 1 and lengths[0] == lengths[1]:
            return lengths[1:]
        if len(lengths) != count:
            zonal = Argument("anisotropy", "zonal")
            shared = Text(", with longitude and latitude as one unless ", zonal)
            raise InputError(
                f"length_scale has {len(lengths)} values, and needs {count}.",
                Text("Give one for each coordinate", shared if is_shared else "", "."),
            )
        return lengths

    def kernel_at(self, values: Values) -> Kernel:
        named = self.by_name(values)
        parts = list(self.parts)
        for number, part in enumerate(parts):
            own = (key for key in self.keys if key.part == number)
            parts[number] = part._with(**{key.kind: named[self.name(key)] for key in own})
        return Sum(tuple(parts)) if isinstance(self.kernel, Sum) else parts[0]

    def rotation(self, values: Values, number: int) -> Floats:
        """Its rows are the axes of a part's length scales."""
        if self.parts[number].anisotropy in ("axes", "zonal") and self.axes[:3] == (0, 1, 0):
            return self.space.tilt()
        rotation = np.eye(len(self.axes))
        if len(keys := self.angles(number)) == 3:
            rotation[:3, :3] = turned(np.radians([values[key] for key in keys]))[0]
        elif keys:
            angle = values[keys[0]]
            cos = math.cos(math.radians(angle))
            sin = math.sin(math.radians(angle))
            rotation[:2, :2] = [[cos, sin], [-sin, cos]]
        return rotation

    def covariance(self, values: Values) -> Covariance:
        terms = []
        for number, part in enumerate(self.parts):
            lengths = np.array([values[key] for key in self.lengths(number)])
            lengths = lengths[list(self.axes), None] if part.anisotropy else lengths
            nu = values.get(Parameter("nu", number))
            profile = part._profile() if nu is None else profiles.matern(nu, shaped=True)
            metric = self.rotation(values, number) / lengths
            terms.append(
                Term(profile, values[Parameter("variance", number)], metric, bool(part.anisotropy))
            )
        return Covariance(tuple(terms))

    def gradient(self, values: Values, derivatives: Derivatives) -> Values:
        slopes: Values = {}
        for number, term in enumerate(derivatives.covariance.terms):
            keys = self.lengths(number)
            by_log = [term.by_log_length]
            if self.parts[number].anisotropy:
                by_log = (-2 * np.bincount(self.axes, term.moments.diagonal())).tolist()
            slopes |= {key: slope / values[key] for key, slope in zip(keys, by_log, strict=True)}
            slopes[Parameter("variance", number)] = term.by_variance
            slopes[Parameter("nu", number)] = term.by_shape
            if len(angles := self.angles(number)) == 3:
                lengths = np.array([values[key] for key in keys[:3]])
                weights = term.moments[:3, :3] * lengths / lengths[:, None]
                spins = turned(np.radians([values[key] for key in angles]))[1]
                for key, spin in zip(angles, spins, strict=True):
                    slopes[key] = math.radians(2 * (weights * spin).sum())
            elif angles:
                ratio = values[keys[1]] / values[keys[0]]
                by_radian = 2 * term.moments[0, 1] * (ratio - 1 / ratio)
                slopes[Parameter("angle", number)] = math.radians(by_radian)
        return {key: float(slopes[key]) for key in self.keys}

    def extents(self, points: Floats) -> Values:
        """How far the data reach in the directions that each length scale covers."""
        sides = np.ptp(points, axis=0)
        bulk = bulk_extent(points)
        squares = np.where(bulk > 0, np.minimum(sides, _STRAY * bulk), sides) ** 2
        axes = np.array(self.axes)
        extents = {}
        for number, part in enumerate(self.parts):
            turned_axes = _TURNED_AXES.get(part.anisotropy or "", 0)
            for key in self.lengths(number):
                covered = axes == key.axis if part.anisotropy else axes >= 0
                if key.axis < turned_axes:
                    covered = axes < turned_axes
                extents[key] = math.sqrt(squares[covered].sum() or squares.sum() or 1)
        return extents

    def scales(self, moving: tuple[Parameter, ...], vicinity: Vicinity) -> list[Scale]:
        """Lengths and the angles that turn them share a scale, if they all move."""
        single = {key: self._scale(key, vicinity) for key in self.keys if key in moving}
        shapes: list[Scale] = []
        for number, part in enumerate(self.parts):
            turned_axes = _TURNED_AXES.get(part.anisotropy or "", 0)
            keys = self.lengths(number)[:turned_axes] + self.angles(number)
            if keys and all(key in single for key in keys):
                size, *_ = (single.pop(key) for key in keys)
                kind = EllipseScale if turned_axes == 2 else EllipsoidScale
                shapes.append(kind(size, keys[1:], self.name(keys[0])))
        return [*shapes, *single.values()]

    def _scale(self, key: Parameter, vicinity: Vicinity) -> LogScale:
        if key.kind == "length_scale":
            extent = vicinity.extents[key]
            return LogScale(key, Bounds(1e-9 * extent, 1e3 * extent, _NO_RANGE, _ENDLESS_RANGE))
        if key.kind == "variance":
            total = total_variance(vicinity.values) + vicinity.values[NUGGET]
            lower, upper = vicinity.variance_limits or (1e-12 * total, 1e12 * total)
            return LogScale(key, Bounds(lower, upper, at_upper=_HUGE_VARIANCE))
        if key.kind == "nu":
            return LogScale(key, _SMOOTHNESS)
        return AngleScale(key, wraps=self.parts[key.part].anisotropy == "rotated")

    def summary(self, values: Values, observed: Sample) -> dict[str, str]:
        terms = [
            f"{self.name(Parameter('variance', number))} * {part._formula()}"
            for number, part in enumerate(self.parts)
        ]
        ranges = [f"{distance:.4g}" for distance in self._effective_ranges(values)]
        if self.space.on_sphere:
            ranges[0] += " km"
        return {
            "Kernel": " + ".join(type(part).__name__ for part in self.parts),
            "Covariance": f"{' + '.join(terms)};  h = distance / length_scale",
            "Effective range": f"{' by '.join(ranges)} (correlation {_NEGLIGIBLE})",
        }

    def _effective_ranges(self, values: Values) -> list[float]:
        """Along each axis of the anisotropy."""
        covariance = self.covariance(values)
        number = int(np.argmax([term.directional * term.variance for term in covariance.terms]))
        rows = [self.axes.index(key.axis) for key in self.lengths(number)]
        return [_effective_range(covariance, axis) for axis in self.rotation(values, number)[rows]]

    def pack(self, values: Values, observed: Sample) -> Stored:
        return Stored({"kernel": self.kernel_at(values), "estimated_nu": self.estimated_nu}, {})

    @staticmethod
    def unpack(stored: Stored, space: Space) -> "Field":
        return Field.of(stored.header["kernel"], space, tuple(stored.header["estimated_nu"]))


def _effective_range(covariance: Covariance, direction: Floats) -> float:
    """Where the correlation first becomes negligible."""

    def excess(distance: Floats) -> Floats:
        points = np.multiply.outer(np.atleast_1d(distance), direction)
        return covariance(0 * points[:1], points)[0] / covariance.variance - _NEGLIGIBLE

    rates = [np.linalg.norm(term.metric @ direction) for term in covariance.terms]
    grid = np.r_[0, np.geomspace(1e-3 / max(rates), 1e6 / min(rates), 2000)]
    below = np.flatnonzero(excess(grid) < 0)
    if not len(below):
        return math.inf
    lower, upper = grid[below[0] - 1 : below[0] + 1]
    return float(brentq(lambda x: excess(x)[0], lower, upper, xtol=1e-9 * upper))
