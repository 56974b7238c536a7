"""Families in which an error is added to trend + field. The nugget is its squared scale."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betaln, digamma

from mralp._core import tilted
from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.families.base import Cavities, Family, Tilted


def _with_errors(
    rows: Responses, cavities: Cavities, nugget: float, df: float, threads: int
) -> tuple[Tilted, Floats]:
    """Also each row's part of the derivative by `df`."""
    residuals = rows.values - cavities.mean
    variance = cavities.variance + rows.noise
    anchor = np.zeros(len(variance)) if cavities.anchor is None else cavities.anchor - rows.noise
    found = tilted.add_errors(residuals, rows.censored, variance, anchor, nugget, df, threads)
    log_mass, slope, site_variance, by_nugget, by_df = found.T
    return Tilted(log_mass, slope, site_variance + rows.noise, {"nugget": by_nugget}), by_df


@dataclass(frozen=True)
class Normal(Family):
    """It needs sites only if some rows are censored."""

    name = "gaussian"

    def tilt(self, rows: Responses, cavities: Cavities, nugget: float, threads: int) -> Tilted:
        return _with_errors(rows, cavities, nugget, math.inf, threads)[0]


@dataclass(frozen=True)
class StudentT(Family):
    """Its own tilted moments would need sites of negative precision in the tails.

    So each row takes the tightest of some log-concave densities that lie below it. That gives a
    lower bound on the likelihood, whose sites are positive and whose gradient is exact.
    """

    df: float = 4.0

    name = "student_t"
    limits: ClassVar = {"df": (2.1, 1e3)}  # at 2 a new value would have no variance

    def tilt(self, rows: Responses, cavities: Cavities, nugget: float, threads: int) -> Tilted:
        df = self.df
        found, by_df = _with_errors(rows, cavities, nugget, df, threads)
        found.scores["df"] = by_df + (digamma((df + 1) / 2) - digamma(df / 2)) / 2
        return found._replace(log_mass=found.log_mass - betaln(df / 2, 0.5) - math.log(df) / 2)
