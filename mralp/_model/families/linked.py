"""Counts, and positive amounts."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import betainc, digamma, expit, gammainc, gammaincc, gammaln, logit

from mralp._core.arrays import Flags, Floats
from mralp._data.responses import Responses
from mralp._model.families.base import Cavities, Tilted
from mralp._model.families.link import Linked, exponential, logistic
from mralp._model.transforms import Logit

_FIRST_SHAPE = 10.0


@dataclass(frozen=True)
class _Counts(Linked):
    is_discrete = True

    def impossible(self, rows: Responses) -> dict[str, Flags]:
        y = rows.values
        censored = rows.censored
        return {
            "counts of zero or more": y < 0,
            "whole counts": (y != np.rint(y)) & (censored == 0),
            "limits that a count can be below": (y == 0) & (censored < 0),
        }


@dataclass(frozen=True)
class Binomial(_Counts):
    name = "binomial"
    effort = "trials"
    link = Logit()

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        found = logistic(y, effort, normal, threads)
        return found.tilted(gammaln(effort + 1) - gammaln(y + 1) - gammaln(effort - y + 1))

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        rest = np.maximum(effort - y, 1e-300)
        found = betainc(y + 1, rest, expit(eta)) if above else betainc(rest, y + 1, expit(-eta))
        return np.where(y < effort, found, not above)

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return np.maximum(mean - (mean**2 + std**2) / effort, 0)

    def step_of(self, y: Floats, effort: Floats) -> tuple[Floats, Floats]:
        share = (np.minimum(y, effort - 1) + 1) / (effort + 1)
        return logit(share), ((effort + 1) * share * (1 - share)) ** -0.5

    def open_side(self, rows: Responses) -> Floats:
        return 1.0 * (rows.values == rows.effort) - (rows.values == 0)

    def impossible(self, rows: Responses) -> dict[str, Flags]:
        return super().impossible(rows) | {
            "no more successes than trials": rows.values > rows.effort
        }


@dataclass(frozen=True)
class Poisson(_Counts):
    name = "poisson"

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        return exponential(y, 1.0, 0.0, 1, 0, normal, threads).tilted(-gammaln(y + 1))

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        return (gammainc if above else gammaincc)(y + 1, effort * self.link.inverse(eta))

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return mean


@dataclass(frozen=True)
class _Shaped(Linked):
    """Around its mean μ, the value has the variance μ² / shape, besides any from counting."""

    shape: float = 1.0

    limits: ClassVar = Linked.limits | {"shape": (1e-3, 1e7)}

    def started(self, rows: Responses) -> Self:
        return replace(self, shape=_FIRST_SHAPE)

    def noisier(self, factor: float) -> Self:
        return replace(self, shape=self.shape / factor)


@dataclass(frozen=True)
class NegativeBinomial(_Shaped, _Counts):
    name = "negative_binomial"

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        k = self.shape
        found = logistic(y, y + k, normal._replace(mean=normal.mean - math.log(k)), threads)
        by_shape = digamma(y + k) - digamma(k) - found.first / (y + k) - found.slope / k
        return found.tilted(gammaln(y + k) - gammaln(k) - gammaln(y + 1), shape=by_shape)

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        k = self.shape
        odds = eta + np.log(effort / self.shape)
        return betainc(y + 1, k, expit(odds)) if above else betainc(k, y + 1, expit(-odds))

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return mean + (mean**2 + std**2) / self.shape


@dataclass(frozen=True)
class Gamma(_Shaped):
    name = "gamma"

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        k = self.shape
        log_y = np.log(y)
        found = exponential(-k, 0.0, k, 0, -1, normal._replace(mean=normal.mean - log_y), threads)
        eta = normal.mean - log_y + normal.variance * found.slope
        by_shape = math.log(k) + 1 - digamma(k) - eta - found.second / k
        return found.tilted(k * math.log(k) - gammaln(k) - log_y, shape=by_shape)

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        scaled = self.shape * y / effort * self.link.inverse(np.minimum(-eta, 300))
        return (gammaincc if above else gammainc)(self.shape, scaled)

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        return (mean**2 + std**2) / self.shape

    def impossible(self, rows: Responses) -> dict[str, Flags]:
        return {"values above zero": rows.values <= 0}
