"""The surfaces along which regions are cut, with coordinates of their own."""

from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Flags, Floats, Integers
from mralp._plan.partition import Cells
from mralp._plan.resolution import bulk_extent
from mralp._solver.covariance import to_frame
from mralp._solver.plan import Tree

_MARGIN = 0.5  # how far a cut runs past the edge of all the data, in sizes of its region
_TURN = np.linspace(-np.pi, np.pi, 721)  # at which an ellipse's length is tabulated


class Sphere(NamedTuple):
    centre: Floats
    radius: float
    stretch: Floats | None = None  # of the same volume; it makes the sphere an ellipsoid


class RegionExtents(NamedTuple):
    """How many points each region that is cut has, and the corners of the box around them."""

    sizes: Integers
    lower: Floats
    upper: Floats
    data_box: Floats  # the same corners for all the data


class Faces:
    """Flat cuts. A position on a face is the coordinates other than the one that is cut."""

    def __init__(self, tree: Tree, boxes: Cells, contents: RegionExtents) -> None:
        self.regions = np.flatnonzero(~tree.is_leaf)
        boxes = boxes[self.regions]
        self.sizes, lower, upper, self._data_box = contents
        self.axis = tree.cut_axis[boxes.number]
        self.value = tree.cut_value[boxes.number]
        least, most = self._data_box
        self.spots = np.flatnonzero((lower == upper).all(axis=1))  # all rows are at one location
        self.spot_points = lower[self.spots]
        margin = _MARGIN * np.minimum((upper - lower).max(axis=1, initial=0)[:, None], most - least)
        self.lower = np.maximum(boxes.lower, least - margin)
        self.upper = np.minimum(boxes.upper, most + margin)
        others = np.arange(len(tree.points) - 1)
        self._others = others + (others >= self.axis[:, None])

    def span(self) -> tuple[Floats, Floats]:
        """The centre and the sides of each face."""
        lower, upper = (np.take_along_axis(x, self._others, 1) for x in (self.lower, self.upper))
        return (lower + upper) / 2, upper - lower

    def place(self, face: Integers, position: Floats, offset: Floats | float = 0.0) -> Floats:
        """Points in space, at a signed distance from positions on faces."""
        points = np.empty((len(face), position.shape[1] + 1))
        np.put_along_axis(points, self._others[face], position, 1)
        points[np.arange(len(face)), self.axis[face]] = self.value[face] + offset
        return points

    def distance(self, face: Integers, coordinate: Floats) -> Floats:
        """From a face to points that have this coordinate along its axis."""
        return abs(coordinate - self.value[face])

    def feet(self, face: Integers, points: Floats) -> Floats:
        feet = points.copy()
        feet[np.arange(len(face)), self.axis[face]] = self.value[face]
        return feet

    def among_data(self, points: Floats) -> Flags:
        """Whether points are inside the box around all the data."""
        return ((points >= self._data_box[0]) & (points <= self._data_box[1])).all(axis=1)

    def within(self, face: Integers, points: Floats, radius: Floats | float = 0.0) -> Flags:
        """Whether balls touch the box of a face's region."""
        outside = np.maximum(self.lower[face] - points, points - self.upper[face])
        return outside.max(axis=1) <= radius


class Circles(Faces):
    """Cuts through points whose first three coordinates lie on a sphere; a fourth may be time.

    A position is the length along the circle that is cut, and then the time. Where time is cut,
    it is a place on an equal-area map of the sphere.
    """

    def __init__(self, tree: Tree, boxes: Cells, contents: RegionExtents, sphere: Sphere) -> None:
        super().__init__(tree, boxes, contents)
        self._centre, self._radius = centre, radius = sphere[:2]
        self._in_time = self.axis == 3
        self._pole = np.where(self._in_time, 1, self.axis)
        self._latitude = self._angle(self.value - centre[self._pole]) * ~self._in_time
        self._girth = radius * np.cos(self._latitude)

    def _angle(self, height: Floats) -> Floats:
        return np.arcsin(np.clip(height / self._radius, -1, 1))

    def span(self) -> tuple[Floats, Floats]:
        centre, sides = (part[:, 1:].copy() for part in super().span())
        centre[:, 0] = 0
        sides[:, 0] = 2 * np.pi * self._girth
        centre[self._in_time, 1:] = 0
        sides[self._in_time, 1:] = 2 * self._radius
        return centre, sides

    def place(self, face: Integers, position: Floats, offset: Floats | float = 0.0) -> Floats:
        in_time = self._in_time[face]
        pole = self._pole[face]
        each = np.arange(len(face))
        longitude = position[:, 0] / self._girth[face]
        latitude = self._latitude[face] + offset / self._radius
        latitude = np.where(in_time, self._angle(position[:, -1]), latitude)
        unit = np.empty((len(face), 3))
        unit[each, np.where(pole == 0, 1, 0)] = np.cos(latitude) * np.cos(longitude)
        unit[each, np.where(pole == 2, 1, 2)] = np.cos(latitude) * np.sin(longitude)
        unit[each, pole] = np.sin(latitude)
        time = np.where(in_time[:, None], (self.value[face] + offset)[:, None], position[:, 1:])
        return np.hstack([self._centre + self._radius * unit, time])

    def distance(self, face: Integers, coordinate: Floats) -> Floats:
        latitude = self._angle(coordinate - self._centre[self._pole[face]])
        along = self._radius * abs(latitude - self._latitude[face])
        return np.where(self._in_time[face], super().distance(face, coordinate), along)


class Ellipses(Circles):
    """Cuts through a sphere that the frame has stretched. Those across one axis are all similar."""

    def __init__(self, tree: Tree, boxes: Cells, contents: RegionExtents, sphere: Sphere) -> None:
        super().__init__(tree, boxes, contents, sphere)
        assert sphere.stretch is not None
        self._stretch = sphere.stretch
        semiaxes = sphere.radius * sphere.stretch
        reach = np.linalg.norm(semiaxes, axis=1)
        poles = semiaxes / reach[:, None]
        across = np.array([np.linalg.svd(pole[None])[2][1:] for pole in poles])
        self._to_unit = np.linalg.inv(semiaxes)
        # For each axis: two half chords of the widest cut, and the way to the pole.
        self._bases = np.hstack([across, poles[:, None]]) @ semiaxes.T
        rims = np.c_[np.cos(_TURN), np.sin(_TURN)] @ self._bases[:, :2]
        steps = np.linalg.norm(np.diff(rims, axis=1, prepend=rims[:, :1]), axis=2)
        self._arcs = steps.cumsum(axis=1) - steps.sum(axis=1, keepdims=True) / 2
        self._height = np.clip((self.value - self._centre[self._pole]) / reach[self._pole], -1, 1)
        self._size = np.cos(np.arcsin(self._height))

    def span(self) -> tuple[Floats, Floats]:
        centre, sides = super().span()
        sides[:, 0] = np.where(
            self._in_time, sides[:, 0], 2 * self._size * self._arcs[self._pole, -1]
        )
        return centre, sides

    def place(self, face: Integers, position: Floats, offset: Floats | float = 0.0) -> Floats:
        points = super().place(face, position, offset)
        offset = np.broadcast_to(offset, len(face))
        moved = (points[:, :3] - self._centre) @ self._stretch.T
        for axis in range(3):
            rows = np.flatnonzero(self.axis[face] == axis)
            size = self._size[face[rows]]
            height = self._height[face[rows]]
            turn = np.interp(position[rows, 0] / size, self._arcs[axis], _TURN)
            on_cut = np.c_[size * np.cos(turn), size * np.sin(turn), height] @ self._bases[axis]
            moved[rows] = self._beside(on_cut, axis, offset[rows])
        points[:, :3] = self._centre + moved
        return points

    def _beside(self, points: Floats, axis: int, offset: Floats) -> Floats:
        """A step along the surface, straight away from the cut."""
        normal = _unit(points @ self._to_unit.T @ self._to_unit)
        points = points + offset[:, None] * _unit(np.eye(3)[axis] - normal[:, [axis]] * normal)
        return points / np.linalg.norm(points @ self._to_unit.T, axis=1, keepdims=True)

    def distance(self, face: Integers, coordinate: Floats) -> Floats:
        return Faces.distance(self, face, coordinate)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


def _sample(points: Floats) -> Floats:
    return np.unique(points[:: len(points) // 2000 + 1], axis=0)


def sphere_of(points: Floats) -> Sphere | None:
    """The centre and radius of the sphere that the first three coordinates lie on, if any."""
    if len(sample := _sample(points[:, :3])) < 20:
        return None
    middle = sample.mean(axis=0)
    size = np.ptp(sample, axis=0).max()
    sample = (sample - middle) / size
    design = np.c_[2 * sample, np.ones(len(sample))]
    solution, _, rank, _ = np.linalg.lstsq(design, (sample**2).sum(axis=1), rcond=1e-7)
    radii = np.linalg.norm(sample - solution[:3], axis=1)
    if rank < 4 or np.ptp(radii) > 1e-5:
        return None
    return Sphere(middle + size * solution[:3], size * radii.mean())


def sphere_in_frame(points: Floats, frame: Floats | None) -> Sphere | None:
    """The sphere or the ellipsoid that the points lie on once they are in the frame, if any."""
    if points.shape[1] < 3:
        return None
    if (sphere := sphere_of(to_frame(points, frame))) is not None or frame is None:
        return sphere
    if (sphere := sphere_of(points)) is None:
        return None
    size = np.cbrt(np.linalg.det(frame[:3, :3]))
    return Sphere(frame[:3, :3] @ sphere.centre, size * sphere.radius, frame[:3, :3] / size)


def is_solid(points: Floats, sphere: Sphere | None) -> bool:
    """Whether the points fill a volume: no bare sphere, and no slab thinner than a spacing."""
    sides = bulk_extent(points)
    if sphere is not None:
        sides = np.r_[np.sort(sides[:3])[1:], sides[3:]]
    if len(sides) < 3:
        return False
    longest, second, third = np.sort(sides)[::-1][:3]
    return bool(third > 2 * np.sqrt(longest * second / len(points)))


def faces_of(tree: Tree, boxes: Cells, contents: RegionExtents, sphere: Sphere | None) -> Faces:
    """Circles if the points lie on a sphere, where knots inside or outside it would be wasted."""
    if sphere is None:
        return Faces(tree, boxes, contents)
    return (Circles if sphere.stretch is None else Ellipses)(tree, boxes, contents, sphere)
