"""What a fit leaves of each row, given the others. All the checks share it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mralp._assess.diagnostics.neighbour_residuals import FALSE_ALARMS, NeighbourResiduals
from mralp._core.arrays import Floats, Integers
from mralp._estimate.fitted import Fitted
from mralp._estimate.identifiability import original_rows
from mralp._model.families.sites import Cavities

FEWEST_ROWS = 50
_FEWEST_PLACES = 15
_SAMPLED = 20_000  # errors
_FEW = 0.02  # the share of rows that may be called outliers
_SUSPECT = 2.0  # standard deviations of a site from its cavity
_MOST_SUSPECTS = 20_000


class Outliers(NamedTuple):
    rows: Integers  # the worst first
    replicates: Integers  # in which each is farthest
    are_few: bool


@dataclass(eq=False)
class Residuals:
    """Gaussian values are judged by their nearest neighbours, and others by their cavities."""

    fitted: Fitted
    threads: int

    @property
    def has_cavities(self) -> bool:
        """Neighbours say little of a sum of unlike terms."""
        return self.fitted.has_sites or not self.fitted.model.field.is_plain

    @cached_property
    def kept(self) -> Integers:
        """The rows that are judged."""
        sample = self.fitted.sample
        return np.arange(sample.size) if self.has_cavities else original_rows(sample)

    @property
    def are_enough(self) -> bool:
        count = len(self.kept)
        return count * self.fitted.sample.replicates >= FEWEST_ROWS and count >= _FEWEST_PLACES

    @cached_property
    def neighbours(self) -> NeighbourResiduals:
        return NeighbourResiduals.of(self.fitted, self.kept, self.threads)

    @cached_property
    def cavities(self) -> Cavities:
        return self.fitted.posterior.cavities(self.threads, rough=True)

    @cached_property
    def outliers(self) -> Outliers:
        """Their rows count among those that are `kept`."""
        if self.has_cavities:
            rows = self._beyond_cavities()
            replicates = np.zeros_like(rows)
        else:
            rows, replicates = self.neighbours.outliers()
        most = max(_FEW * len(self.kept) * self.fitted.sample.replicates, 3)
        return Outliers(rows, replicates, len(rows) <= most)

    @cached_property
    def independent(self) -> tuple[Integers, Floats]:
        """Rows and standardised errors of Gaussian values, without the outliers if they are few."""
        rows, _, are_few = self.outliers
        return self.neighbours.independent(_SAMPLED, rows if are_few else rows[:0])

    def _beyond_cavities(self) -> Integers:
        """The rows that are too far in a tail of their distribution given the others."""
        fitted = self.fitted
        total = self.cavities.variance + fitted.sample.error_variances(fitted.nugget)
        sizes = abs(fitted.sample.values[:, 0] - self.cavities.mean) / np.sqrt(total)
        suspects = np.argsort(-sizes)[: min((sizes > _SUSPECT).sum(), _MOST_SUSPECTS)]
        rows = fitted.observed.of_replicates(slice(1)).take(suspects)
        mean, variance, _ = self.cavities.take(suspects)
        predicted = fitted.new_values(rows, mean, variance)
        chances = 1 - np.maximum(*predicted.tails_around(rows.responses))
        # The parameters are estimates, and tails are where that shows: hence the margin.
        count = (chances < FALSE_ALARMS / 20 / len(sizes)).sum()
        return suspects[np.argsort(chances, kind="stable")][:count]
