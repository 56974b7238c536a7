"""Quadratic B-splines on a regular lattice over the first two coordinates, or over the globe."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse

from mralp._core.arrays import Flags, Floats
from mralp._data.geometry import chart

_MARGIN = 2  # nodes on each side of the data
_POLAR_TIE = 1e3  # how much more the nodes around a pole are tied together than the others


@dataclass(frozen=True)
class Lattice:
    origin: tuple[float, ...]  # the first node
    step: tuple[float, ...]
    shape: tuple[int, ...]
    on_sphere: bool

    @staticmethod
    def over(lower: Floats, upper: Floats, step: Floats, on_sphere: bool) -> "Lattice":
        if on_sphere:  # whole steps reach the poles, which lie midway between two rows of nodes
            step = np.full(2, math.pi / 2 / math.ceil(math.pi / 2 / step[1]))
            lower = (np.floor(lower / step) + 0.5) * step
            upper = (np.floor(upper / step) + 0.5) * step
        shape = np.ceil((upper - lower) / step - 1e-9).astype(int) + 2 * _MARGIN + 1
        if on_sphere:
            shape[0] = min(shape[0], round(2 * math.pi / step[0]))
        origin = (lower + upper - (shape - 1) * step) / 2
        return Lattice(
            tuple(origin.tolist()), tuple(step.tolist()), tuple(shape.tolist()), on_sphere
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def wraps(self) -> bool:
        """Whether the first axis goes all the way round the globe."""
        return self.on_sphere and math.isclose(self.shape[0] * self.step[0], 2 * math.pi)

    def _places(self, points: Floats) -> tuple[Floats, Floats]:
        """In steps from the origin; and the nearest place where the splines sum to one."""
        places = (chart(points, self.on_sphere) - self.origin) / self.step
        inside = np.clip(places, 0.5, np.array(self.shape) - 1.5)
        if self.wraps:
            inside[:, 0] = places[:, 0]
        return places, inside

    def steps_outside(self, points: Floats) -> Floats:
        return np.asarray(np.linalg.norm(np.subtract(*self._places(points)), axis=1))

    def basis(self, points: Floats) -> sparse.csr_array:
        """Points x nodes. A point outside the lattice counts as the nearest one inside."""
        places = self._places(points)[1]
        nodes = np.zeros((len(points), 1), np.intp)
        weights = np.ones((len(points), 1))
        for axis, count in enumerate(self.shape):
            place = places[:, [axis]]
            offset = place - np.rint(place)
            near = np.rint(place).astype(np.intp) + np.array([-1, 0, 1])
            share = np.hstack([(0.5 - offset) ** 2 / 2, 0.75 - offset**2, (0.5 + offset) ** 2 / 2])
            width = 3 ** (axis + 1)
            nodes = (count * nodes[:, :, None] + near[:, None] % count).reshape(-1, width)
            weights = (weights[:, :, None] * share[:, None]).reshape(-1, width)
        starts = np.arange(len(points) + 1) * nodes.shape[1]
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(points), self.size))

    def around(self, nodes: Flags, reach: int) -> Flags:
        """The nodes within so many steps of these."""
        modes = ["wrap" if self.wraps else "constant", "constant"][: len(self.shape)]
        grown = ndimage.maximum_filter(nodes.reshape(self.shape), 2 * reach + 1, mode=modes)
        return np.asarray(grown.ravel())

    @property
    def _latitudes(self) -> Floats:
        return self.origin[1] + self.step[1] * np.arange(self.shape[1])

    @property
    def _is_polar(self) -> Flags:
        """For each row of nodes, whether its splines reach a pole."""
        return abs(self._latitudes) > math.pi / 2 - self.step[1]

    def closed_at_poles(self, coefficients: Floats) -> Floats:
        """With one value at each pole, from whichever side it is reached."""
        if not self.on_sphere:
            return coefficients
        grid = coefficients.reshape(*self.shape, -1)
        return np.where(self._is_polar[:, None], grid.mean(axis=0), grid).reshape(self.size, -1)

    def ties(self) -> sparse.csr_array:
        """The weight on the squared difference of each pair of neighbouring nodes."""
        numbers = np.arange(self.size).reshape(self.shape)
        girth = np.ones(self.shape)
        if self.on_sphere:
            girth *= np.where(self._is_polar, 1 / _POLAR_TIE, np.cos(self._latitudes))
        ties = sparse.csr_array((self.size, self.size))
        for axis in range(len(self.shape)):
            following = np.roll(numbers, -1, axis)
            linked = (following > numbers) | (self.wraps and axis == 0)
            weights = np.maximum(girth, 0.1) if axis else 1 / girth
            pairs = numbers[linked], following[linked]
            ties = ties + sparse.csr_array((weights[linked], pairs), ties.shape)
        return ties + ties.T
