"""What `predict` writes, in the units of the measurements."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats, Integers
from mralp._data.columns import Encoded
from mralp._messages import text_of
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.matched import Matched
from mralp._model.families.links import LOG
from mralp.model import GaussianProcess
from mralp.predictor import averages_at, distribution_at, local_fit, state_of
from mralp.reports import ModelWarning

_QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}


@dataclass
class Quantities:
    model: GaussianProcess
    threshold: float | None
    include_nugget: bool
    levels: Sequence[float] = ()  # of further quantiles

    def __post_init__(self) -> None:
        state = state_of(self.model)
        self._advised: set[str] = set()
        # With --log the model itself is of the logarithms, and only its maps are transformed back.
        self._predictand = state.fitted.predictand(self.include_nugget)
        if state.metadata.logged:
            self._predictand = self._predictand._replace(link=LOG)
        family = self._predictand.family
        if state.metadata.logged and family and not family.is_conjugate:
            raise ValueError(
                f"With --log and {family.identifier} a new measurement has no mean. Drop "
                "--include-nugget."
            )
        if self.levels:
            checks.probabilities("--quantiles", self.levels)
        lowest = 0 if state.metadata.logged else -math.inf
        if self.threshold is not None and not lowest < self.threshold < math.inf:
            raise ValueError(
                "--threshold is in the units of the measurements. It must be finite, and above "
                "zero for a model fitted with --log."
            )

    @property
    def meanings(self) -> dict[str, str]:
        state = state_of(self.model)
        value = state.metadata.value
        family = state.fitted.model.family
        if state.fitted.observed.effort is not None:
            value += f" for {family.unit_effort}"
        meanings = {"mean": f"Predicted {value}", "std": "Standard deviation"}
        if not self._predictand.is_linear:
            meanings |= {
                "median": f"Median {value}",
                "lower": "2.5% quantile",
                "upper": "97.5% quantile",
            }
        meanings |= {f"q{level:g}": f"{100 * level:g}% quantile" for level in self.levels}
        if self.threshold is not None:
            meanings["probability"] = f"Probability of exceeding {self.threshold:g}"
        return meanings

    def at(self, X: Encoded) -> dict[str, Floats]:
        with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
            distribution = distribution_at(self.model, X, self._predictand, is_for_mean=True)
        for each in caught:  # each kind once, and not for every strip of a map
            kind = getattr(text_of(each.message), "remedy", str(each.message))
            if kind not in self._advised:
                warnings.showwarning(each.message, each.category, each.filename, each.lineno)
                self._advised.add(kind)
        results = dict(zip(("mean", "std"), distribution.moments(), strict=True))
        if not self._predictand.is_linear:
            quantiles = distribution.quantiles(np.array([*_QUANTILES.values()]))
            results |= dict(zip(_QUANTILES, quantiles.T, strict=True))
        return results | self._asked_of(distribution)

    def _asked_of(self, distribution: Distribution | Matched) -> dict[str, Floats]:
        results: dict[str, Floats] = {}
        if self.levels:
            quantiles = distribution.quantiles(np.array(self.levels))
            results |= {
                f"q{level:g}": each for level, each in zip(self.levels, quantiles.T, strict=True)
            }
        if self.threshold is not None:
            results["probability"] = distribution.exceedance(np.array(self.threshold))
        return results

    def averaged(self, X: Encoded, groups: Integers, areas: Floats) -> dict[str, Floats]:
        """Of the expected measurement over each group, in the order of their numbers."""
        if self.include_nugget:
            raise ValueError(
                "The errors of single measurements average out over a polygon, and their share of "
                "its mean is always included. Leave out --include-nugget."
            )
        fitted = local_fit(self.model, "Averages")
        expected = fitted.expected_value()._replace(link=self._predictand.link)
        if state_of(self.model).metadata.logged and not fitted.model.family.is_conjugate:
            expected = self._predictand
            warnings.warn(
                f"With --log and {fitted.model.family.identifier} a measurement has no mean, so "
                "these are averages of the field alone, which are lower than the measurements'.",
                stacklevel=1,
            )
        mean, std = averages_at(self.model, X, *checks.groups(groups, areas, len(groups)), expected)
        return {"mean": mean, "std": std} | self._asked_of(Matched.of(mean, std, expected.link))
