"""Which columns of X are coordinates and which are covariates."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._core.terms import MOST_DIMENSIONS
from mralp._data.globe import Globe


def column_names(table: Any) -> tuple[str, ...] | None:
    names = tuple(getattr(table, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


class Rows(NamedTuple):
    points: Floats  # where distance is Euclidean
    variables: Floats  # of the trend: the coordinates, then the covariates


@dataclass(frozen=True)
class Layout:
    width: int
    names: tuple[str, ...] | None  # of a data frame's columns
    coordinates: tuple[int, ...]
    globe: Globe | None = None

    @staticmethod
    def of(table: Any, array: Floats, coords: Any, lonlat: Any) -> "Layout":
        names, (rows, width) = column_names(table), array.shape
        if rows == 0:
            raise ValueError("X has no rows. Pass some points.")
        chosen = range(width) if coords is None else np.atleast_1d(np.array(coords, object))
        coordinates = tuple(_position(column, names, width) for column in chosen)
        if not coordinates or len(set(coordinates)) < len(coordinates):
            raise ValueError(f"coords must name one or more columns, each once; got {coords!r}.")
        lonlat = checks.flag("lonlat", lonlat)
        if len(coordinates) + lonlat > MOST_DIMENSIONS:
            transposed = " If its rows are the coordinates, pass X.T." if rows < width else ""
            raise ValueError(
                f"X has shape {array.shape}, which makes {len(coordinates)} coordinates; the limit "
                f"is {MOST_DIMENSIONS - lonlat}. Name them with coords=, and the other columns "
                f"become covariates.{transposed}"
            )
        if lonlat and len(coordinates) < 2:
            raise ValueError("lonlat=True needs two coordinates: longitude, then latitude.")
        globe = Globe.around(*array.T[list(coordinates[:2])]) if lonlat else None
        return Layout(width, names, coordinates, globe)

    @property
    def axes(self) -> tuple[int, ...]:
        """The length scale that each dimension of the points has under anisotropy."""
        count = len(self.coordinates)
        return tuple(range(count)) if self.globe is None else (0, 0, *range(count - 1))

    @property
    def covariates(self) -> tuple[int, ...]:
        return tuple(i for i in range(self.width) if i not in self.coordinates)

    @property
    def labels(self) -> tuple[str, ...]:
        return self.names or tuple(f"x{i}" for i in range(self.width))

    @property
    def variable_names(self) -> list[str]:
        names = [self.labels[i] for i in self.coordinates + self.covariates]
        return names if self.globe is None else self.globe.trend_names(*names[:2]) + names[2:]

    def coordinates_of(self, points: Floats) -> Floats:
        """Points in the user's coordinates."""
        if self.globe is None:
            return points
        return np.hstack([self.globe.degrees(points[:, :3]), points[:, 3:]])

    @property
    def of_coordinates(self) -> "Layout":
        """For a table of the coordinates alone."""
        count = len(self.coordinates)
        return Layout(count, None, tuple(range(count)), self.globe)

    def places(self, table: Any, name: str) -> Floats:
        """The points of rows like those of X, or of their coordinates alone."""
        names, wanted = column_names(table), [self.labels[i] for i in self.coordinates]
        if self.names and names and set(wanted) <= set(names):
            table = np.column_stack([table[column] for column in wanted])
        elif (array := checks.table(name, table)).shape[1] != len(wanted) or (self.names and names):
            self.read(table, name)  # refuses other columns
            table = array[:, self.coordinates]
        if not len(points := self.of_coordinates.read(np.asarray(table), name).points):
            raise ValueError(f"{name} has no rows. Pass some places, or leave it out.")
        return points

    def read(self, table: Any, name: str = "X") -> Rows:
        """Copies of the rows."""
        names = column_names(table)
        if None not in (names, self.names) and names != self.names:
            raise ValueError(
                f"{name} has the columns {list(names or ())}, but the model was fitted on "
                f"{list(self.names or ())}. Pass the same columns in the same order."
            )
        array = checks.table(name, table)
        if array.shape[1] != self.width:
            transposed = f"; if it is transposed, pass {name}.T" if len(array) == self.width else ""
            raise ValueError(
                f"{name} has {array.shape[1]} features, but GaussianProcess is expecting "
                f"{self.width} features as input. Pass the columns that it was fitted on, with "
                f"one row for each point{transposed}."
            )
        variables = array.take(self.coordinates + self.covariates, axis=1)
        points = np.ascontiguousarray(variables[:, : len(self.coordinates)])
        if self.globe is None:
            return Rows(points, variables)
        lon, lat = points.T[:2]
        return Rows(
            np.hstack([self.globe.points(lon, lat), points[:, 2:]]),
            np.hstack([self.globe.trend_variables(lon, lat), variables[:, 2:]]),
        )


def _position(column: Any, names: tuple[str, ...] | None, width: int) -> int:
    whole = isinstance(column, Integral) and not isinstance(column, bool)
    if whole and -width <= int(column) < width:
        return int(column) % width
    if names is not None and column in names:
        return names.index(column)
    known = f"positions 0 to {width - 1}" + (f", named {list(names)}" if names else "")
    raise ValueError(f"coords has {column!r}, but the columns of X are {known}.")
