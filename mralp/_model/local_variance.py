"""A variance and a nugget that change from place to place."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._data.stored import floats, need
from mralp._model.component import Component, Stored
from mralp._model.parameters import Values
from mralp._model.splines import Lattice

_LIMIT = 12.0  # of a factor's logarithm
_ROWS_AT_ONCE = 200_000


def factors_of(logs: Floats) -> Floats:
    return np.exp(np.clip(logs, -_LIMIT, _LIMIT))


class Penalty(NamedTuple):
    """Steps on a grid of priors."""

    first: int = -3  # the spread of each surface, in half powers of two
    second: int = -3
    together: int = 1  # their correlation
    reach: int = 1  # 1 / κ, in powers of three

    def neighbours(self, in_scale_alone: bool = False) -> Iterator["Penalty"]:
        scale = np.array([[1, 1, 0, 0]])
        moves = scale if in_scale_alone else np.vstack([np.eye(4, dtype=int), scale])
        for move in itertools.chain(moves, -moves):
            if (moved := Penalty(*np.add(self, move).tolist())).is_on_grid:
                yield moved

    @property
    def is_on_grid(self) -> bool:
        return bool((np.clip(self, (-12, -12, 0, 0), (4, 4, 2, 3)) == self).all())

    @property
    def spreads(self) -> Floats:
        return 2 ** (np.array(self[:2]) / 2)

    @property
    def precision(self) -> Floats:
        """C⁻¹."""
        spreads = self.spreads
        correlation = (0, 0.7, 0.95)[self.together]
        return np.linalg.inv(
            np.array([[1, correlation], [correlation, 1]]) * np.outer(spreads, spreads)
        )

    @property
    def decay(self) -> float:
        """κ²."""
        return 9.0**-self.reach


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The logarithms of the factors on the field's variance and on the nugget."""

    lattice: Lattice
    coefficients: Floats  # nodes x 2
    reach: tuple[float, ...]  # for each, the steps in which it fades beyond the lattice
    penalty: Penalty
    degrees_of_freedom: float

    def factors(self, points: Floats) -> Floats:
        """Points x 2. Far from the data both are one."""
        logs = np.empty((len(points), 2))
        for first in range(0, len(points), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            outside = np.minimum(self.lattice.steps_outside(points[rows])[:, None] / self.reach, 9)
            logs[rows] = (
                self.lattice.basis(points[rows]) @ self.coefficients * np.exp(-(outside**2))
            )
        return factors_of(logs)


@dataclass(frozen=True, eq=False)
class LocalVariance(Component):
    """s(x) multiplies the field, and t²(x) the nugget."""

    is_sought: bool = False
    surfaces: Surfaces | None = None  # None also where they were sought, and came out flat

    def factors(self, points: Floats) -> tuple[Floats, Floats]:
        """s, and t²."""
        if self.surfaces is None:
            ones = np.broadcast_to(1.0, len(points))
            return ones, ones
        variance, nugget = self.surfaces.factors(points).T
        return np.sqrt(variance), nugget

    @property
    def degrees_of_freedom(self) -> float:
        return 0 if self.surfaces is None else self.surfaces.degrees_of_freedom

    def summary(self, values: Values, observed: Sample) -> dict[str, str]:
        if self.surfaces is None:
            flat = "no clear evidence that it varies, so it is the same everywhere"
            return {"Local variance": flat} if self.is_sought else {}
        points = observed.points[:: len(observed.points) // 100_000 + 1]
        field, errors = np.quantile(np.sqrt(self.surfaces.factors(points)), [0.05, 0.95], axis=0).T
        return {
            "Local variance": f"std of the field times {field[0]:.2g} to {field[1]:.2g}, of the "
            f"errors times {errors[0]:.2g} to {errors[1]:.2g} (90% of rows); "
            f"{self.degrees_of_freedom:,.0f} effective parameters"
        }

    def pack(self, values: Values, observed: Sample) -> Stored:
        surfaces = self.surfaces
        if surfaces is None:
            return Stored({"stationary": not self.is_sought, "surfaces": None}, {})
        entry = {
            "origin": surfaces.lattice.origin,
            "step": surfaces.lattice.step,
            "shape": surfaces.lattice.shape,
            "reach": surfaces.reach,
            "penalty": tuple(surfaces.penalty),
            "degrees_of_freedom": surfaces.degrees_of_freedom,
        }
        return Stored({"stationary": False, "surfaces": entry}, {"surfaces": surfaces.coefficients})

    @staticmethod
    def unpack(stored: Stored, space: Space) -> "LocalVariance":
        entry = stored.header["surfaces"]
        if entry is None:
            return LocalVariance(not stored.header["stationary"])
        shape = tuple(checks.count("a lattice's side", side, least=3) for side in entry["shape"])
        origin = tuple(checks.numbers("the lattice", entry["origin"]).tolist())
        step = tuple(checks.number("step", x) for x in entry["step"])
        need(len(shape) == len(origin) == len(step) == min(space.dimensions, 2), "the lattice")
        lattice = Lattice(origin, step, shape, space.on_sphere)
        reach = tuple(checks.number("reach", x) for x in entry["reach"])
        penalty = Penalty(*map(int, entry["penalty"]))
        need(len(reach) == 2 and penalty.is_on_grid, "the surfaces")
        freedom = float(checks.numbers("degrees_of_freedom", entry["degrees_of_freedom"]))
        coefficients = floats(stored.arrays, "surfaces", lattice.size, 2)
        return LocalVariance(True, Surfaces(lattice, coefficients, reach, penalty, freedom))
