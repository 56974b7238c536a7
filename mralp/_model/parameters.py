"""A kernel's parameters as a flat set of numbers, and the way from those to the solver and back."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.space import Space
from mralp._model.ellipsoids import ANGLES, turned
from mralp._solver import profiles
from mralp._solver.covariance import Covariance, Gradient, Term
from mralp.kernels import Kernel, Matern, Stationary, Sum


class Parameter(NamedTuple):
    kind: str  # the keyword that sets it
    part: int = 0
    axis: int = 0


Values = dict[Parameter, float]
NUGGET = Parameter("nugget")


def total_variance(values: Values) -> float:
    return sum(value for key, value in values.items() if key.kind == "variance")


def rescaled(values: Values, factor: float) -> Values:
    """The parameters that multiply the whole covariance matrix by a factor."""
    return {k: v * factor if k.kind in ("variance", "nugget") else v for k, v in values.items()}


def can_rescale(free: tuple[Parameter, ...], values: Values, noise: Floats | None) -> bool:
    held = (value for key, value in values.items() if key not in free)
    scaled = (value for key, value in rescaled(values, 2).items() if key not in free)
    return noise is None and list(held) == list(scaled)


@dataclass(frozen=True)
class Parameters:
    kernel: Kernel
    space: Space
    shaped: tuple[int, ...]  # the parts whose nu is a parameter
    of_family: tuple[Parameter, ...] = ()

    @staticmethod
    def of(kernel: Any, space: Space, shaped: tuple[int, ...] = ()) -> "Parameters":
        if not isinstance(kernel, Kernel):
            raise ValueError(f"kernel must be an mralp kernel, such as Matern(); got {kernel!r}.")
        for part in kernel._parts:
            space.check(part)
        shaped = tuple(
            number
            for number, part in enumerate(kernel._parts)
            if isinstance(part, Matern) and (part.nu is None or number in shaped)
        )
        return Parameters(kernel, space, shaped)

    @property
    def parts(self) -> tuple[Stationary, ...]:
        return self.kernel._parts

    @cached_property
    def axes(self) -> tuple[int, ...]:
        return self.space.axes(self.kernel)

    @property
    def on_sphere(self) -> bool:
        return self.space.on_sphere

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
            if number in self.shaped:
                keys.append(Parameter("nu", number))
        return (*keys, NUGGET)

    @property
    def all_keys(self) -> tuple[Parameter, ...]:
        """Those of the covariance, and then the family's."""
        return self.keys + self.of_family

    def name(self, key: Parameter) -> str:
        """As in `fixed` and in a gradient, where all of a part's length scales share one."""
        is_numbered = len(self.parts) > 1 and key not in (NUGGET, *self.of_family)
        return f"{key.kind}_{key.part + 1}" if is_numbered else key.kind

    def _is_vector(self, key: Parameter) -> bool:
        return key.kind == "length_scale" and bool(self.parts[key.part].anisotropy)

    def label(self, key: Parameter) -> str:
        return f"{self.name(key)}[{key.axis}]" if self._is_vector(key) else self.name(key)

    def by_name(self, values: Values) -> dict[str, Any]:
        return {
            self.name(key): np.array([values[each] for each in self.lengths(key.part)])
            if self._is_vector(key)
            else values[key]
            for key in self.all_keys
        }

    def given(self, nugget: Any) -> Values:
        values = {} if nugget is None else {NUGGET: checks.number("nugget", nugget, zero=True)}
        for key in self.keys[:-1]:
            value = getattr(self.parts[key.part], key.kind)
            if isinstance(value, tuple):
                value = self._one_for_each_axis(value)[key.axis]
            if value is not None:
                values[key] = value
        return values

    def free(self, given: Values, fixed: Any) -> tuple[Parameter, ...]:
        """All but those that `fixed` names, such as "nugget", "length_scale_2" or "nu"."""
        names = {key: {self.name(key), self.label(key), key.kind} for key in self.all_keys}
        known = [*dict.fromkeys(map(self.name, names)), *sorted(set().union(*names.values()))]
        if any(isinstance(part, Matern) for part in self.parts):
            known.append("nu")
        fixed = [fixed] if isinstance(fixed, str) else list(() if fixed is None else fixed)
        for name in fixed:
            checks.choice("Each name in fixed", name, list(dict.fromkeys(known)))
        held = [key for key in names if names[key].intersection(fixed)]
        if missing := [self.name(key) for key in held if key not in given]:
            raise ValueError(f"{missing[0]} is fixed but has no value. Give one, or leave it free.")
        return tuple(key for key in names if key not in held)

    def changed(self, values: Values, kernel: Any, nugget: Any) -> tuple["Parameters", Values]:
        """Another kernel or nugget, which takes from these values what it leaves out."""
        if kernel is None:
            return self, values | {k: v for k, v in self.given(nugget).items() if k == NUGGET}
        other = replace(Parameters.of(kernel, self.space, self.shaped), of_family=self.of_family)
        mine = {self.label(key): value for key, value in values.items()}
        kept = {key: mine[other.label(key)] for key in other.all_keys if other.label(key) in mine}
        values = kept | other.given(nugget)
        if missing := [other.name(key) for key in other.keys if key not in values]:
            raise ValueError(f"The fitted kernel has no {missing[0]} to take. Give it a value.")
        return other, values

    def _one_for_each_axis(self, lengths: tuple[float, ...]) -> tuple[float, ...]:
        count = max(self.axes) + 1
        is_shared = count < self.space.coordinates
        if is_shared and len(lengths) == count + 1 and lengths[0] == lengths[1]:
            return lengths[1:]
        if len(lengths) != count:
            shared = ', with longitude and latitude as one unless anisotropy="zonal"'
            raise ValueError(
                f"length_scale has {len(lengths)} values, and needs {count}: one for each "
                f"coordinate{shared if is_shared else ''}."
            )
        return lengths

    def kernel_at(self, values: Values) -> Kernel:
        named = self.by_name(values)
        parts = list(self.parts)
        for number, part in enumerate(parts):
            own = (key for key in self.keys[:-1] if key.part == number)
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

    def gradient(self, values: Values, found: Gradient) -> Values:
        """Derivatives by the parameters themselves."""
        slopes = {NUGGET: found.by_nugget}
        for number, term in enumerate(found.terms):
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
