"""What the families of whole numbers share."""

from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._messages import Argument, Text
from mralp._model.families.base import Rule
from mralp._model.families.linked import Linked

_HUGE = 1e18


@dataclass(frozen=True)
class Counts(Linked):
    is_discrete = True

    def rounded(self, values: Floats) -> Floats:
        """Such as a share times its trials, in single precision too."""
        whole = np.rint(values)
        return np.where(abs(values - whole) <= np.clip(3e-7 * whole, 1e-9, 1e-2), whole, values)

    def rules(self, rows: Responses) -> list[Rule]:
        y = rows.values
        not_rates = Text(
            "Pass the counts themselves, with ",
            Argument("trials"),
            " or ",
            Argument("exposure"),
            ", and not rates.",
        )
        return [
            *super().rules(rows),
            Rule("counts of zero or more", y < 0, y),
            Rule("whole counts", (y != np.rint(y)) & (rows.censored == 0), y, not_rates),
            Rule("limits that a count can be below", (y == 0) & (rows.censored < 0), y),
        ]


def draw_poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    """NumPy refuses a huge mean, whose spread is lost in rounding anyway."""
    counts = rng.poisson(np.minimum(mean, _HUGE))
    return np.where(mean < _HUGE, counts, mean)
