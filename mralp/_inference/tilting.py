"""The tilted moments of one call's sweeps, which are costly, and in the end move in few rows."""

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._data.responses import Responses
from mralp._model.families.base import Family
from mralp._model.families.sites import Cavities, Sites, Tilted


class Tilter:
    def __init__(self, family: Family, rows: Responses, nugget: float, threads: int) -> None:
        self._family = family
        self._rows = rows
        self._nugget = nugget
        self._threads = threads
        self._last: tuple[Cavities, Tilted] | None = None  # each row where it was last integrated

    def __call__(self, cavities: Cavities, slack: float = 0.0) -> Tilted:
        """A row keeps its site if its cavity has moved by less than `slack` standard deviations."""
        if self._last is None or not slack:
            tilted = self._family.tilt(self._rows, cavities, self._nugget, self._threads)
            self._last = cavities, tilted
            return tilted
        before, tilted = self._last
        total = before.variance + tilted.site_variance
        shift = (cavities.mean - before.mean) ** 2 / total
        stretch = ((cavities.variance - before.variance) / total) ** 2
        moved = np.flatnonzero(shift + stretch > slack**2)
        part = self._family.tilt(
            self._rows.take(moved), cavities.take(moved), self._nugget, self._threads
        )
        before = Cavities(
            _updated(before.mean, moved, cavities.mean[moved]),
            _updated(before.variance, moved, cavities.variance[moved]),
        )
        tilted = Tilted(
            _updated(tilted.log_mass, moved, part.log_mass),
            _updated(tilted.slope, moved, part.slope),
            _updated(tilted.site_variance, moved, part.site_variance),
            {kind: _updated(tilted.scores[kind], moved, new) for kind, new in part.scores.items()},
        )
        self._last = before, tilted
        sites = Sites.matching(before, tilted)
        log_mass = tilted.log_mass + sites.log_density(cavities) - sites.log_density(before)
        slope = (sites.values - cavities.mean) / (cavities.variance + sites.variance)
        return tilted._replace(log_mass=log_mass, slope=slope)


def _updated(values: Floats, rows: Integers, new: Floats) -> Floats:
    values = values.copy()
    values[rows] = new
    return values
