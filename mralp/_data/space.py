"""The space that the points lie in, and the directions that a kernel can tell apart there."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.roles import position_of
from mralp._messages import Argument, InputError, Text
from mralp.kernels import Stationary


class Slot(NamedTuple):
    """A column of X."""

    label: str
    dimension: int  # of the points; -1 if they lack it
    has_classes: bool = False
    is_date: bool = False


class Space(NamedTuple):
    """On a sphere, the first three dimensions point east, north and up at the data's centre."""

    dimensions: int
    latitude: float | None = None  # of that centre; None off the sphere
    is_regional: bool = True  # whether one tangent plane serves all the data
    slots: tuple[Slot, ...] = ()  # if it stands for a table. Further inputs follow the dimensions
    has_names: bool = False

    @property
    def width(self) -> int:
        """Of the points."""
        return max([self.dimensions, *(slot.dimension + 1 for slot in self.slots)])

    def _slot(self, column: Any) -> Slot:
        names = tuple(slot.label for slot in self.slots) if self.has_names else None
        return self.slots[position_of(column, names, len(self.slots), "The kernel")]

    def label(self, column: Any) -> str:
        return self._slot(column).label

    def slot(self, column: Any) -> Slot:
        """Of a column that a term reads as numbers or as classes."""
        slot = self._slot(column)
        if self.on_sphere and slot.dimension in (0, 1):
            raise ValueError(
                f"With lonlat, {slot.label!r} is only a place on the globe. Give that term a copy "
                "of the column."
            )
        return slot

    def active(self, columns: Sequence[Any] | None) -> tuple[int, ...]:
        """The dimensions of some coordinates, or of all."""
        if columns is None:
            return tuple(range(self.dimensions))
        slots = [self._slot(column) for column in columns]
        if others := [slot.label for slot in slots if not 0 <= slot.dimension < self.dimensions]:
            raise InputError(
                f"active_dims has {others[0]!r}, which is no coordinate.",
                Text("Add it to ", Argument("coords"), "."),
            )
        active = tuple(slot.dimension for slot in slots)
        if len(set(active)) < len(active):
            raise ValueError(f"active_dims must name each column once; got {list(columns)}.")
        if not self.on_sphere or min(active) > 1:
            return active
        if active[:2] != (0, 1):
            raise ValueError(
                "With lonlat, active_dims must start with the longitude and the latitude, or have "
                f"neither; got {list(columns)}."
            )
        return (0, 1, 2, *active[2:])

    def along(self, dimensions: Sequence[int]) -> "Space":
        if self.on_sphere and 0 in dimensions:
            return Space(len(dimensions), self.latitude, self.is_regional)
        return Space(len(dimensions))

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

    def axes(self, kinds: Iterable[str | None]) -> tuple[int, ...]:
        """The length scale that each dimension has under anisotropy.

        On a sphere the first three share one, unless some kind asks for a direction on the map.
        """
        if not self.on_sphere:
            return tuple(range(self.dimensions))
        if self.coordinates > 2 and set(kinds) <= {None, "axes"}:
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
