"""Families in which an error is added to trend + field. The nugget is its squared scale."""

from dataclasses import dataclass

import numpy as np

from mralp._core import tilted
from mralp._core.arrays import Flags, Floats
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._model.families.base import Family, StandIn
from mralp._model.families.sites import Cavities, Tilted
from mralp._model.parameters import Values


def tilt_with_errors(
    rows: Responses, cavities: Cavities, nugget: float, df: float, threads: int
) -> tuple[Tilted, Floats]:
    """Also each row's part of the derivative by `df`."""
    residuals = rows.values - cavities.mean
    variance = cavities.variance + rows.noise
    anchor = np.zeros(len(variance)) if cavities.anchor is None else cavities.anchor - rows.noise
    results = tilted.add_errors(residuals, rows.censored, variance, anchor, nugget, df, threads)
    log_mass, slope, site_variance, by_nugget, by_df = results.T
    return Tilted(log_mass, slope, site_variance + rows.noise, {"nugget": by_nugget}), by_df


@dataclass(frozen=True)
class Additive(Family):
    arguments = ("noise_variance", "censored")
    nugget_resolution = 1 / 30  # the start's nugget may be far too large

    def stand_in(self, rows: Sample, given: Values, threads: int) -> StandIn:
        """The values themselves, with each limit taken for one."""
        known = rows if rows.censored is None else rows.with_values(rows.values)
        return StandIn(known, self.at(given))

    def start(self, fitted: Values, stand_in: StandIn, given: Values) -> Values:
        return fitted | stand_in.family.given()

    def measures_field(self, rows: Responses) -> Flags:
        return rows.censored == 0
