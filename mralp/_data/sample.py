"""The rows that a model is fitted to, as arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.responses import Responses
from mralp._plan.resolution import Errors, planning_errors
from mralp._solver.stacking import RESPONSE, responses_of

SILENT_ERROR = 1e14  # an error variance that leaves a row no say, over that of a row
_COLUMNS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Sample:
    """Observations, in the caller's order."""

    points: Floats
    basis: Floats  # of the trend
    values: Floats  # n x replicates, which are independent and share the covariance
    noise: Floats | None
    rough_trend: Floats | None = None  # coefficients, unless the basis is orthonormal on these rows
    nugget_shares: Floats | None = None  # each row's factor on the nugget
    effort: Floats | None = None  # the trials or the exposure
    censored: Floats | None = None  # -1 or 1 where the true value is below or above the one given
    is_stacked: bool = False  # its rows are the values of several responses, as in stacking.py

    @property
    def unlabelled(self) -> Floats:
        return self.points[:, :RESPONSE] if self.is_stacked else self.points

    @property
    def responses(self) -> Responses:
        """Row by row, and within a row field by field."""
        noise = None if self.noise is None else self.noise.repeat(self.replicates)
        return Responses.of(self.values.ravel(), self.effort, self.censored, noise)

    @property
    def replicates(self) -> int:
        return int(self.values.shape[1])

    @property
    def size(self) -> int:
        """The number of rows that it stands for."""
        return len(self.points)

    @cached_property
    def least_squares(self) -> Floats:
        return self.basis.T @ self.values if self.rough_trend is None else self.rough_trend

    @property
    def residuals(self) -> Floats:
        """What the solver sees: a large mean would cancel in its sums of squares."""
        return self.values - self.basis @ self.least_squares

    @property
    def equals_its_trend(self) -> bool:
        return bool(abs(self.residuals).max() <= 1e-11 * abs(self.values).max())

    @property
    def solver_noise(self) -> Floats | None:
        if self.nugget_shares is None:
            return self.noise
        return np.c_[self.error_variances(0), self.nugget_shares]

    def error_variances(self, nugget: float) -> Floats:
        shares = np.ones(len(self.points)) if self.nugget_shares is None else self.nugget_shares
        return nugget * shares if self.noise is None else nugget * shares + self.noise

    def planning_errors(self, nugget: float, variance: float) -> Errors:
        if self.noise is None and self.nugget_shares is None:
            return nugget
        return planning_errors(self.error_variances(nugget), variance)

    def gathered(self) -> "Sample":
        """All the rows that it stands for."""
        return self

    def here(self) -> "Sample":
        """The rows that are on this machine, as a sample of their own."""
        return self

    def lowest_value(self) -> float:
        return float(self.values.min())

    def with_values(self, values: Floats, trend: Floats | None = None) -> "Sample":
        """Plain Gaussian ones, in the rows that are here."""
        trend = least_squares_of(self.basis, values) if trend is None else trend
        return replace(self, values=values, rough_trend=trend, effort=None, censored=None)

    def of_replicates(self, part: slice) -> "Sample":
        """Of the rows that are here."""
        trend = None if self.rough_trend is None else self.rough_trend[:, part]
        return replace(self, values=self.values[:, part], rough_trend=trend)

    def mixed(self, count: int, seed: int) -> "Sample":
        """At most so many replicates, in the rows that are here: sums of these, with random signs.

        They follow the same model, and have the average covariance even if the replicates differ.
        """
        if self.replicates <= count:
            return self
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (self.replicates, 1))
        weights = signs * (np.arange(self.replicates)[:, None] % count == np.arange(count))
        weights /= np.linalg.norm(weights, axis=0)
        return replace(self, values=self.values @ weights, rough_trend=self.least_squares @ weights)

    def take(self, rows: Integers | Flags) -> "Sample":
        """Some of the rows that are here, with their part of the same basis."""
        names = "points", "basis", "values", "noise", "nugget_shares", "effort", "censored"
        columns = {name: getattr(self, name) for name in names}
        taken: Any = {name: x if x is None else x[rows] for name, x in columns.items()}
        return Sample(**taken, rough_trend=self.least_squares, is_stacked=self.is_stacked)

    def bare(self, rows: Integers, dimensions: Sequence[int]) -> "Sample":
        """Some rows in some dimensions, with their errors, no trend and zeros for values."""
        points = self.points.take(rows, axis=0).take(dimensions, axis=1)
        noise, shares = (x if x is None else x[rows] for x in (self.noise, self.nugget_shares))
        no_data = np.empty((len(rows), 0)), np.zeros((len(rows), 1))
        return Sample(points, *no_data, noise, None, shares, is_stacked=self.is_stacked)

    def by_response(self) -> list[tuple[Integers, "Sample"]]:
        """Of a stacked one: the values of each response, and those as a sample of their own."""
        responses = responses_of(self.points)
        parts = []
        for response in range(responses.max() + 1):
            rows = np.flatnonzero(responses == response)
            own = self.subset(rows)
            parts.append((rows, replace(own, points=own.unlabelled.copy(), is_stacked=False)))
        return parts

    def subset(self, rows: Integers | Flags) -> "Sample":
        """The same, with a basis that is orthonormal on those rows."""
        taken = self.take(rows)
        basis, sizes, _ = np.linalg.svd(taken.basis, full_matrices=False)
        basis = np.ascontiguousarray(basis[:, sizes > 1e-9 * sizes.max(initial=0)])
        return replace(taken, basis=basis, rough_trend=None)


def least_squares_of(basis: Floats, values: Floats) -> Floats:
    """For a basis that is not far from orthogonal."""
    return np.asarray(np.linalg.lstsq(basis.T @ basis, basis.T @ values)[0], np.float64)


def column_chunks(count: int, most: int = _COLUMNS_AT_ONCE) -> list[slice]:
    """Even ones. Many columns at once would take much memory, and their Gram matrix much time."""
    ends = np.linspace(0, count, math.ceil(count / most) + 1).round().astype(int)
    return [slice(*pair) for pair in pairwise(ends.tolist())]
