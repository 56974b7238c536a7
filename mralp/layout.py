"""Which columns of X are coordinates and which are covariates."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from mralp import checks
from mralp.engine.arrays import Floats

_MOST_COORDINATES = 3


def column_names(table: Any) -> tuple[str, ...] | None:
    names = tuple(getattr(table, "columns", ()))
    return names if names and all(isinstance(name, str) for name in names) else None


@dataclass(frozen=True)
class Layout:
    width: int
    names: tuple[str, ...] | None  # of a data frame's columns
    coordinates: tuple[int, ...]

    @staticmethod
    def of(table: Any, shape: tuple[int, ...], coords: Any) -> "Layout":
        names, width = column_names(table), shape[1]
        chosen = range(width) if coords is None else np.atleast_1d(np.array(coords, object))
        coordinates = tuple(_position(column, names, width) for column in chosen)
        if not coordinates or len(set(coordinates)) < len(coordinates):
            raise ValueError(f"coords must name one or more columns, each once; got {coords!r}.")
        if len(coordinates) > _MOST_COORDINATES:
            transposed = " If its rows are the coordinates, pass X.T." if shape[0] < width else ""
            raise ValueError(
                f"X has shape {shape}, which makes {len(coordinates)} coordinates; the limit is "
                f"{_MOST_COORDINATES}. Name them with coords=, and the other columns become "
                f"covariates.{transposed}"
            )
        return Layout(width, names, coordinates)

    @property
    def dimensions(self) -> int:
        return len(self.coordinates)

    @property
    def _order(self) -> list[int]:
        return [*self.coordinates, *(i for i in range(self.width) if i not in self.coordinates)]

    @property
    def variable_names(self) -> list[str]:
        return [f"x{i}" if self.names is None else self.names[i] for i in self._order]

    def variables(self, table: Any, name: str = "X") -> Floats:
        """A copy of the rows, with the coordinates first and then the covariates."""
        names = column_names(table)
        if None not in (names, self.names) and names != self.names:
            raise ValueError(
                f"{name} has the columns {list(names or ())}, but the model was fitted on "
                f"{list(self.names or ())}. Pass the same columns in the same order."
            )
        array = checks.table(name, table)
        if array.shape[1] != self.width:
            transposed = f"; if it is transposed, pass {name}.T" * (len(array) == self.width)
            raise ValueError(
                f"{name} has {array.shape[1]} features, but GaussianProcess is expecting "
                f"{self.width} features as input. Pass the columns that it was fitted on, with "
                f"one row for each point{transposed}."
            )
        return array.take(self._order, axis=1)


def _position(column: Any, names: tuple[str, ...] | None, width: int) -> int:
    if (
        isinstance(column, Integral)
        and not isinstance(column, bool)
        and -width <= int(column) < width
    ):
        return int(column) % width
    if names is not None and column in names:
        return names.index(column)
    known = f"positions 0 to {width - 1}" + (f", named {list(names)}" if names else "")
    raise ValueError(f"coords has {column!r}, but the columns of X are {known}.")
