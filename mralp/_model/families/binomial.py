"""Successes out of so many trials."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, expit, gammaln, logit

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._messages import Argument, Text
from mralp._model.families.base import Rule
from mralp._model.families.counts import Counts
from mralp._model.families.links import LOGIT
from mralp._model.families.quadrature import logistic
from mralp._model.families.sites import Cavities, Tilted


@dataclass(frozen=True)
class Binomial(Counts):
    identifier = "binomial"
    arguments = ("trials",)
    effort = "trials"
    unit_effort = "one trial"
    link = LOGIT

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        integrals = logistic(y, effort, normal, threads)
        return integrals.tilted(gammaln(effort + 1) - gammaln(y + 1) - gammaln(effort - y + 1))

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        rest = np.maximum(effort - y, 1e-300)
        chance = betainc(y + 1, rest, expit(eta)) if above else betainc(rest, y + 1, expit(-eta))
        return np.where(y < effort, chance, not above)

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return np.maximum(mean - (mean**2 + std**2) / effort, 0)

    def step_of(self, y: Floats, effort: Floats) -> tuple[Floats, Floats]:
        share = (np.minimum(y, effort - 1) + 1) / (effort + 1)
        return logit(share), ((effort + 1) * share * (1 - share)) ** -0.5

    def open_side(self, rows: Responses) -> Floats:
        return 1.0 * (rows.values == rows.effort) - (rows.values == 0)

    def rules(self, rows: Responses) -> list[Rule]:
        trials = rows.effort
        swapped = Text("Pass ", Argument("trials"), ", and check which column is which.")
        return [
            Rule(
                "whole numbers of trials, from 1",
                (trials < 1) | (trials != np.rint(trials)),
                trials,
            ),
            *super().rules(rows),
            Rule("no more successes than trials", rows.values > trials, rows.values, swapped),
        ]

    def describe_open_rows(self) -> str:
        return "all failures or all successes"

    def largest(self, effort: Floats) -> Floats:
        return effort

    def may_be_overdispersed(self, rows: Responses) -> bool:
        """Single trials cannot show it."""
        return bool(rows.effort.max() > 1)

    def draw(self, rate: Floats, effort: Floats, rng: np.random.Generator) -> Floats:
        return rng.binomial(effort.astype(np.int64), rate).astype(np.float64)
