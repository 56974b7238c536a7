"""Errors with long tails, which discount outliers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import stats
from scipy.special import betaln, digamma, log_ndtr, logsumexp, ndtr
from scipy.stats import median_abs_deviation

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._messages import InputError
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.mixture import Mixture, Span
from mralp._model.distributions.normal import Link
from mralp._model.families.additive import Additive, tilt_with_errors
from mralp._model.families.base import StandIn
from mralp._model.families.sites import Cavities, Tilted
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import Bounds, InverseScale, Scale, Vicinity

_TAME = 5.0  # robust standard deviations, to which the stand-in cuts outliers back


@dataclass(frozen=True)
class StudentT(Additive):
    """Its own tilted moments would need sites of negative precision in the tails.

    So each row takes the tightest of some log-concave densities that lie below it. That gives a
    lower bound on the likelihood, whose sites are positive and whose gradient is exact.
    """

    df: float = 4.0

    identifier = "student_t"
    expects_outliers = True
    bounds: ClassVar = {"df": Bounds(2.1, 1e3, None, None)}
    domains: ClassVar = {"df": (2, math.inf)}  # at 2 a new value would have no variance

    def _scale(self, key: Parameter, vicinity: Vicinity) -> Scale:
        return InverseScale(key, self.bounds[key.kind], offset=0.25)

    def tilt(self, rows: Responses, cavities: Cavities, nugget: float, threads: int) -> Tilted:
        df = self.df
        tilted, by_df = tilt_with_errors(rows, cavities, nugget, df, threads)
        tilted.scores["df"] = by_df + (digamma((df + 1) / 2) - digamma(df / 2)) / 2
        return tilted._replace(log_mass=tilted.log_mass - betaln(df / 2, 0.5) - math.log(df) / 2)

    def new_values(
        self, mean: Floats, variance: Floats, nugget: Floats | float, effort: Floats, link: Link
    ) -> Distribution:
        return StudentMixture(mean, np.sqrt(variance), np.broadcast_to(nugget, len(mean)), self.df)

    def stand_in(self, rows: Sample, given: Values, threads: int) -> StandIn:
        y = rows.values
        reach = _TAME * median_abs_deviation(y[:, 0], scale="normal")
        if reach:
            y = np.clip(y, np.median(y) - reach, np.median(y) + reach)
        return StandIn(rows.with_values(y), self.at(given))

    def require_transformable(self, transform: str) -> None:
        reason = "as a new value would then have no mean."
        raise InputError(self._no_meaning(transform, reason), "Transform y yourself.")

    def _describe(self) -> str:
        return "student_t, whose squared scale is the nugget; the log-likelihood is a lower bound"


@dataclass(frozen=True, eq=False)
class StudentMixture(Mixture):
    """A mixture of normal distributions over the error's precision, by the trapezoid rule."""

    nugget: Floats
    df: float

    @cached_property
    def _components(self) -> tuple[Floats, Floats]:
        """The logarithm of each one's weight, and rows x components of standard deviations."""
        gamma = stats.gamma(self.df / 2, scale=2 / self.df)
        step = min(0.45, self.df**-0.5)
        logs = np.arange(math.log(gamma.ppf(1e-10)), math.log(gamma.isf(1e-10)), step)
        weights = self.df / 2 * (logs - np.expm1(logs))
        variances = self.sigma[:, None] ** 2 + self.nugget[:, None] * np.exp(-logs)
        return weights - logsumexp(weights), np.sqrt(np.maximum(variances, 1e-200))

    @property
    def _scale(self) -> Floats:
        return np.sqrt(self.sigma**2 + self.nugget + 1e-200)

    def moments(self) -> tuple[Floats, Floats]:
        return self.mu, np.sqrt(self.sigma**2 + self.nugget * self.df / (self.df - 2))

    def covariance(self, latent: Floats) -> Floats:
        np.fill_diagonal(latent, self.moments()[1] ** 2)
        return latent

    def draw(self, rng: np.random.Generator) -> Floats:
        errors = np.sqrt(self.nugget) * rng.standard_t(self.df, len(self.mu))
        return self._draw_normal(rng) + errors

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        densities = np.empty(len(y))
        sides = Responses.of(y, censored=censored).censored
        for rows, part in self._parts():
            weights, std = part._components
            side = sides[rows, None]
            z = (y[rows] - part.mu)[:, None] / std
            logs = np.where(side != 0, log_ndtr(-side * z), stats.norm.logpdf(z) - np.log(std))
            densities[rows] = logsumexp(weights + logs, axis=1)
        # Beyond the widest component's reach the field hardly matters.
        far = (abs(y - self.mu) > 4 * self._scale) & (sides == 0) & (self.nugget > 0)
        alone = stats.t.logpdf(y[far], self.df, self.mu[far], np.sqrt(self.nugget[far]))
        densities[far] = np.maximum(densities[far], alone)
        return -densities

    def _tail(self, x: Floats, above: bool) -> Floats:
        weights, std = self._components
        excess = (x - self.mu)[:, None]
        return np.asarray(ndtr((-excess if above else excess) / std) @ np.exp(weights))

    def _support(self) -> tuple[Floats, Floats]:
        return np.full(len(self.mu), -np.inf), np.full(len(self.mu), np.inf)

    def _span(self) -> Span:
        reach = stats.t.isf(1e-4, self.df) * self._scale
        return Span(self.mu - reach, self.mu, self._scale, self.mu + reach)

    def _at(self, u: Floats) -> Floats:
        return self.mu + 2 * self._scale * np.sinh(np.clip(u / 2, -200, 200))
