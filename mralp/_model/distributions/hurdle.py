"""The product of a presence and an amount, which are independent."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from mralp._core.arrays import Flags, Floats, Integers
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.mixture import Mixture, Span
from mralp._model.distributions.normal import Warped, normal_density

_NODES = np.linspace(-6, 6, 49)
_WEIGHTS = normal_density(_NODES) / normal_density(_NODES).sum()
_REACH = 6.0
_TINY = 1e-150


def product_of(presence: Distribution, amount: Distribution) -> "_Product":
    """Of a probability and an expected amount; or of a new presence and a new amount.

    It is NaN where either is.
    """
    known = np.isfinite(presence.mu + amount.mu)
    moments = np.full((4, len(known)), np.nan)
    moments[:, known] = *presence.take(known).moments(), *amount.take(known).moments()
    kind: Any = NewAmount if presence.is_discrete else ExpectedAmount
    mu = np.where(known, amount.mu, np.nan)
    product: _Product = kind(mu, amount.sigma, presence, amount, *moments)
    return product


@dataclass(frozen=True, eq=False)
class _Product(Mixture):
    """Its normal variable is the amount's."""

    presence: Distribution
    amount: Distribution
    chance: Floats
    chance_std: Floats
    size: Floats
    size_std: Floats

    def take(self, rows: Integers | Flags | slice) -> Self:
        parts: Any = {"presence": self.presence.take(rows), "amount": self.amount.take(rows)}
        return replace(super().take(rows), **parts)

    def moments(self) -> tuple[Floats, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            of_amount = np.hypot(self.chance, self.chance_std) * self.size_std
            return self.chance * self.size, np.hypot(of_amount, self.chance_std * self.size)

    def covariance(self, latent: Floats) -> Floats:
        """From the two parts' matrices, stacked."""
        of_presence = self.presence.covariance(latent[0])
        of_amount = self.amount.covariance(latent[1])
        matrix = of_presence * (of_amount + np.outer(self.size, self.size))
        return matrix + of_amount * np.outer(self.chance, self.chance)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.presence.draw(rng) * self.amount.draw(rng)

    def _support(self) -> tuple[Floats, Floats]:
        return np.zeros(len(self.mu)), np.full(len(self.mu), np.inf)

    def _at(self, u: Floats) -> Floats:
        """The lognormal with its moments."""
        mean, std = (np.clip(each, _TINY, 1 / _TINY) for each in self.moments())
        width = np.sqrt(np.log1p(np.minimum(std / mean, 1e50) ** 2)) + 1e-9
        return mean * np.exp(np.clip(width * u - width**2 / 2, -300, 300))

    def _span(self) -> Span:
        zeros = np.zeros(len(self.mu))
        return Span(zeros, zeros, self._at(zeros - 1), self._at(zeros + _REACH))


@dataclass(frozen=True, eq=False)
class NewAmount(_Product):
    def _tail(self, x: Floats, above: bool) -> Floats:
        chances = np.where(x < 0, 1, self.chance * self.amount.exceedance(np.maximum(x, 0)))
        return chances if above else 1 - chances

    def crps(self, y: Floats) -> Floats:
        """E|Y - y| - E|Y - Y'| / 2 is linear in the amount's scores at y and at zero."""
        absent = 1 - self.chance
        of_amount = self.amount.crps(y) - absent * self.amount.crps(0 * y)
        return absent * y + self.chance * of_amount

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        present = y > 0
        scores = self.presence.log_score(present.astype(float))
        scores[present] += self.amount.take(present).log_score(y[present])
        return scores


@dataclass(frozen=True, eq=False)
class ExpectedAmount(_Product):
    presence: Warped
    amount: Warped

    def _tail(self, x: Floats, above: bool) -> Floats:
        """The factor that varies less is integrated over, so that the integrand has no step."""
        by_presence = self.chance_std * self.size < self.size_std * self.chance
        chances = np.zeros(len(x))
        for rows, narrow, wide in (
            (by_presence, self.presence, self.amount),
            (~by_presence, self.amount, self.presence),
        ):
            others = wide.take(rows)
            limits = x[rows] / np.clip(narrow.take(rows).at(_NODES).T, _TINY, 1 / _TINY)
            chances[rows] = _WEIGHTS @ others.exceedance(limits)
        return chances if above else 1 - chances

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        chances = self.presence.at(_NODES).T
        logs = -self.amount.log_score(y / chances) - np.log(chances)
        return np.asarray(-logsumexp(logs, axis=0, b=_WEIGHTS[:, None]))
