"""What the families with a link share. There η = trend + field + an error of the nugget's size."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mralp._core.arrays import Flags, Floats
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._messages import InputError
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.mixture import Mixture, Span
from mralp._model.distributions.normal import Link, Warped
from mralp._model.families.base import Family, Rule, StandIn
from mralp._model.families.links import LOG, LOGIT
from mralp._model.families.quadrature import nodes_around
from mralp._model.families.sites import Cavities, Sites, Tilted
from mralp._model.parameters import NUGGET, Values

_CENSORED_NODES = 96
_CENSORED_AT_ONCE = 5000
_TAIL = 8.0
_REGRESSION_ROUNDS = 4  # of the fit without a field
_SMOOTH_NODES, _SMOOTH_WEIGHTS = hermegauss(12)
_STEP_NODES = 48
_STEP_TAIL = 7.0
_REACH = 4.5
_UNDERFLOW = -400.0
_STEP = 1e-5  # of the differences by a parameter, for censored rows


@dataclass(frozen=True)
class Linked(Family):
    """The value's mean is the effort times the inverse link of η."""

    arguments: ClassVar[tuple[str, ...]] = ("exposure", "censored")
    effort: ClassVar[str | None] = "exposure"
    unit_effort = "an exposure of one"
    link: ClassVar[Link] = LOG
    default_nugget = 0.0
    variance_limits = (1e-12, 1e4)

    @abstractmethod
    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        """`normal` is the distribution of η, plus the logarithm of any exposure."""

    @abstractmethod
    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        """P(value > y) or P(value ≤ y) given η. That of counts is smooth between whole y."""

    def quick_tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        """The same, to about 1e-4."""
        return self.tail(y, eta, effort, above)

    @abstractmethod
    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        """The value's variance given η, averaged over an expected value with this mean and std."""

    @abstractmethod
    def draw(self, rate: Floats, effort: Floats, rng: np.random.Generator) -> Floats:
        """A value for each inverse link of η."""

    def largest(self, effort: Floats) -> Floats:
        """That each value can be."""
        return np.full(len(effort), np.inf)

    def started(self, rows: Responses) -> Self:
        """With little dispersion, on the scale of the values."""
        return self

    def noisier(self, factor: float) -> Self:
        """With its own dispersion multiplied."""
        return self

    def new_values(
        self, mean: Floats, variance: Floats, nugget: Floats | float, effort: Floats, link: Link
    ) -> Distribution:
        return LinkedMixture(mean, np.sqrt(variance + nugget), self, effort)

    def stand_in(self, rows: Sample, given: Values, threads: int) -> StandIn:
        return _working_response(rows, self.at(given).started(rows.responses).at(given), threads)

    def start(self, fitted: Values, stand_in: StandIn, given: Values) -> Values:
        """The stand-in's nugget tells the family's dispersion."""
        assert isinstance(stand_in.family, Linked)
        family = stand_in.family.noisier(max(stand_in.dispersion * fitted[NUGGET], 1e-3))
        return fitted | {NUGGET: given[NUGGET]} | family.at(given).given()

    def measures_field(self, rows: Responses) -> Flags:
        return np.zeros(len(rows.values), bool)

    def may_be_overdispersed(self, rows: Responses) -> bool:
        return True

    def require_transformable(self, transform: str) -> None:
        reason = "whose link is its transform."
        raise InputError(self._no_meaning(transform, reason), "Leave the transform out.")

    def rules(self, rows: Responses) -> list[Rule]:
        remedy = "Drop those rows, which say nothing."
        return [Rule("an exposure above zero", rows.effort <= 0, rows.effort, remedy)]

    def _describe(self) -> str:
        scale = "logit" if self.link == LOGIT else "log"
        return f"{self.identifier}, with the estimates on the {scale} scale"

    def open_side(self, rows: Responses) -> Floats:
        return np.where(rows.censored != 0, rows.censored, -1.0 * (rows.values == 0))

    def step_of(self, y: Floats, effort: Floats) -> tuple[Floats, Floats]:
        """Around which η, and over what width, the chance of exceeding y rises."""
        mean = np.maximum(y + 0.5 * self.is_discrete, 1e-100)
        return np.log(mean / effort), np.sqrt(self.variance(mean, 0 * mean, effort)) / mean

    def tilt(self, rows: Responses, cavities: Cavities, nugget: float, threads: int) -> Tilted:
        latent = Cavities(cavities.mean, np.maximum(cavities.variance + nugget, 1e-30))
        offset = np.log(rows.effort) if self.effort == "exposure" else 0
        shifted = latent._replace(mean=latent.mean + offset)
        tilted = self._integrate(rows.values, rows.effort, shifted, threads)
        for side in (-1, 1):
            censored = np.flatnonzero(rows.censored == side)
            for first in range(0, len(censored), _CENSORED_AT_ONCE):
                some = censored[first : first + _CENSORED_AT_ONCE]
                part = self._beyond(
                    rows.take(some), latent.take(some), tilted.slope[some], side > 0
                )
                # So far out that it underflows, a row is as good as at its limit.
                kept = part.log_mass > _UNDERFLOW
                pairs = [*zip(tilted[:3], part[:3], strict=True)]
                for whole, new in pairs + [(tilted.scores[k], s) for k, s in part.scores.items()]:
                    whole[some[kept]] = new[kept]
        tilted.scores["nugget"] = (
            tilted.slope**2 - 1 / (latent.variance + tilted.site_variance)
        ) / 2
        return tilted._replace(site_variance=tilted.site_variance + nugget)

    def _beyond(self, rows: Responses, latent: Cavities, slope: Floats, above: bool) -> Tilted:
        """For rows that are known only to lie above, or only below, their values.

        `slope` is the one that they would have at those values, and shows where their mass is.
        """
        limit = rows.values
        variance = np.maximum(latent.variance, 1e-6)
        if self.is_discrete:
            limit = np.floor(limit) if above else np.ceil(limit) - 1
        step, width = self.step_of(limit, rows.effort)
        std = np.sqrt(variance)
        step = (step - latent.mean) / std
        width = np.minimum(width, 1) / std
        pull = (np.maximum if above else np.minimum)(slope * std, 0)
        ends = np.minimum(pull, 0) - _TAIL, np.maximum(pull, 0) + _TAIL
        nodes, weights = nodes_around(step, 2 * width, *ends, _CENSORED_NODES)
        eta = latent.mean[:, None] + std[:, None] * nodes

        def masses(family: Linked) -> Floats:
            tails = family.tail(limit[:, None], eta, rows.effort[:, None], above)
            return np.maximum(weights * tails, 1e-300)

        mass = (shares := masses(self)).sum(axis=1)
        shift = (shares * nodes).sum(axis=1) / mass
        spread = (shares * (nodes - shift[:, None]) ** 2).sum(axis=1) / mass
        precision = np.maximum((1 / spread - 1) / variance, 1e-7 / np.maximum(variance, 1))
        scores = {}
        for key, value in self.given().items():
            up, down = (masses(self.at({key: value * (1 + s * _STEP)})) for s in (1, -1))
            scores[key.kind] = np.log(up.sum(axis=1) / down.sum(axis=1)) / (2 * _STEP * value)
        return Tilted(np.log(mass), shift / std, 1 / precision, scores)


def _working_response(rows: Sample, family: Linked, threads: int) -> StandIn:
    """A regression whose rows have independent effects, plus its scores in the link's units.

    The sites' own values would not do: one that says little may lie anywhere.
    """
    responses = rows.responses
    size = len(rows.points)
    variance = 1.0
    level = responses.values.sum() + family.is_discrete / 2
    level = np.maximum(level / (responses.effort.sum() + family.is_discrete), 1e-100)
    mean = np.full(size, family.link.forward(level))
    for _ in range(_REGRESSION_ROUNDS):
        cavities = Cavities(mean, np.full(size, variance))
        tilted = family.tilt(responses, cavities, 0.0, threads)
        sites = Sites.matching(cavities, tilted)
        trend = sites.trend(rows.basis, variance)
        bends = 1 / (variance + sites.variance)
        mean = (rows.basis @ trend)[:, 0]
        variance *= np.clip(np.sum(((sites.values - mean) * bends) ** 2) / bends.sum(), 0.3, 3)
    values = mean + (sites.values - mean) * bends / bends.mean()
    dispersion = float(bends.sum() / (bends @ sites.variance))
    return StandIn(rows.with_values(values[:, None], trend), family, dispersion)


@dataclass(frozen=True, eq=False)
class LinkedMixture(Mixture):
    family: Linked
    effort: Floats

    @property
    def is_discrete(self) -> bool:
        return self.family.is_discrete

    @property
    def is_binary(self) -> bool:
        return self.is_discrete and bool((self._support()[1] == 1).all())

    @property
    def _rate(self) -> Warped:
        """The expected value given η, for an effort of one."""
        return self.family.link.distribution(self.mu, self.sigma)

    def moments(self) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            mean, std = (self.effort * each for each in self._rate.moments())
            return mean, np.sqrt(std**2 + self.family.variance(mean, std, self.effort))

    def covariance(self, latent: Floats) -> Floats:
        matrix = self._rate.covariance(latent)
        matrix *= self.effort
        matrix *= self.effort[:, None]
        np.fill_diagonal(matrix, self.moments()[1] ** 2)
        return matrix

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.family.draw(self._rate.draw(rng), self.effort, rng)

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        rows = Responses.of(y, self.effort, censored)
        latent = Cavities(self.mu, self.sigma**2)
        return -self.family.tilt(rows, latent, 0.0, 1).log_mass

    def _tail(self, x: Floats, above: bool) -> Floats:
        y = np.maximum(x, 0)
        std = np.maximum(self.sigma, 1e-12)
        step, width = self.family.step_of(y, self.effort)
        step = (step - self.mu) / std
        width = np.minimum(width, 1) / std
        chances = np.empty(len(y))
        sharp = width < 1.5
        ends = np.full(sharp.sum(), _STEP_TAIL)
        crowded = nodes_around(step[sharp], 2 * width[sharp], -ends, ends, _STEP_NODES)
        for rows, (nodes, weights) in (
            (sharp, crowded),
            (~sharp, (_SMOOTH_NODES, _SMOOTH_WEIGHTS)),
        ):
            eta = self.mu[rows, None] + std[rows, None] * nodes
            tails = self.family.quick_tail(y[rows, None], eta, self.effort[rows, None], above)
            chances[rows] = (weights * tails).sum(axis=1) / weights.sum(axis=-1)
        return np.where(x < 0, above, chances)

    def _given(self, z: float) -> tuple[Floats, Floats]:
        """The value's mean and variance, with η so many standard deviations from its mean."""
        eta = np.clip(self.mu + z * self.sigma, -200, 200)
        mean = self.effort * self.family.link.inverse(eta)
        return mean, self.family.variance(mean, 0 * mean, self.effort)

    def _support(self) -> tuple[Floats, Floats]:
        return np.zeros(len(self.mu)), self.family.largest(self.effort)

    def _span(self) -> Span:
        (low, below), (middle, _), (high, above) = map(self._given, (-_REACH, 0, _REACH))
        lower = np.maximum(low - 5 * np.sqrt(below), 0)
        upper = np.minimum(high + 5 * np.sqrt(above) + 8 * above / high, self._support()[1])
        if self.is_discrete:
            lower = np.floor(lower)
            upper = np.ceil(upper)
        return Span(lower, lower, (middle - lower + self.is_discrete) / 2 + 1e-300, upper)

    def _at(self, u: Floats) -> Floats:
        mean, variance = self._given(0)
        shift = self.is_discrete / 2
        slope = 1 - mean / self._support()[1]  # of log mean, by η
        width = (
            np.hypot(slope * self.sigma, np.sqrt(np.log1p(variance / (mean + shift) ** 2))) + 1e-6
        )
        return np.maximum((mean + shift) * np.exp(np.minimum(width * u, 200)) - 2 * shift, 0)
