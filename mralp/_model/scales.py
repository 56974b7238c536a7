"""The scales on which the optimiser moves parameters, and their bounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from mralp._core.arrays import Floats
from mralp._messages import Problem
from mralp._model.parameters import Parameter, Values

RESOLVED = 0.3  # a search's resolution, over a row's variance
_CHECK = "Check that the model suits the data."


class Vicinity(NamedTuple):
    """Where a round of the search stands."""

    values: Values
    resolution: float  # an error variance far below this makes no difference to the fit
    extents: Values  # of the data, along each length scale
    variance_limits: tuple[float, float] | None  # of the field, if the family sets any
    gradient: Values | None = None  # of the log-likelihood, if it is known


class Bounds(NamedTuple):
    """Of an estimate, with the remedy if it ends at one. None makes that an answer like any."""

    lower: float
    upper: float
    at_lower: str | None = _CHECK
    at_upper: str | None = _CHECK


class Scale(ABC):
    """One coordinate for each of some parameters."""

    keys: tuple[Parameter, ...]
    is_local = False  # whether its coordinates mean something else in each round

    @abstractmethod
    def coordinates(self, values: Values) -> Sequence[float]: ...

    @abstractmethod
    def values(self, coordinates: Sequence[float], others: Values) -> Sequence[float]:
        """The way back. `others` has the new values of the scales that come before it."""

    @abstractmethod
    def jacobian(self, values: Values) -> Sequence[Sequence[float]]:
        """The derivative of each parameter (a row) by each coordinate."""

    @abstractmethod
    def limits(self) -> list[tuple[float, float]]:
        """Of each coordinate."""

    @abstractmethod
    def problem(self, place: int, is_upper: bool, values: Values, label: str) -> Problem | None:
        """With one of its coordinates at a limit. The label is that of the key in that place."""

    def ties(self) -> Values:
        """The derivative of its first parameter by any others that it follows."""
        return {}

    def bend(self, values: Values) -> Floats | float:
        """The curvature that its own shape adds to Fisher's information."""
        return 0.0

    def idle(self, values: Values) -> list[int]:
        """Of a local one: the places of the coordinates that an estimate at a limit holds."""
        return []


class LogScale(Scale):
    """Also the base of any other scale of one parameter."""

    def __init__(self, key: Parameter, bounds: Bounds) -> None:
        self.keys = (key,)
        self.key = key
        self.bounds = bounds

    def _forward(self, value: float) -> float:
        return math.log(value)

    def _backward(self, coordinate: float) -> float:
        return math.exp(coordinate)

    def _slope(self, value: float) -> float:
        """Of `_backward`."""
        return value

    def coordinates(self, values: Values) -> Sequence[float]:
        return [self._forward(values[self.key])]

    def values(self, coordinates: Sequence[float], others: Values) -> Sequence[float]:
        return [self._backward(coordinates[0])]

    def jacobian(self, values: Values) -> Sequence[Sequence[float]]:
        return [[self._slope(values[self.key])]]

    def limits(self) -> list[tuple[float, float]]:
        return [(self._forward(self.bounds.lower), self._forward(self.bounds.upper))]

    def problem(self, place: int, is_upper: bool, values: Values, label: str) -> Problem | None:
        remedy = self.bounds.at_upper if is_upper else self.bounds.at_lower
        if remedy is None:
            return None
        side = "upper" if is_upper else "lower"
        return Problem(f"{label} stopped at its {side} bound, {values[self.key]:.3g}.", remedy)


class OffsetScale(LogScale):
    """log(value + offset), for a parameter that may well be zero."""

    def __init__(self, key: Parameter, bounds: Bounds, offset: float) -> None:
        super().__init__(key, bounds)
        self._offset = offset

    def _forward(self, value: float) -> float:
        return math.log(value + self._offset)

    def _backward(self, coordinate: float) -> float:
        return max(math.exp(coordinate) - self._offset, self.bounds.lower)

    def _slope(self, value: float) -> float:
        return value + self._offset


class InverseScale(LogScale):
    """-log(1 / value + offset), for a parameter that loses its effect as it grows.

    On a plain logarithm it would creep towards its upper bound for many steps.
    """

    def __init__(self, key: Parameter, bounds: Bounds, offset: float) -> None:
        super().__init__(key, bounds)
        self._offset = offset

    def _forward(self, value: float) -> float:
        return -math.log(1 / value + self._offset)

    def _backward(self, coordinate: float) -> float:
        return 1 / max(math.exp(-coordinate) - self._offset, 1 / self.bounds.upper)

    def _slope(self, value: float) -> float:
        return value * (1 + value * self._offset)
