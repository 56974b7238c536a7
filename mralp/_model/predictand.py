"""What is predicted: trend + field, the expected value that it stands for, or a new value."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Family
from mralp._model.transforms import IDENTITY, Transform
from mralp._solver.joint import require_room_for_matrix

_DRAWS_AT_ONCE = 1_000_000


class Predictand(NamedTuple):
    link: Link = IDENTITY  # to the scale of trend + field
    nugget: float = 0.0
    family: Family | None = None  # if its errors are wanted too
    replicates: int = 1
    is_expected: bool = False  # the nugget's errors are averaged out, and not added

    @property
    def is_linear(self) -> bool:
        """Whether its mean is that of trend + field."""
        return isinstance(self.link, Transform) and self.link.is_identity

    def given(
        self,
        mean: Floats,
        variance: Floats,
        shares: Floats | float = 1.0,
        effort: Floats | None = None,
    ) -> Distribution:
        """From the moments of trend + field, and each target's share of the nugget.

        The mean may be targets x replicates. The result then has each target's replicates in turn.
        """
        mean = mean.ravel()
        nugget = self.nugget * shares
        if self.replicates > 1:
            nugget = np.broadcast_to(nugget, len(variance)).repeat(self.replicates)
            variance = variance.repeat(self.replicates)
        if self.is_expected:
            return self.link.expected(mean, np.sqrt(variance), nugget)
        if self.family is None:
            return self.link.distribution(mean, np.sqrt(variance + nugget))
        effort = Responses.of(mean, effort).effort
        return self.family.new_values(mean, variance, nugget, effort, self.link)

    def by_replicate(self, answer: Floats) -> Floats:
        """An answer of `given`'s result, with a second axis if there are several replicates."""
        return (
            answer
            if self.replicates == 1
            else answer.reshape(-1, self.replicates, *answer.shape[1:])
        )

    def covariance(self, means: Floats, matrix: Floats, shares: Floats | float) -> Floats:
        """From each replicate's mean and the covariance of trend + field, which is overwritten.

        Errors add to the diagonal alone. Several replicates make a last axis.
        """
        if self.replicates == 1:
            return self.given(means[0], matrix.diagonal().copy(), shares).covariance(matrix)
        require_room_for_matrix(len(matrix), len(matrix) * self.replicates, 0)
        one = self._replace(replicates=1)
        return np.dstack([one.covariance(mean, matrix.copy(), shares) for mean in means[:, None]])

    def draws(self, latent: Floats, shares: Floats | float, rng: np.random.Generator) -> Floats:
        """From joint draws of trend + field, with a row for each target, which are overwritten."""
        if self.is_linear and not self.nugget:
            return latent
        one = self._replace(replicates=1)
        width = math.prod(latent.shape[1:])
        height = _DRAWS_AT_ONCE // width + 1
        for first in range(0, len(latent), height):
            part = latent[first : first + height]
            share = np.broadcast_to(shares, len(latent))[first : first + height].repeat(width)
            part[:] = one.given(part, np.zeros(part.size), share).draw(rng).reshape(part.shape)
        return latent


class Question(NamedTuple):
    answer: Callable[[Distribution], Floats]
    columns: str | tuple[float, ...]  # the name of its one result, or a label for each of several
