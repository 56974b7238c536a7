"""The variance of the errors that all rows share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from mralp import _checks as checks
from mralp._data.sample import Sample
from mralp._model.component import Component, Derivatives, Stored
from mralp._model.parameters import NUGGET, Parameter, Values, total_variance
from mralp._model.scales import Bounds, LogScale, Scale, Vicinity

_SMALLEST = 1e-10  # of an estimate, over the field's variance


class _NuggetScale(LogScale):
    """log(nugget + resolution): a plain logarithm would creep towards zero for many steps.

    Its floor is a share of the variance, so what that floor has risen since the start of the round
    is left out of the coordinate.
    """

    def __init__(self, vicinity: Vicinity) -> None:
        self._vicinity = vicinity
        self._variance = total_variance(vicinity.values)
        upper = 1e12 * (self._variance + vicinity.values[NUGGET])
        remedy = "The data look like pure noise; check the coordinates."
        super().__init__(NUGGET, Bounds(_SMALLEST * self._variance, upper, None, remedy))

    def _rise_of_floor(self, values: Values) -> float:
        return _SMALLEST * (total_variance(values) - self._variance)

    def _forward(self, value: float) -> float:
        return math.log(value + self._vicinity.resolution)

    def coordinates(self, values: Values) -> Sequence[float]:
        return [self._forward(max(values[NUGGET] - self._rise_of_floor(values), 0))]

    def values(self, coordinates: Sequence[float], others: Values) -> Sequence[float]:
        nugget = max(math.exp(coordinates[0]) - self._vicinity.resolution, self.bounds.lower)
        return [nugget + self._rise_of_floor(others)]

    def jacobian(self, values: Values) -> Sequence[Sequence[float]]:
        return [[values[NUGGET] - self._rise_of_floor(values) + self._vicinity.resolution]]

    def ties(self) -> Values:
        return {
            key: _SMALLEST * key.size for key in self._vicinity.values if key.kind == "variance"
        }


@dataclass(frozen=True)
class Nugget(Component):
    start: float | None = None

    guesses: ClassVar = (1e-3, 0.2, 3.0)  # over the field's variance

    @staticmethod
    def of(start: Any) -> "Nugget":
        return Nugget(None if start is None else checks.number("nugget", start, zero=True))

    @property
    def keys(self) -> tuple[Parameter, ...]:
        return (NUGGET,)

    def given(self) -> Values:
        return {} if self.start is None else {NUGGET: self.start}

    def scales(self, moving: tuple[Parameter, ...], vicinity: Vicinity) -> list[Scale]:
        return [_NuggetScale(vicinity)] if NUGGET in moving else []

    def gradient(self, values: Values, derivatives: Derivatives) -> Values:
        """With sites, the nugget is part of each row's own likelihood."""
        if NUGGET.kind in derivatives.scores:
            return {NUGGET: float(derivatives.scores[NUGGET.kind].sum())}
        return {NUGGET: float(derivatives.covariance.by_nugget)}

    def pack(self, values: Values, observed: Sample) -> Stored:
        return Stored({"nugget": float(values[NUGGET])}, {})

    @staticmethod
    def unpack(stored: Stored) -> "Nugget":
        return Nugget(checks.number("nugget", stored.header["nugget"], zero=True))
