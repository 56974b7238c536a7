"""The places at which predictions are wanted, as arrays."""

from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers


class Targets(NamedTuple):
    points: Floats
    basis: Floats  # of the trend, over the scale
    scale: Floats | float = 1.0  # of the field, where that varies
    shares: Floats | float = 1.0  # of the nugget

    def take(self, rows: Integers | slice) -> "Targets":
        scale, shares = (a if isinstance(a, float) else a[rows] for a in (self.scale, self.shares))
        return Targets(self.points[rows], self.basis[rows], scale, shares)

    def columns(self) -> Floats:
        """Their data columns: the basis, and a zero for the values."""
        return np.c_[self.basis, np.zeros(len(self.points))]
