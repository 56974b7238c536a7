"""The empirical variograms of several responses, each with the fitted one as its expectation.

The residuals from an estimated trend have the covariance C - X V Xᵀ, where V is that of the
coefficients. So each product of two residuals gets its entry of X V Xᵀ back.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._data.targets import Targets
from mralp._estimate.responses.state import CokrigedState
from mralp._predict.joint import conditional_draws
from mralp._solver.stacking import labelled, responses_of
from mralp.empirical import Variogram, averaged_in_bins, pairs_in_bins

_ENOUGH_ROWS = 500  # that two responses share


class Binning(NamedTuple):
    points: Floats  # of all the values
    edges: Floats
    max_pairs: int
    rng: np.random.Generator

    def averages(
        self,
        of_pair: Callable[[Integers, Integers], Floats],
        values: Integers | slice,
        others: Integers | slice | None = None,
    ) -> Variogram:
        """Over the pairs among some values, or between those and others."""
        second = None if others is None else self.points[others]
        pairs = pairs_in_bins(self.points[values], self.edges, self.max_pairs, self.rng, second)
        return averaged_in_bins((distance, of_pair(a, b)) for a, b, distance in pairs)


@dataclass(frozen=True, eq=False)
class ResponseResiduals:
    """From the trend, in the units of the transformed responses, one response after another."""

    whole: CokrigedState
    name: str  # of what they come from
    values: Floats
    known_errors: Floats  # their variances
    nugget: Floats  # its matrix, with the mean of each response's known errors
    trend_covariance: Floats

    @staticmethod
    def of(whole: CokrigedState, rng: np.random.Generator, threads: int) -> "ResponseResiduals":
        fitted = whole.fitted.gathered()
        sample = fitted.sample
        responses = responses_of(sample.points)
        spreads = np.array([response.spread for response in whole.responses])[responses]
        evaluation = fitted.posterior.evaluation(threads, keep=False)
        if fitted.has_sites:
            name = "a draw, given the data"
            targets = Targets(labelled(sample.unlabelled, responses), sample.basis)
            shown = conditional_draws(fitted, targets, 1, rng, threads)
            errors = np.zeros(sample.size)
            nugget = np.zeros_like(whole.matrices()[-1])
        else:
            name = "data"
            shown = sample.values
            errors = sample.error_variances(0) * spreads**2
            means = [errors[values].mean() for values in whole.value_ranges]
            nugget = whole.matrices()[-1] + np.diag(means)
        trend = sample.basis @ (sample.least_squares + evaluation.trend)
        values = (shown - trend)[:, 0] * spreads
        return ResponseResiduals(whole, name, values, errors, nugget, evaluation.trend_covariance)

    def _factors(self, first: int, second: int) -> tuple[Floats, Floats]:
        """With a column for each value. Two columns' dot product estimates their covariance."""
        whole = self.whole
        columns = [whole.parts[number].columns for number in (first, second)]
        values = [whole.value_ranges[number] for number in (first, second)]
        bases = [
            whole.responses[i].spread * whole.responses[i].observed.basis for i in (first, second)
        ]
        doubt = bases[0] @ self.trend_covariance[columns[0], columns[1]]
        left = np.vstack([self.values[values[0]], doubt.T])
        right = np.vstack([self.values[values[1]], bases[1].T])
        return left, right

    def _shared(self, first: int, second: int) -> tuple[Integers, Integers]:
        """The places, among each one's values, of the rows that have both."""
        rows, others = (self.whole.responses[number].rows for number in (first, second))
        _, in_first, in_second = np.intersect1d(rows, others, return_indices=True)
        return in_first, in_second

    def share_enough(self, first: int, second: int) -> bool:
        fewest = min(len(self.whole.responses[number].rows) for number in (first, second))
        return len(self._shared(first, second)[0]) >= min(_ENOUGH_ROWS, max(fewest / 2, 2))

    def direct(self, number: int, binning: Binning) -> Variogram:
        """Each pair is brought to the mean of the known errors."""
        values = self.whole.value_ranges[number]
        left, right = self._factors(number, number)
        excess = self.known_errors[values] - self.known_errors[values].mean()

        def of_pair(a: Integers, b: Integers) -> Floats:
            return (_product_of_differences(left, right, a, b) - excess[a] - excess[b]) / 2

        return binning.averages(of_pair, values)

    def cross(self, first: int, second: int, binning: Binning) -> Variogram:
        """Over the rows that have both."""
        in_first, in_second = self._shared(first, second)
        left, right = self._factors(first, second)
        left = left[:, in_first]
        right = right[:, in_second]
        values = self.whole.value_ranges[first].start + in_first
        return binning.averages(lambda a, b: _product_of_differences(left, right, a, b) / 2, values)

    def from_covariance(self, first: int, second: int, sill: float, binning: Binning) -> Variogram:
        """Over all pairs of a value of each, but for those of one row, whose errors correlate."""
        left, right = self._factors(first, second)
        rows, other_rows = (self.whole.responses[number].rows for number in (first, second))

        def of_pair(a: Integers, b: Integers) -> Floats:
            product = sum(x[a] * y[b] for x, y in zip(left, right, strict=True))
            return np.where(rows[a] == other_rows[b], np.nan, sill - product)

        ranges = self.whole.value_ranges
        return binning.averages(of_pair, ranges[first], ranges[second])


def _product_of_differences(left: Floats, right: Floats, a: Integers, b: Integers) -> Floats:
    factors = zip(left, right, strict=True)
    return np.asarray(sum((x[a] - x[b]) * (y[a] - y[b]) for x, y in factors))
