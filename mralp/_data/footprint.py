"""Where the data are, roughly: enough to tell that a target is far from all of them."""

import numpy as np
from scipy.spatial import KDTree

from mralp._core.arrays import Flags, Floats
from mralp._data.geometry import thinned
from mralp._plan.resolution import bulk_box, horizon, isotropic_frame
from mralp._solver.covariance import Covariance, to_frame

_SAMPLED = 100_000
_LANDMARKS = 2000


class Footprint:
    """Far is beyond the field's reach, but from a quarter of the data's diagonal to all of it."""

    def __init__(self, points: Floats, covariance: Covariance) -> None:
        rng = np.random.default_rng(0)
        self._frame = isotropic_frame(points, covariance)
        if len(points) > _SAMPLED:
            points = points[rng.integers(len(points), size=_SAMPLED)]
        points = to_frame(points, self._frame)
        reach = horizon(covariance.in_frame(self._frame))
        diagonal = float(np.linalg.norm(np.subtract(*bulk_box(points)))) or reach
        self._limit = float(np.clip(reach, diagonal / 4, diagonal))
        if len(points) > _LANDMARKS:
            points = points[thinned(points, self._limit / 30, _LANDMARKS, rng)]
        self._search = KDTree(points)

    def are_far(self, points: Floats) -> Flags:
        nearest = self._search.query(
            to_frame(points, self._frame), distance_upper_bound=self._limit
        )
        return np.isinf(nearest[0])
