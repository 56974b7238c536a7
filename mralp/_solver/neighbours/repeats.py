"""Rows at one place, as their weighted mean and the deviations from it, which are independent.

The mean is a row with a smaller error, and the deviations know nothing of the field. That is exact.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mralp._core.arrays import Floats, Integers, starts_of
from mralp._solver.design import Design
from mralp._solver.jitter import SingularError


class Repeats:
    """The arrays have a row for each row, or for each place."""

    def __init__(self, counts: Integers, errors: Floats, least_error: float) -> None:
        self._counts = counts
        self._firsts = starts_of(counts)[:-1]
        is_repeated = self._by_row(counts > 1)
        if (errors[is_repeated] <= least_error).any():
            raise SingularError(" where rows repeat a place")
        precisions = 1 / np.where(is_repeated, errors, 1)
        totals = self._by_place(precisions)
        self.errors = np.where(counts > 1, 1 / totals, errors[self._firsts])
        self.log_determinant = float(np.log(totals).sum() - np.log(precisions).sum())
        self._precisions = precisions
        self._shares = precisions / self._by_row(totals)

    def _by_row(self, by_place: Any) -> Any:
        return by_place.repeat(self._counts, axis=0)

    def _by_place(self, by_row: Floats) -> Floats:
        return np.asarray(np.add.reduceat(by_row, self._firsts))

    def means(self, data: Floats) -> Floats:
        return self._by_place(self._shares[:, None] * data)

    def _deviations(self, data: Floats) -> Floats:
        return np.asarray(data - self._by_row(self.means(data)))

    def gram(self, data: Floats) -> Floats:
        """That of the deviations."""
        deviations = self._deviations(data)
        return deviations.T * self._precisions @ deviations

    def split(self, design: Design) -> tuple[Design, Floats]:
        """`means` and `gram`, for columns that are partly sparse."""
        rows = np.arange(len(self._shares))
        averaging = csr_array((self._shares, rows, np.r_[self._firsts, len(rows)]))
        means = Design(averaging @ design.sparse, self.means(design.dense))
        deviations = Design(design.sparse, self._deviations(design.dense))
        gram = deviations.gram(self._precisions)
        totals = self._by_place(self._precisions)[:, None]
        count = design.sparse.shape[1]
        gram[:count, :count] -= (means.sparse.T @ (means.sparse * totals)).toarray()
        return means, gram

    def spread(self, data: Floats, by_place: Floats) -> Floats:
        """From the means' results, as in `Products`, to the rows'."""
        columns = data.shape[1]
        shares = self._shares
        results: Floats = self._by_row(by_place)
        of_means = shares[:, None] * results[:, :columns]
        results[:, :columns] = of_means + self._precisions[:, None] * self._deviations(data)
        results[:, columns:] *= shares[:, None] ** 2
        within = self._precisions * (1 - shares)
        if results.shape[1] > columns:
            results[:, columns] += within
        if results.shape[1] > columns + 1:
            squares = (results[:, :columns] ** 2 - of_means**2).sum(axis=1)
            results[:, columns + 1] += (squares - within) / 2
        return results
