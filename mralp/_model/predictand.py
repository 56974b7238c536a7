"""What is predicted: trend + field, the expected value that it stands for, or a new value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.distributions.mixture import Distribution, LinkedMixture, StudentMixture
from mralp._model.distributions.normal import Predictive
from mralp._model.families.additive import StudentT
from mralp._model.families.base import Family
from mralp._model.families.link import Linked
from mralp._model.model import ObservationModel
from mralp._model.transforms import Warp
from mralp._solver.joint import require_room_for_matrix


class Predictand(NamedTuple):
    warp: Warp | None = None  # from the scale of trend + field
    nugget: float = 0.0
    family: Family | None = None  # if its errors are wanted too
    fields: int = 1

    @staticmethod
    def of(
        observation: ObservationModel, nugget: float, is_new: bool, latent: bool = False
    ) -> "Predictand":
        warp = None if latent else observation.link
        family = observation.family
        if not is_new:
            return Predictand(warp)
        return Predictand(warp, nugget, None if latent and isinstance(family, Linked) else family)

    def given(
        self,
        mean: Floats,
        variance: Floats,
        shares: Floats | float = 1.0,
        effort: Floats | None = None,
    ) -> Distribution:
        """From the moments of trend + field, and each target's share of the nugget.

        The mean may be targets x fields. The result then has each target's fields in turn.
        """
        if self.fields > 1:
            std = np.sqrt(variance + self.nugget * shares).repeat(self.fields)
            return Predictive(mean.ravel(), std, self.warp)
        mean = mean.ravel()
        if isinstance(self.family, StudentT):
            return StudentMixture(mean, np.sqrt(variance), self.nugget, self.family.df)
        std = np.sqrt(variance + self.nugget * shares)
        if isinstance(self.family, Linked):
            return LinkedMixture(mean, std, self.family, Responses.of(mean, effort).effort)
        return Predictive(mean, std, self.warp)

    def by_field(self, answer: Floats) -> Floats:
        """An answer of `given`'s result, with a second axis for the fields if there are several."""
        return answer if self.fields == 1 else answer.reshape(-1, self.fields, *answer.shape[1:])

    def covariance(self, means: Floats, matrix: Floats, shares: Floats | float) -> Floats:
        """From each field's mean and the covariance of trend + field, which is overwritten.

        Errors add to the diagonal alone. Several fields make a last axis.
        """
        if self.fields > 1:
            require_room_for_matrix(len(matrix), len(matrix) * self.fields, 0)
            one = self._replace(fields=1)
            return np.dstack(
                [one.covariance(mean, matrix.copy(), shares) for mean in means[:, None]]
            )
        mean = means[0]
        variance = matrix.diagonal().copy()
        np.fill_diagonal(matrix, variance + self.nugget * shares)
        matrix = Predictive(mean, np.sqrt(matrix.diagonal()), self.warp).covariance(matrix)
        if self.family is not None:
            np.fill_diagonal(matrix, self.given(mean, variance, shares).moments()[1] ** 2)
        return matrix


class Question(NamedTuple):
    answer: Callable[[Distribution], Floats]
    columns: str | tuple[float, ...]  # the name of its one result, or a label for each of several
