"""Correlations with compact support, which make the leaves sparse. Valid up to three dimensions."""

from dataclasses import dataclass

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats


@dataclass(frozen=True)
class Taper:
    range: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "range", checks.number("The taper's range", self.range))

    def __call__(self, distance: Floats) -> Floats:
        """Evaluate the taper.

        Parameters
        ----------
        distance : array-like
            Zero or more.

        Returns
        -------
        ndarray
            The taper's value at each distance.
        """
        return self._shape(np.minimum(np.divide(distance, self.range), 1))

    def _shape(self, h: Floats) -> Floats:
        raise NotImplementedError


class SphericalTaper(Taper):
    """(1 - h)² (1 + h / 2) for h = distance / range below 1, and zero beyond.

    Parameters
    ----------
    range : float
        The distance from which the taper is zero, in the units of the coordinates.
    """

    def _shape(self, h: Floats) -> Floats:
        return (1 - h) ** 2 * (1 + h / 2)


class WendlandTaper(Taper):
    """(1 - h)⁶ (1 + 6 h + 35 h² / 3) for h = distance / range below 1, and zero beyond.

    Parameters
    ----------
    range : float
        The distance from which the taper is zero, in the units of the coordinates.
    """

    def _shape(self, h: Floats) -> Floats:
        return (1 - h) ** 6 * (1 + 6 * h + 35 / 3 * h**2)
