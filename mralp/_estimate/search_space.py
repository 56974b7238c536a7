"""The coordinates in which the optimiser moves the parameters: their scales, side by side."""

import numpy as np

from mralp._core.arrays import Floats
from mralp._messages import Problem
from mralp._model.model import Model
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import RESOLVED, Vicinity


class SearchSpace:
    """Around some values. It has one coordinate for each moving parameter, in their order."""

    def __init__(
        self,
        model: Model,
        values: Values,
        moving: tuple[Parameter, ...],
        row_variance: float,
        extents: Values,
        gradient: Values | None = None,
    ) -> None:
        """`row_variance` is what a typical row has left, given its neighbours."""
        self.base = values
        self.moving = moving
        self.resolution = RESOLVED * row_variance
        self._model = model
        vicinity = Vicinity(
            values, self.resolution, extents, model.family.variance_limits, gradient
        )
        self._scales = [
            (scale, [moving.index(key) for key in scale.keys])
            for component in model.components
            for scale in component.scales(moving, vicinity)
        ]
        self.bounds = np.empty((2, len(moving)))  # the lower and the upper corner
        for scale, places in self._scales:
            self.bounds.T[places] = scale.limits()
        self.start: Floats = np.clip(self.position(values), *self.bounds)

    def position(self, values: Values) -> Floats:
        position = np.empty(len(self.moving))
        for scale, places in self._scales:
            position[places] = scale.coordinates(values)
        return position

    def values(self, position: Floats) -> Values:
        values = dict(self.base)
        coordinates = position.tolist()
        for scale, places in self._scales:
            own = scale.values([coordinates[place] for place in places], values)
            values.update(zip(scale.keys, own, strict=True))
        return values

    def jacobian(self, values: Values) -> Floats:
        """The derivative of each moving parameter (a row) by each coordinate."""
        jacobian = np.zeros((len(self.moving),) * 2)
        for scale, places in self._scales:
            for row, slopes in zip(places, scale.jacobian(values), strict=True):
                for column, slope in zip(places, slopes, strict=True):
                    jacobian[row, column] = slope
            for key, slope in scale.ties().items():
                if key in self.moving:
                    jacobian[places[0]] += slope * jacobian[self.moving.index(key)]
        return jacobian

    @property
    def is_local(self) -> bool:
        """Whether its coordinates mean something else around other values."""
        return any(scale.is_local for scale, _ in self._scales)

    def bend(self) -> Floats:
        """The curvature at the start that is not in Fisher's information.

        A parameter that the likelihood cannot see gets a little, as if it had a vague prior.
        """
        bend = np.zeros((len(self.moving),) * 2)
        for scale, places in self._scales:
            bend[np.ix_(places, places)] = scale.bend(self.base)
        for key, size in self._model.unseen(self.base).items():
            if key in self.moving:
                slopes = self.jacobian(self.base)[self.moving.index(key)] / size
                bend += np.outer(slopes, slopes)
        return bend

    def idle(self, values: Values) -> list[list[int]]:
        """For each local scale, the places of the coordinates that its limits hold."""
        local = ((scale, places) for scale, places in self._scales if scale.is_local)
        return [[places[i] for i in scale.idle(values)] for scale, places in local]

    def slope(self, values: Values, gradient: Values) -> Floats:
        return np.array([gradient[key] for key in self.moving]) @ self.jacobian(values)

    def at_bounds(self, position: Floats) -> dict[Parameter, bool]:
        """The parameters whose coordinates are at a bound, and whether that is the upper one."""
        ends, places = np.nonzero(abs(position - self.bounds) < 1e-6)
        return {self.moving[place]: bool(end) for end, place in zip(ends, places, strict=True)}

    def problems(self, position: Floats) -> list[Problem]:
        """With the bounds that it is at."""
        at_bounds = self.at_bounds(position)
        values = self.values(position)
        problems = (
            scale.problem(place, at_bounds[key], values, self._model.label(key))
            for scale, _ in self._scales
            for place, key in enumerate(scale.keys)
            if key in at_bounds
        )
        return list(dict.fromkeys(problem for problem in problems if problem))
