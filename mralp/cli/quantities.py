"""What `predict` writes, in the units of the measurements."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.families.additive import StudentT
from mralp._fit.warp import BoxCox
from mralp.model import GaussianProcess
from mralp.predictor import distribution_at, state_of
from mralp.reports import ModelWarning

_QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}


@dataclass
class Quantities:
    model: GaussianProcess
    threshold: float | None
    include_nugget: bool

    def __post_init__(self) -> None:
        state, self._has_warned = state_of(self.model), False
        # With --log the model itself is of the logarithms, and only its maps are transformed back.
        self._wanted = state.fitted.predictand(self.include_nugget)
        if state.metadata.logged:
            self._wanted = self._wanted._replace(warp=BoxCox("log"))
        if self._wanted.warp and isinstance(self._wanted.family, StudentT):
            raise ValueError(
                "With --log and student_t a new measurement has no mean. Drop --include-nugget."
            )
        lowest = 0 if state.metadata.logged else -math.inf
        if self.threshold is not None and not lowest < self.threshold < math.inf:
            raise ValueError(
                "--threshold is in the units of the measurements. It must be finite, and above "
                "zero for a model fitted with --log."
            )

    @property
    def meanings(self) -> dict[str, str]:
        state = state_of(self.model)
        value, family = state.metadata.value, state.fitted.observation.family
        if family is not None and state.fitted.observed.effort is not None:
            value += " for one trial" if family.effort == "trials" else " for an exposure of one"
        found = {"mean": f"Predicted {value}", "std": "Standard deviation"}
        if self._wanted.warp is not None:
            found |= {
                "median": f"Median {value}",
                "lower": "2.5% quantile",
                "upper": "97.5% quantile",
            }
        if self.threshold is not None:
            found["probability"] = f"Probability of exceeding {self.threshold:g}"
        return found

    def at(self, X: Floats) -> dict[str, Floats]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore" if self._has_warned else "always", ModelWarning)
            distribution = distribution_at(self.model, X, self._wanted)
        for each in caught:  # once, and not for every strip of a map
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
            self._has_warned = True
        found = dict(zip(("mean", "std"), distribution.moments(), strict=True))
        if self._wanted.warp is not None:
            quantiles = distribution.quantiles(np.array([*_QUANTILES.values()]))
            found |= dict(zip(_QUANTILES, quantiles.T, strict=True))
        if self.threshold is not None:
            found["probability"] = distribution.exceedance(np.array(self.threshold))
        return found
