"""The predictions of several responses, each with a distribution of its own kind."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._model.distributions.base import Distribution


@dataclass(frozen=True, eq=False)
class Interleaved(Distribution):
    parts: tuple[Distribution, ...]
    part: Integers  # of each prediction; -1 where there is none, and all answers are NaN
    place: Integers  # in that part

    @staticmethod
    def of_rows(
        parts: Sequence[Distribution], rows: Sequence[Integers], size: int
    ) -> "Interleaved":
        """Row by row, and within a row response by response. Each part has only some rows."""
        mu, sigma = np.full((2, size, len(parts)), np.nan)
        part, place = np.full((2, size, len(parts)), -1)
        for number, (each, own) in enumerate(zip(parts, rows, strict=True)):
            mu[own, number] = each.mu
            sigma[own, number] = each.sigma
            part[own, number] = number
            place[own, number] = np.arange(len(own))
        return Interleaved(mu.ravel(), sigma.ravel(), tuple(parts), part.ravel(), place.ravel())

    def _merged(self, answer: Callable[..., Any], *arguments: Floats) -> Floats:
        """The arguments have one value for all predictions, or one for each."""
        results = np.empty(0)
        for number, each in enumerate(self.parts):
            rows = np.flatnonzero(self.part == number)
            own = answer(
                each.take(self.place[rows]), *(x[rows] if x.ndim else x for x in arguments)
            )
            if not number:
                results = np.full((len(self.part), *own.shape[1:]), np.nan)
            results[rows] = own
        return results

    def moments(self) -> tuple[Floats, Floats]:
        mean, std = self._merged(lambda each: np.column_stack(each.moments())).T
        return mean, std

    def covariance(self, latent: Floats) -> Floats:
        raise TypeError("Each response has a covariance matrix of its own.")

    def quantiles(self, levels: Floats) -> Floats:
        return self._merged(lambda each: each.quantiles(levels))

    def exceedance(self, threshold: Floats) -> Floats:
        return self._merged(lambda each, own: each.exceedance(own), np.asarray(threshold))

    def crps(self, y: Floats) -> Floats:
        return self._merged(lambda each, own: each.crps(own), y)

    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        sides = np.zeros(len(y)) if censored is None else censored
        return self._merged(lambda each, *own: each.log_score(*own), y, sides)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._merged(lambda each: each.draw(rng))


def side_by_side(*parts: Distribution) -> Interleaved:
    """Of parts that all have every row."""
    size = len(parts[0].mu)
    return Interleaved.of_rows(parts, [np.arange(size)] * len(parts), size)
