"""What expectation propagation and a family tell each other about each row."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.sample import Sample, least_squares_of
from mralp._model.parameters import NUGGET, Values, total_variance


class Cavities(NamedTuple):
    """Trend + field in each row, given the other rows."""

    mean: Floats
    variance: Floats
    # The variance of each row's last site. A row that has two solutions then keeps to the nearer.
    anchor: Floats | None = None

    def take(self, rows: Integers | Flags) -> "Cavities":
        return Cavities(
            self.mean[rows], self.variance[rows], None if self.anchor is None else self.anchor[rows]
        )


class Tilted(NamedTuple):
    """Each row's cavity times its likelihood, as in _core/tilted.pyx."""

    log_mass: Floats
    slope: Floats
    site_variance: Floats  # with the nugget
    scores: dict[str, Floats]  # derivatives of log_mass by the nugget and the family's parameters


class Sites(NamedTuple):
    """The Gaussian observations that stand in for the rows."""

    values: Floats
    variance: Floats  # with the nugget

    @staticmethod
    def matching(cavities: Cavities, tilted: Tilted) -> "Sites":
        total = cavities.variance + tilted.site_variance
        return Sites(cavities.mean + tilted.slope * total, tilted.site_variance)

    def log_density(self, cavities: Cavities) -> Floats:
        total = cavities.variance + self.variance
        return -(np.log(2 * np.pi * total) + (self.values - cavities.mean) ** 2 / total) / 2

    def trend(self, basis: Floats, variance: Floats | float) -> Floats:
        """By weighted least squares: a site that says nothing may have any value."""
        roots = ((self.variance + variance) ** -0.5)[:, None]
        return least_squares_of(basis * roots, self.values[:, None] * roots)

    def as_sample(self, rows: Sample, values: Values) -> Sample:
        """The solver adds the nugget to the known errors, so these are what it leaves."""
        return replace(
            rows,
            values=self.values[:, None],
            noise=self.variance - values[NUGGET],
            rough_trend=self.trend(rows.basis, total_variance(values)),
            effort=None,
            censored=None,
        )
