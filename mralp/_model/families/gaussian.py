"""Normal errors."""

import math
from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.normal import Link
from mralp._model.families.additive import Additive, tilt_with_errors
from mralp._model.families.sites import Cavities, Tilted


@dataclass(frozen=True)
class Gaussian(Additive):
    identifier = "gaussian"
    is_conjugate = True
    robust_relative = "student_t"

    def tilt(self, rows: Responses, cavities: Cavities, nugget: float, threads: int) -> Tilted:
        return tilt_with_errors(rows, cavities, nugget, math.inf, threads)[0]

    def new_values(
        self, mean: Floats, variance: Floats, nugget: Floats | float, effort: Floats, link: Link
    ) -> Distribution:
        return link.distribution(mean, np.sqrt(variance + nugget))
