"""A variance and a nugget that change from place to place."""

from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.smoothing import Penalty
from mralp._fit.splines import Lattice

_LIMIT = 12.0  # of a factor's logarithm
_ROWS_AT_ONCE = 200_000


def factors_of(logs: Floats) -> Floats:
    return np.exp(np.clip(logs, -_LIMIT, _LIMIT))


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
