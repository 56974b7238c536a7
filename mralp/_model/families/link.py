"""What the families with a link share. There η = trend + field + an error of the nugget's size."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from mralp._core import tilted
from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.families.base import Cavities, Family, Tilted
from mralp._model.transforms import BoxCox, Warp

LARGEST_VARIANCE = 1e4  # of the field, on the link scale
_CENSORED_NODES = 96
_CENSORED_AT_ONCE = 5000
_TAIL = 8.0
_UNDERFLOW = -400.0
_STEP = 1e-5  # of the differences by a parameter, for censored rows


class Integrals(NamedTuple):
    """The columns of `tilted.integrate`."""

    log_mass: Floats
    slope: Floats
    site_variance: Floats
    first: Floats
    first_moment: Floats
    second: Floats
    second_moment: Floats

    def tilted(self, constant: Floats, **scores: Floats) -> Tilted:
        return Tilted(self.log_mass + constant, self.slope, self.site_variance, scores)


def logistic(linear: Floats, count: Floats, normal: Cavities, threads: int) -> Integrals:
    """Of the log-likelihood linear η - count log(1 + e^η)."""
    return Integrals(*tilted.integrate(True, linear, count, count, 0, 0, *normal[:2], threads).T)


def exponential(
    linear: Floats | float,
    first: Floats | float,
    second: Floats | float,
    s: float,
    t: float,
    normal: Cavities,
    threads: int,
) -> Integrals:
    """Of the log-likelihood linear η - first e^sη - second e^tη."""
    a, b, c = (np.broadcast_to(each, len(normal.mean)) for each in (linear, first, second))
    return Integrals(*tilted.integrate(False, a, b, c, s, t, *normal[:2], threads).T)


def nodes_around(
    step: Floats, width: Floats, lower: Floats, upper: Floats, count: int
) -> tuple[Floats, Floats]:
    """For each row, nodes and weights for the standard normal density that crowd around a step."""
    step = np.clip(step, lower, upper)
    width = np.clip(width, 1e-3, 100)
    first, last = (np.arcsinh((end - step) / width) for end in (lower, upper))
    even = np.linspace(first, last, count, axis=1)
    nodes = step[:, None] + width[:, None] * np.sinh(even)
    spacing = (width * (even[:, 1] - even[:, 0]))[:, None] * np.cosh(even)
    return nodes, spacing * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Linked(Family):
    """The value's mean is the effort times the inverse link of η."""

    link: ClassVar[Warp] = BoxCox("log")
    is_discrete: ClassVar[bool] = False
    effort = "exposure"
    limits: ClassVar = {"variance": (1e-12, LARGEST_VARIANCE)}

    def _integrate(self, y: Floats, effort: Floats, normal: Cavities, threads: int) -> Tilted:
        """`normal` is the distribution of η, plus the logarithm of any exposure."""
        raise NotImplementedError

    def tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        """P(value > y) or P(value ≤ y) given η. That of counts is smooth between whole y."""
        raise NotImplementedError

    def quick_tail(self, y: Floats, eta: Floats, effort: Floats, above: bool) -> Floats:
        """The same, to about 1e-4."""
        return self.tail(y, eta, effort, above)

    def variance(self, mean: Floats, std: Floats, effort: Floats) -> Floats:
        """The value's variance given η, averaged over an expected value with this mean and std."""
        raise NotImplementedError

    def started(self, rows: Responses) -> Self:
        """With little dispersion, on the scale of the values."""
        return self

    def noisier(self, factor: float) -> Self:
        """With its own dispersion multiplied."""
        return self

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
        found = self._integrate(rows.values, rows.effort, shifted, threads)
        for side in (-1, 1):
            censored = np.flatnonzero(rows.censored == side)
            for first in range(0, len(censored), _CENSORED_AT_ONCE):
                some = censored[first : first + _CENSORED_AT_ONCE]
                part = self._beyond(rows.take(some), latent.take(some), found.slope[some], side > 0)
                # So far out that it underflows, a row is as good as at its limit.
                kept = part.log_mass > _UNDERFLOW
                pairs = [*zip(found[:3], part[:3], strict=True)]
                for whole, new in pairs + [(found.scores[k], s) for k, s in part.scores.items()]:
                    whole[some[kept]] = new[kept]
        found.scores["nugget"] = (found.slope**2 - 1 / (latent.variance + found.site_variance)) / 2
        return found._replace(site_variance=found.site_variance + nugget)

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
        for key, value in self.values.items():
            up, down = (masses(self.at({key: value * (1 + s * _STEP)})) for s in (1, -1))
            scores[key.kind] = np.log(up.sum(axis=1) / down.sum(axis=1)) / (2 * _STEP * value)
        return Tilted(np.log(mass), shift / std, 1 / precision, scores)
