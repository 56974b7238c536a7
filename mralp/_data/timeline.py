"""Which coordinate is the time, and which rows are visits to one place.

A depth down boreholes behaves like a time at stations, and is taken for one.
"""

from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._data.space import Space
from mralp._solver.places import place_numbers

_VISITS = 2.0  # to the average place, from which the places count as stations


class Timeline(NamedTuple):
    dimension: int  # of the points
    others: list[int]  # the dimensions of a place
    place: Integers  # of each row
    firsts: Integers  # a row at each place
    has_stations: bool

    def without_time(self, points: Floats) -> Floats:
        timeless = points.copy()
        timeless[:, self.dimension] = 0
        return timeless


def timeline_of(space: Space, points: Floats) -> Timeline | None:
    """A coordinate of dates; or the last along which places repeat; or the last of three."""
    points = points[:, : space.dimensions]
    dimensions = [x.dimension for x in space.slots if x.is_date and x.dimension < space.dimensions]
    dimensions = [each for each in dimensions if each >= 0]
    is_sure = bool(dimensions) or space.coordinates == 3
    if not dimensions and space.coordinates in (3, 4):
        dimensions = list(range(3 if space.on_sphere else 0, space.dimensions))[::-1]
    dimensions = [each for each in dimensions if np.ptp(points[:, each]) > 0]
    if not dimensions:
        return None
    visits = len(place_numbers(points)[1])
    timelines = []
    for dimension in dimensions:
        others = [each for each in range(space.dimensions) if each != dimension]
        place, firsts = place_numbers(points[:, others])
        has_stations = 1 < len(firsts) <= visits / _VISITS
        timelines.append(Timeline(dimension, others, place, firsts, has_stations))
        if has_stations:
            return timelines[-1]
    return timelines[0] if is_sure else None
