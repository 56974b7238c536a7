"""A linear pool: the value comes from one of several distributions, each with its chance."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Self

import numpy as np
from scipy.special import logsumexp

from mralp._core.arrays import Flags, Floats, Integers
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.mixture import Span, nodes_between

_BISECTIONS = 32
_LANDMARKS = np.array([1e-5, 0.25, 0.5, 0.75, 1 - 1e-5])


def pooled_moments(weights: Floats, moments: Iterable[Sequence[Floats]]) -> tuple[Floats, Floats]:
    """The mean and the standard deviation, from each member's."""
    means, stds = map(np.array, zip(*moments, strict=True))
    mean = np.tensordot(weights, means, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        return mean, np.sqrt(np.tensordot(weights, stds**2 + (means - mean) ** 2, 1))


def pool_of(weights: Floats, *members: Distribution) -> "Pool":
    """It is NaN where any member is."""
    return Pool(*pooled_moments(weights, ((x.mu, x.sigma) for x in members)), members, (*weights,))


@dataclass(frozen=True, eq=False)
class Pool(Distribution):
    members: tuple[Distribution, ...]
    weights: tuple[float, ...]

    @property
    def is_discrete(self) -> bool:
        return self.members[0].is_discrete

    @property
    def is_binary(self) -> bool:
        return self.members[0].is_binary

    def take(self, rows: Integers | Flags | slice) -> Self:
        members: Any = tuple(member.take(rows) for member in self.members)
        return replace(super().take(rows), members=members)

    def _average(self, answers: Iterable[Floats]) -> Floats:
        return np.asarray(np.tensordot(self.weights, np.array([*answers]), 1))

    def moments(self) -> tuple[Floats, Floats]:
        return pooled_moments(np.array(self.weights), (each.moments() for each in self.members))

    def covariance(self, latent: Floats) -> Floats:
        raise TypeError("Each member has a covariance matrix of its own.")

    def exceedance(self, threshold: Floats) -> Floats:
        return self._average(member.exceedance(threshold) for member in self.members)

    def quantiles(self, levels: Floats) -> Floats:
        """Each lies between the members' own."""
        own = np.array([member.quantiles(levels) for member in self.members])
        brackets = zip(levels, own.min(axis=0).T, own.max(axis=0).T, strict=True)
        return np.column_stack([self._quantile(*bracket) for bracket in brackets])

    def _quantile(self, level: float, lower: Floats, upper: Floats) -> Floats:
        upper = np.where(self.exceedance(lower) <= 1 - level, lower, upper)
        lower = lower.copy()
        for _ in range(_BISECTIONS):
            rows = np.flatnonzero(upper - lower > self.is_discrete)
            if not len(rows):
                break
            middle = (lower[rows] + upper[rows]) / 2
            middle = np.floor(middle) if self.is_discrete else middle
            is_low = self.take(rows).exceedance(middle) > 1 - level
            lower[rows[is_low]] = middle[is_low]
            upper[rows[~is_low]] = middle[~is_low]
        return upper

    def distances(self) -> Floats:
        """Members x members x predictions: Cramér's, the integral of (F - G)²."""
        count = len(self.members)
        distances = np.zeros((count, count, len(self.mu)))
        for rows, part in self._parts():
            span = part._span()
            for ends in ((span.lower, span.origin), (span.origin, span.upper)):
                nodes, weights = nodes_between(*ends, span, self.is_discrete)
                row, node = np.nonzero(weights)
                tails = [each.take(row).exceedance(nodes[row, node]) for each in part.members]
                for i, j in combinations(range(count), 2):
                    squares = weights[row, node] * (tails[i] - tails[j]) ** 2
                    distances[i, j, rows] += np.bincount(row, squares, len(nodes))
        return distances + distances.transpose(1, 0, 2)

    def _span(self) -> Span:
        landmarks = np.array([member.quantiles(_LANDMARKS) for member in self.members])
        lower = landmarks[:, :, 0].min(axis=0)
        upper = landmarks[:, :, -1].max(axis=0)
        first, median, third = landmarks.mean(axis=0).T[1:-1]
        scale = np.maximum((third - first) / 2, 1e-4 * (upper - lower) + 1e-300)
        return Span(lower, np.floor(median) if self.is_discrete else median, scale, upper)

    def crps(self, y: Floats) -> Floats:
        """The members' mean, less what they gain by differing."""
        gain = np.einsum("i,j,ijk->k", self.weights, self.weights, self.distances()) / 2
        return np.asarray(self._average(member.crps(y) for member in self.members) - gain)

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        logs = -np.array([member.log_score(y, censored) for member in self.members])
        return np.asarray(-logsumexp(logs, axis=0, b=np.array(self.weights)[:, None]))

    def draw(self, rng: np.random.Generator) -> Floats:
        chosen = rng.choice(len(self.members), len(self.mu), p=self.weights)
        return np.asarray(np.choose(chosen, [member.draw(rng) for member in self.members]))
