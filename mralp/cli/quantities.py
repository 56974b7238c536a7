"""What `predict` writes, in the units of the measurements."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from mralp._core.arrays import Floats
from mralp.model import GaussianProcess, state_of


@dataclass(frozen=True)
class Quantities:
    model: GaussianProcess
    threshold: float | None
    include_nugget: bool

    def __post_init__(self) -> None:
        lowest = 0 if state_of(self.model).metadata.logged else -math.inf
        if self.threshold is not None and not lowest < self.threshold < math.inf:
            raise ValueError(
                "--threshold is in the units of the measurements. It must be finite, and above "
                "zero for a model fitted with --log."
            )

    @property
    def meanings(self) -> dict[str, str]:
        value = state_of(self.model).metadata.value
        found = {"mean": f"Predicted {value}", "std": "Standard deviation"}
        if state_of(self.model).metadata.logged:
            found |= {
                "median": f"Median {value}",
                "lower": "2.5% quantile",
                "upper": "97.5% quantile",
            }
        if self.threshold is not None:
            found["probability"] = f"Probability of exceeding {self.threshold:g}"
        return found

    def at(self, X: Floats) -> dict[str, Floats]:
        """For a logarithm, the moments and quantiles are those of the lognormal distribution."""
        mean, std = self.model.predict(X, return_std=True, include_nugget=self.include_nugget)
        found, logged = {"mean": mean, "std": std}, state_of(self.model).metadata.logged
        if logged:
            half = ndtri(0.975) * std
            found["mean"] = np.exp(mean + std**2 / 2)
            found["std"] = found["mean"] * np.sqrt(np.expm1(std**2))
            found |= {
                "median": np.exp(mean),
                "lower": np.exp(mean - half),
                "upper": np.exp(mean + half),
            }
        if self.threshold is not None:
            excess = mean - (math.log(self.threshold) if logged else self.threshold)
            found["probability"] = ndtr(excess / np.maximum(std, 1e-200))
        return found
