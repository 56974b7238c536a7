"""A kernel's parameters as a flat set of numbers, and the way from those to the solver and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, starts_of
from mralp._data.roles import Roles
from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._messages import Argument, InputError, Text
from mralp._model.component import Component, Derivatives, Stored
from mralp._model.field.anisotropy import AngleScale, EllipseScale, EllipsoidScale
from mralp._model.field.bindings import Binding, bind
from mralp._model.field.bounds import scale_of
from mralp._model.field.describing import NEGLIGIBLE, effective_range, title_of
from mralp._model.field.ellipsoids import ANGLES, turned
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import LogScale, Scale, Vicinity
from mralp._plan.resolution import bulk_extent
from mralp._solver import profiles
from mralp._solver.covariance import Covariance, SplineTerm, Term, TermGradient
from mralp.kernels import Kernel, Matern, Product, Stationary, Sum

TURNED_AXES = {"rotated": 2, "dipping": 3}
_STRAY = 1000  # the most that stray points may stretch the extent of the others by
_IDLE = 1e-4  # of the resolution: a term with less variance is as good as zero


@dataclass(frozen=True)
class Field(Component):
    """All the terms beside the trend. Their parts count from left to right."""

    kernel: Kernel
    space: Space
    estimated_nu: tuple[int, ...]  # the parts whose nu is a parameter
    bindings: tuple[Binding, ...]

    @staticmethod
    def of(
        kernel: Any,
        space: Space,
        estimated_nu: tuple[int, ...] = (),
        points: Floats | None = None,
        on_log_scale: bool = False,
    ) -> "Field":
        _require_kernel(kernel)
        bindings = tuple(bind(part, space, points, on_log_scale) for part in kernel._parts)
        return Field(kernel, space, _estimated_nu(kernel, estimated_nu), bindings)

    def like(self, kernel: Any) -> "Field":
        """Another kernel, which the same plan can take."""
        _require_kernel(kernel)
        if _structure(kernel) == _structure(self.kernel):
            for part, binding in zip(kernel._parts, self.bindings, strict=True):
                if isinstance(part, Stationary):
                    self.space.along(binding.active).check(part)
            nu = _estimated_nu(kernel, self.estimated_nu)
            return replace(self, kernel=kernel, estimated_nu=nu)
        if self.is_plain and Roles.of(kernel) == Roles():
            return Field.of(kernel, self.space, self.estimated_nu)
        raise ValueError(
            f"kernel must have the terms of the fitted one, on the same columns: {self.kernel!r}. "
            "For other terms, fit again."
        )

    @cached_property
    def parts(self) -> tuple[Any, ...]:
        return self.kernel._parts

    @cached_property
    def terms(self) -> tuple[range, ...]:
        """The numbers of each one's parts."""
        starts = starts_of([len(term._parts) for term in self.kernel._terms]).tolist()
        return tuple(range(first, last) for first, last in pairwise(starts))

    @cached_property
    def addends(self) -> list[int]:
        """The number of the term that each addend of the covariance is."""
        numbers = range(len(self.terms))
        return sorted(numbers, key=lambda i: self.bindings[self.terms[i][0]].spline is not None)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is a sum of single kernels, each of all the coordinates."""
        whole = Binding(tuple(range(self.space.width)))
        return len(self.terms) == len(self.parts) and all(each == whole for each in self.bindings)

    def anisotropy(self, number: int) -> str | None:
        return getattr(self.parts[number], "anisotropy", None)

    def _space_of(self, number: int) -> Space:
        return self.space.along(self.bindings[number].active)

    @cached_property
    def axes(self) -> list[tuple[int, ...]]:
        """For each part, the length scale that each of its dimensions has under anisotropy."""
        spaces = [self._space_of(number) for number in range(len(self.parts))]
        kinds = [self.anisotropy(i) for i, space in enumerate(spaces) if space.on_sphere]
        return [space.axes(kinds) for space in spaces]

    def variance(self, term: int) -> Parameter:
        numbers = self.terms[term]
        size = math.prod(self.bindings[number].size for number in numbers)
        return Parameter("variance", numbers[0], size=size)

    def lengths(self, number: int) -> list[Parameter]:
        if not isinstance(self.parts[number], Stationary):
            return []
        count = max(self.axes[number]) + 1 if self.anisotropy(number) else 1
        return [Parameter("length_scale", number, axis) for axis in range(count)]

    def angles(self, number: int) -> list[Parameter]:
        count = {"rotated": 1, "dipping": 3}.get(self.anisotropy(number) or "", 0)
        return [Parameter(kind, number) for kind in ANGLES[:count]]

    @cached_property
    def keys(self) -> tuple[Parameter, ...]:
        keys = []
        for term, numbers in enumerate(self.terms):
            keys.append(self.variance(term))
            for number in numbers:
                keys += [*self.lengths(number), *self.angles(number)]
                if number in self.estimated_nu:
                    keys.append(Parameter("nu", number))
        return tuple(keys)

    def alone(self, terms: Sequence[int]) -> tuple["Field", list[int], dict[Parameter, Parameter]]:
        """Some fields on their own dimensions, without `by`; those; and its own key for each."""
        numbers = [number for term in terms for number in self.terms[term]]
        dimensions = sorted({i for number in numbers for i in self.bindings[number].active})
        kernel = Sum(tuple(self.kernel._terms[term] for term in terms))
        bindings = [Binding(tuple(map(dimensions.index, self.bindings[i].active))) for i in numbers]
        nu = tuple(new for new, old in enumerate(numbers) if old in self.estimated_nu)
        field = Field(kernel, self.space.along(dimensions), nu, tuple(bindings))
        keys = (key for key in self.keys if key.part in numbers)
        renamed = {key: Parameter(key.kind, numbers.index(key.part), key.axis) for key in keys}
        return field, dimensions, renamed

    def name(self, key: Parameter) -> str:
        return f"{key.kind}_{key.part + 1}" if len(self.parts) > 1 else key.kind

    def _is_vector(self, key: Parameter) -> bool:
        return key.kind == "length_scale" and bool(self.anisotropy(key.part))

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
                value = self._one_for_each_axis(value, key.part)[key.axis]
            if value is not None:
                values[key] = value
        return values

    def _one_for_each_axis(self, lengths: tuple[float, ...], number: int) -> tuple[float, ...]:
        count = max(self.axes[number]) + 1
        is_shared = count < self._space_of(number).coordinates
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
        terms = [
            parts[numbers[0]] if len(numbers) == 1 else Product(tuple(parts[i] for i in numbers))
            for numbers in self.terms
        ]
        kernel: Kernel = Sum(tuple(terms)) if isinstance(self.kernel, Sum) else terms[0]
        return kernel

    def rotation(self, values: Values, number: int) -> Floats:
        """Its rows are the axes of a part's length scales."""
        if self.anisotropy(number) in ("axes", "zonal") and self.axes[number][:3] == (0, 1, 0):
            return self._space_of(number).tilt()
        rotation = np.eye(len(self.axes[number]))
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
        splines = []
        for term, numbers in enumerate(self.terms):
            key = self.variance(term)
            binding = self.bindings[numbers[0]]
            if binding.spline is not None:
                splines.append(SplineTerm(binding.spline, binding.active[0], values[key]))
            else:
                terms += [self._factor(values, number, key) for number in numbers]
        return Covariance(tuple(terms), tuple(splines))

    def _factor(self, values: Values, number: int, variance: Parameter) -> Term:
        """A random effect is a field that never decays, within each class."""
        part = self.parts[number]
        binding = self.bindings[number]
        metric = np.zeros((self.space.width,) * 2)
        profile = profiles.GAUSSIAN
        if isinstance(part, Stationary):
            lengths = np.array([values[key] for key in self.lengths(number)])
            lengths = lengths[list(self.axes[number]), None] if part.anisotropy else lengths
            nu = values.get(Parameter("nu", number))
            profile = part._profile() if nu is None else profiles.matern(nu, shaped=True)
            metric[np.ix_(binding.active, binding.active)] = self.rotation(values, number) / lengths
        return Term(
            profile,
            values[variance],
            metric,
            directional=bool(self.anisotropy(number)),
            multiplies=number != variance.part,
            by=binding.by,
            classes=binding.classes,
            size=variance.size,
        )

    def gradient(self, values: Values, derivatives: Derivatives) -> Values:
        slopes: Values = {}
        in_turn = iter(derivatives.covariance.terms)
        for term in self.addends:
            gradients = {number: next(in_turn) for number in self.terms[term]}
            slopes[self.variance(term)] = gradients[self.terms[term][0]].by_variance
            for number, gradient in gradients.items():
                if isinstance(self.parts[number], Stationary):
                    slopes |= self._shape_slopes(values, number, gradient)
        return {key: float(slopes[key]) for key in self.keys}

    def _shape_slopes(self, values: Values, number: int, gradient: TermGradient) -> Values:
        keys = self.lengths(number)
        slopes = {Parameter("nu", number): gradient.by_shape}
        if not self.anisotropy(number):
            return slopes | {keys[0]: gradient.by_log_length / values[keys[0]]}
        active = self.bindings[number].active
        moments = gradient.moments[np.ix_(active, active)]
        by_log = (-2 * np.bincount(self.axes[number], moments.diagonal())).tolist()
        slopes |= {key: slope / values[key] for key, slope in zip(keys, by_log, strict=True)}
        if len(angles := self.angles(number)) == 3:
            lengths = np.array([values[key] for key in keys[:3]])
            weights = moments[:3, :3] * lengths / lengths[:, None]
            spins = turned(np.radians([values[key] for key in angles]))[1]
            for key, spin in zip(angles, spins, strict=True):
                slopes[key] = math.radians(2 * (weights * spin).sum())
        elif angles:
            ratio = values[keys[1]] / values[keys[0]]
            slopes[angles[0]] = math.radians(2 * moments[0, 1] * (ratio - 1 / ratio))
        return slopes

    def extents(self, points: Floats) -> Values:
        """How far the data reach in the directions that each length scale covers."""
        sides = np.ptp(points, axis=0)
        bulk = bulk_extent(points)
        all_squares = np.where(bulk > 0, np.minimum(sides, _STRAY * bulk), sides) ** 2
        extents = {}
        for number, binding in enumerate(self.bindings):
            axes = np.array(self.axes[number])
            squares = all_squares[list(binding.active)]
            turned_axes = TURNED_AXES.get(self.anisotropy(number) or "", 0)
            for key in self.lengths(number):
                covered = axes == key.axis if self.anisotropy(number) else axes >= 0
                if key.axis < turned_axes:
                    covered = axes < turned_axes
                extents[key] = math.sqrt(squares[covered].sum() or squares.sum() or 1)
        return extents

    def scales(self, moving: tuple[Parameter, ...], vicinity: Vicinity) -> list[Scale]:
        """Lengths and the angles that turn them share a scale, if they all move."""
        single = {key: self._scale(key, vicinity) for key in self.keys if key in moving}
        shapes: list[Scale] = []
        for number in range(len(self.parts)):
            turned_axes = TURNED_AXES.get(self.anisotropy(number) or "", 0)
            keys = self.lengths(number)[:turned_axes] + self.angles(number)
            if keys and all(key in single for key in keys):
                size, *_ = (single.pop(key) for key in keys)
                kind = EllipseScale if turned_axes == 2 else EllipsoidScale
                shapes.append(kind(size, keys[1:], self.name(keys[0])))
        return [*shapes, *single.values()]

    def _scale(self, key: Parameter, vicinity: Vicinity) -> LogScale:
        if key.kind in ANGLES:
            return AngleScale(key, wraps=self.parts[key.part].anisotropy == "rotated")
        is_needed = self.is_plain or (len(self.terms) == 1 and bool(self.lengths(0)))
        return scale_of(key, vicinity, may_vanish=not is_needed)

    def idle(self, values: Values, resolution: float) -> set[Parameter]:
        """The keys of the terms that are as good as zero."""
        keys: set[Parameter] = set()
        for term, numbers in enumerate(() if self.is_plain else self.terms):
            key = self.variance(term)
            if values[key] * key.size < _IDLE * resolution:
                keys |= {key for key in self.keys if key.part in numbers}
        return keys

    def summary(self, values: Values, observed: Sample) -> dict[str, str]:
        if not self.is_plain:
            return {
                f"Term {term + 1}": f"{self.titles[term]}: {self._in_words(term)}"
                for term in range(len(self.terms))
            }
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
            "Effective range": f"{' by '.join(ranges)} (correlation {NEGLIGIBLE})",
        }

    @cached_property
    def titles(self) -> list[str]:
        """Of the terms. Any that would be the same get their numbers."""
        titles = [
            " * ".join(title_of(self.parts[number], self.space) for number in numbers)
            for numbers in self.terms
        ]
        return [x if titles.count(x) == 1 else f"{x} {i + 1}" for i, x in enumerate(titles)]

    def _in_words(self, term: int) -> str:
        names = (self.name(key) for key in self.keys if key.part in self.terms[term])
        return ", ".join(dict.fromkeys(names))

    def _effective_ranges(self, values: Values) -> list[float]:
        """Along each axis of the anisotropy."""
        covariance = self.covariance(values)
        number = int(np.argmax([term.directional * term.variance for term in covariance.terms]))
        rows = [self.axes[number].index(key.axis) for key in self.lengths(number)]
        return [effective_range(covariance, axis) for axis in self.rotation(values, number)[rows]]

    def pack(self, values: Values, observed: Sample) -> Stored:
        return Stored({"kernel": self.kernel_at(values), "estimated_nu": self.estimated_nu}, {})

    @staticmethod
    def unpack(stored: Stored, space: Space, points: Floats, on_log_scale: bool) -> "Field":
        header = stored.header
        return Field.of(
            header["kernel"], space, tuple(header["estimated_nu"]), points, on_log_scale
        )


def _require_kernel(kernel: Any) -> None:
    if not isinstance(kernel, Kernel):
        raise ValueError(f"kernel must be an mralp kernel, such as Matern(); got {kernel!r}.")


def _estimated_nu(kernel: Kernel, before: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(
        number
        for number, part in enumerate(kernel._parts)
        if isinstance(part, Matern) and (part.nu is None or number in before)
    )


def _structure(kernel: Kernel) -> list[Any]:
    """The columns that each part of each term reads, and how."""
    settings = "active_dims", "by", "column", "size", "period"
    terms = kernel._terms
    return [[[getattr(part, x, None) for x in settings] for part in term._parts] for term in terms]
