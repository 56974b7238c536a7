"""The space that the points lie in, and the directions that a kernel can tell apart there."""

import math
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._messages import Argument, InputError, Text
from mralp.kernels import Kernel, Stationary


class Space(NamedTuple):
    """On a sphere, the first three dimensions point east, north and up at the data's centre."""

    dimensions: int
    latitude: float | None = None  # of that centre; None off the sphere
    is_regional: bool = True  # whether one tangent plane serves all the data

    @property
    def on_sphere(self) -> bool:
        return self.latitude is not None

    @property
    def coordinates(self) -> int:
        return self.dimensions - self.on_sphere

    def check(self, part: Stationary) -> None:
        part._check(self.dimensions)
        asked = Argument("anisotropy", part.anisotropy)
        lonlat = Argument("lonlat", True)
        if part.anisotropy == "zonal" and not self.on_sphere:
            raise InputError(Text(asked, " needs ", lonlat, "."), 'In a plane, use "axes".')
        if part.anisotropy == "dipping" and self.on_sphere:
            raise InputError(
                Text(asked, " needs projected coordinates, not ", lonlat, "."),
                "Project them first.",
            )
        if part.anisotropy == "rotated" and not self.is_regional:
            raise InputError(
                Text(
                    "With ",
                    lonlat,
                    ", ",
                    asked,
                    " needs a region within 90° of its central longitude and away from the poles, "
                    "as no one direction holds beyond that.",
                ),
                'Use "zonal" for east-west against north-south, or project the coordinates.',
            )
        if part.anisotropy == "rotated" and self.dimensions < 2:
            raise InputError(Text(asked, " needs two coordinates or more."), "Leave it out.")
        if part.anisotropy == "dipping" and self.dimensions < 3:
            raise InputError(Text(asked, " needs three coordinates or more."), 'Use "rotated".')

    def axes(self, kernel: Kernel) -> tuple[int, ...]:
        """The length scale that each dimension has under anisotropy.

        On a sphere the first three share one, unless a part asks for a direction on the map.
        """
        if not self.on_sphere:
            return tuple(range(self.dimensions))
        kinds = {part.anisotropy for part in kernel._parts}
        if self.coordinates > 2 and kinds <= {None, "axes"}:
            return (0, 0, *range(self.coordinates - 1))
        return (0, 1, 0, *range(2, self.coordinates))

    def tilt(self) -> Floats:
        """Turns the second axis from north to the pole."""
        angle = math.radians(self.latitude or 0)
        rotation = np.eye(self.dimensions)
        cos = math.cos(angle)
        sin = math.sin(angle)
        rotation[1:3, 1:3] = [[cos, sin], [-sin, cos]]
        return rotation
