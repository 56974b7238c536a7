"""What was measured in each row."""

from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Flags, Floats, Integers


class Responses(NamedTuple):
    values: Floats
    effort: Floats  # the trials or the exposure
    censored: Floats  # -1 or 1 where the true value is below or above the one given
    noise: Floats  # known error variances

    @staticmethod
    def of(
        values: Floats,
        effort: Floats | None = None,
        censored: Floats | None = None,
        noise: Floats | None = None,
    ) -> "Responses":
        ones, zeros = (np.broadcast_to(x, len(values)) for x in (1.0, 0.0))
        censored, noise = (zeros if each is None else each for each in (censored, noise))
        return Responses(values, ones if effort is None else effort, censored, noise)

    def take(self, rows: Integers | Flags | slice) -> "Responses":
        return Responses._make(column[rows] for column in self)
