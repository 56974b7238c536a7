"""The distributions of many predictions at once. Each goes back to one normal variable."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.responses import Responses

_ROWS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """Every array has one entry for each prediction."""

    mu: Floats  # the mean of the normal variable
    sigma: Floats  # and its standard deviation

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def is_binary(self) -> bool:
        return False

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation."""

    @abstractmethod
    def covariance(self, latent: Floats) -> Floats:
        """Of the values, from that of the normal variables.

        The diagonal of that matrix is not read, and all of it may be overwritten.
        """

    @abstractmethod
    def quantiles(self, levels: Floats) -> Floats:
        """Predictions x levels."""

    @abstractmethod
    def exceedance(self, threshold: Floats) -> Floats:
        """P(value > threshold)."""

    @abstractmethod
    def crps(self, y: Floats) -> Floats:
        """The continuous ranked probability score."""

    @abstractmethod
    def log_score(self, y: Floats, censored: Floats | None = None) -> Floats:
        """Minus the logarithm of the density or, where a value has one, of its probability."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """An independent value from each."""

    def take(self, rows: Integers | Flags | slice) -> Self:
        arrays = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)

    def _parts(self, size: int = _ROWS_AT_ONCE) -> Iterator[tuple[slice, Self]]:
        for first in range(0, len(self.mu), size):
            rows = slice(first, first + size)
            yield rows, self.take(rows)

    def _draw_normal(self, rng: np.random.Generator) -> Floats:
        if not self.sigma.any():
            return self.mu
        return self.mu + self.sigma * rng.standard_normal(len(self.mu))

    def tails_around(self, rows: Responses) -> tuple[Floats, Floats]:
        """The chances of a value below, and of one above, all that each row may be."""
        y = rows.values
        sides = [rows.censored < 0, rows.censored > 0]
        before = np.ceil(y) - 1 if self.is_discrete else np.where((y == 0) & ~sides[0], -1e-100, y)
        below = 1 - self.exceedance(before)
        above = self.exceedance(y)
        return np.select(sides, [0, 1 - above], below), np.select(sides, [1 - below, 0], above)

    def quantile_residuals(self, rows: Responses) -> Floats:
        """Standard normal if the distributions are right (Dunn and Smyth, 1996).

        A count, a zero or a censored row gets a random place within its own probability.
        """
        below, above = self.tails_around(rows)
        share = np.random.default_rng(0).random(len(below))
        return np.asarray(ndtri(np.clip(below + share * (1 - above - below), 1e-15, 1 - 1e-15)))
