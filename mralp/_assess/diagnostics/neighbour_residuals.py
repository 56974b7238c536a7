"""What a fitted model leaves of each row, given its nearest others; and the outliers.

A row given any other rows is exactly normal under the model, so its neighbours serve as well as all
rows would.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from mralp._core.arrays import Floats, Integers
from mralp._data.sample import SILENT_ERROR, Sample, column_chunks
from mralp._estimate.fitted import Fitted
from mralp._inference.engines.vecchia import Vecchia, VecchiaEngine
from mralp._inference.neighbours import Ordering, Subsample

FALSE_ALARMS = 0.002  # of each test
_NEIGHBOURS = 12
_AT_ONCE = 250_000
# outliers matter if they have the first share of all squared errors, or cause the second share of
# the other rows'. Rough places of a real field also stand out, but mislead their neighbours less.
_DOMINANT = 0.5
_MISLEADING = 0.1


def silenced(sample: Sample, rows: Integers, variance: float) -> Sample:
    """Those rows keep their places and say nothing, beside a field of about this variance."""
    noise = sample.error_variances(0)
    noise[rows] = SILENT_ERROR * variance
    return replace(sample, noise=noise)


class NeighbourResiduals(NamedTuple):
    fitted: Fitted
    residuals: Sample
    ordering: Ordering
    nugget: float

    @staticmethod
    def of(fitted: Fitted, kept: Integers, threads: int) -> "NeighbourResiduals":
        sample = fitted.sample
        evaluation = fitted.posterior.evaluation(threads, keep=False)
        residuals = sample.residuals - sample.basis @ evaluation.trend
        bare = replace(sample.here(), basis=sample.basis[:, :0], values=residuals, rough_trend=None)
        bare = bare if len(kept) == len(residuals) else bare.subset(kept)
        ordering = Ordering(bare.points, fitted.record.seed, threads)
        return NeighbourResiduals(fitted, bare, ordering, fitted.nugget + evaluation.added_nugget)

    def _neighbours(self, rows: Integers, later_too: bool) -> Vecchia:
        ordering = self.ordering
        first = self.residuals.of_replicates(slice(1))
        subsample = Subsample(ordering.rank, rows, np.ones(len(rows)), later_too)
        engine = VecchiaEngine(ordering, subsample, _NEIGHBOURS)
        return engine.likelihood(
            first, self.fitted.covariance, self.nugget, self.fitted.model.method
        )

    def _all_rows(self) -> Iterator[Vecchia]:
        order = self.ordering.index(self.fitted.covariance).order
        for first in range(0, len(order), _AT_ONCE):
            yield self._neighbours(order[first : first + _AT_ONCE], later_too=True)

    def _errors(self, vecchia: Vecchia) -> Floats:
        """Rows x replicates, over their standard deviations."""
        parts = map(self.residuals.of_replicates, column_chunks(self.residuals.replicates))
        each = [vecchia] if self.residuals.replicates == 1 else map(vecchia.on, parts)
        return np.hstack([one.errors(self.fitted.covariance, self.nugget)[0] for one in each])

    def outliers(self) -> tuple[Integers, Integers]:
        """Those far from what their neighbours say, unless a neighbour is farther still.

        The worst come first. Each has the field in which it is farthest.
        """
        rows = len(self.residuals.values)
        count = self.residuals.values.size
        sizes = np.empty(rows)
        replicates = np.empty(rows, np.intp)
        suspects = []
        bar = -stdtrit(count / 4, FALSE_ALARMS / (2 * count))
        for vecchia in self._all_rows():
            errors = abs(self._errors(vecchia))
            sizes[vecchia.rows] = errors.max(axis=1)
            replicates[vecchia.rows] = errors.argmax(axis=1)
            # outliers inflate the nugget that they are measured by, so the median lowers the bar.
            spread = np.clip(np.median(errors[:: errors.shape[1]]) / ndtri(0.75), 0.5, 1)
            suspects.append(vecchia.neighbours(np.flatnonzero(sizes[vecchia.rows] > bar * spread)))
        near = np.vstack(suspects)
        outliers = near[sizes[near].max(axis=1) <= sizes[near[:, -1]], -1]
        outliers = outliers[np.argsort(-sizes[outliers])]
        return outliers, replicates[outliers]

    def spoil_the_map(self, outliers: Integers) -> bool:
        """Of one replicate."""
        covariance = self.fitted.covariance
        own = 0.0
        others = 0.0
        left = 0.0
        quiet = silenced(self.residuals, outliers, covariance.variance + self.nugget)
        for vecchia in self._all_rows():
            errors, std = vecchia.errors(covariance, self.nugget)
            without, wider = vecchia.on(quiet).errors(covariance, self.nugget)
            is_outlier = np.isin(vecchia.rows, outliers)
            own += np.sum(errors[is_outlier] ** 2)
            others += np.sum(errors[~is_outlier] ** 2)
            left += np.sum((without[:, 0] * wider / std)[~is_outlier] ** 2)
        return bool(own > _DOMINANT * (own + others) or left < (1 - _MISLEADING) * others)

    def independent(self, count: int, outliers: Integers) -> tuple[Integers, Floats]:
        """The rows and errors of about so many values, each given earlier rows, no outlier."""
        rank = self.ordering.rank
        replicates = self.residuals.replicates
        rows = np.flatnonzero(rank >= len(rank) - max(count // replicates, count // 20))
        vecchia = self._neighbours(rows, later_too=False)
        clean = ~np.isin(vecchia.neighbours(np.arange(len(rows))), outliers).any(axis=1)
        return vecchia.rows[clean].repeat(replicates), self._errors(vecchia)[clean].ravel()
