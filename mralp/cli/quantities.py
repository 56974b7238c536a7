"""What `predict` writes, in the units of the measurements."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.predictive import Predictive
from mralp._fit.warp import BoxCox
from mralp.model import GaussianProcess
from mralp.predictor import state_of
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
        self._warp = BoxCox("log") if state.metadata.logged else state.fitted.observation.warp
        lowest = 0 if state.metadata.logged else -math.inf
        if self.threshold is not None and not lowest < self.threshold < math.inf:
            raise ValueError(
                "--threshold is in the units of the measurements. It must be finite, and above "
                "zero for a model fitted with --log."
            )

    @property
    def meanings(self) -> dict[str, str]:
        value = state_of(self.model).metadata.value
        found = {"mean": f"Predicted {value}", "std": "Standard deviation"}
        if self._warp is not None:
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
            latent = self.model.predict(X, True, include_nugget=self.include_nugget, latent=True)
        for each in caught:  # once, and not for every strip of a map
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
            self._has_warned = True
        distribution = Predictive(latent[0], latent[1], self._warp)
        found = dict(zip(("mean", "std"), distribution.moments(), strict=True))
        if self._warp is not None:
            quantiles = distribution.quantiles(np.array([*_QUANTILES.values()]))
            found |= dict(zip(_QUANTILES, quantiles.T, strict=True))
        if self.threshold is not None:
            found["probability"] = distribution.exceedance(np.array(self.threshold))
        return found
