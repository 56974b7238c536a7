"""A variance and a nugget that change from place to place."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats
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

    def neighbours(self) -> Iterator["Penalty"]:
        moves = np.vstack([np.eye(4, dtype=int), [1, 1, 0, 0]])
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
