"""What a sum of unlike terms needs for several responses: their effects, and their errors alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mralp._core.arrays import Floats, Integers
from mralp._solver.covariance import Covariance, Gradient, TermGradient
from mralp._solver.design import Design
from mralp._solver.jitter import SingularError
from mralp._solver.protocol import Coefficients, error_variances
from mralp._solver.stacking import (
    LABELS,
    RESPONSE,
    ROW,
    pairs_in_rows,
    responses_of,
    table_root,
    tallied,
)
from mralp._solver.sums.effects import Effect, Pulls, effect_of
from mralp._solver.sums.plan import Knots

_COLUMNS_AT_ONCE = 64
_LEAST_PIVOT = 1e-13  # of a row's errors, over their variances


class CoregionalEffect(Effect):
    """With the table B = L Lᵀ, the responses are L times independent copies of one effect.

    Its coefficients are those of each copy in turn; or if it is sparse, those of each response.
    """

    def __init__(self, covariance: Covariance, points: Floats, knots: Knots | None) -> None:
        (table,) = covariance.tables
        self._count = len(table)
        self._mixing = table_root(table)
        self._responses = responses_of(points)
        self._variances = table.diagonal()[self._responses]
        terms = tuple(replace(x, metric=x.metric[:RESPONSE, :RESPONSE]) for x in covariance.terms)
        self._one = one = effect_of(
            Covariance(terms, covariance.splines), points[:, :RESPONSE], knots
        )
        self.is_sparse = one.is_sparse
        if one.remainder is not None:
            self.remainder = self._variances * one.remainder
        if one.is_sparse:
            indices = one.columns.indices + one.width * self._responses
            entries = one.columns.data, indices, one.columns.indptr
            columns = sparse.csr_array(entries, (len(points), self._count * one.width))
        else:
            columns = self._mixed(one.columns, self._responses)
        super().__init__(covariance, columns)

    def _mixed(self, loadings: Floats, responses: Integers) -> Floats:
        copies = self._mixing[responses, :, None] * loadings[:, None]
        return np.asarray(copies.reshape(len(loadings), self._count * self._one.width))

    def loadings(self, points: Floats) -> Floats:
        return self._mixed(self._one.loadings(points[:, :RESPONSE]), responses_of(points))

    def at(self, points: Floats, with_columns: bool = True) -> tuple[Floats, Floats]:
        own, remainder = self._one.at(points[:, :RESPONSE], with_columns)
        responses = responses_of(points)
        remainder *= self.covariance.tables[0].diagonal()[responses]
        if not with_columns:
            return own, remainder
        if not self.is_sparse:
            return self._mixed(own, responses), remainder
        columns = np.zeros((len(points), self._count, self._one.width))
        columns[np.arange(len(points)), responses] = own
        return columns.reshape(len(points), self.width), remainder

    def unwhitened(self, u: Floats, transposed: bool = False) -> Floats:
        copies = [self._one.unwhitened(each, transposed) for each in np.split(u, self._count)]
        mixing = self._mixing.T if transposed else self._mixing
        return np.asarray(np.tensordot(mixing, copies, 1).reshape(u.shape))

    def gradient(self, root: Floats, pulls: Pulls) -> list[TermGradient]:
        """The table's is L⁻ᵀ (Σ E[u uᵀ] - I) L⁻¹ / 2, summed over the coefficients of one copy."""
        count = self._count
        by_copy = root.reshape(count, -1)
        excess = by_copy @ by_copy.T - self._one.width * np.eye(count)
        inverse = np.linalg.inv(self._mixing)
        by_table = inverse.T @ excess @ inverse / 2

        if self._one.remainder is None:
            mean = self._one.gradient(np.hstack(np.split(root, count)) / count**0.5, pulls)
            terms = Gradient(mean, 0.0).times(count).terms
        else:
            weights, by_error = pulls()
            by_table += np.diag(np.bincount(self._responses, by_error * self._one.remainder, count))
            weights = weights.reshape(len(weights), count, -1)
            weights = np.einsum("ik,ikj->ij", self._mixing[self._responses], weights)
            terms = self._one.gradient(root, lambda: (weights, by_error * self._variances))
        terms[0] = terms[0]._replace(by_table=by_table)
        return [
            term._replace(moments=np.pad(term.moments, (0, LABELS))) if term.moments.size else term
            for term in terms
        ]


@dataclass(frozen=True, eq=False)
class RowPosterior:
    """Where no field is left for a solver, Σ has a block for each row, and Σ⁻¹ = Wᵀ W.

    protocol.py describes its methods.
    """

    design: Design
    points: Floats
    responses: int
    whitener: Any  # W, which is sparse
    log_determinant: float

    @staticmethod
    def of(
        design: Design, points: Floats, errors: Covariance, noise: Floats | None, nugget: float
    ) -> "RowPosterior":
        """A value that a row lacks is given an independent error, and is then left out again."""
        assert errors.row_errors is not None
        count = errors.responses
        rows = np.unique(points[:, ROW], return_inverse=True)[1]
        responses = responses_of(points)
        is_there = np.zeros((rows.max() + 1, count), bool)
        is_there[rows, responses] = True
        blocks = errors.row_errors * is_there[:, :, None] * is_there[:, None]
        blocks += np.eye(count) * ~is_there[:, None]
        blocks[rows, responses, responses] += error_variances(len(points), noise, nugget)[0]
        try:
            roots = np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            raise SingularError(" for the errors of a row") from None
        pivots = roots[rows, responses, responses] ** 2
        if (pivots < _LEAST_PIVOT * blocks[rows, responses, responses]).any():
            raise SingularError(" for the errors of a row")

        first, second = pairs_in_rows(points)
        entries = np.linalg.inv(roots)[rows[first], responses[first], responses[second]]
        whitener = sparse.csr_array((entries, (first, second)))
        return RowPosterior(design, points, count, whitener, float(np.log(pivots).sum()))

    @cached_property
    def gram(self) -> Floats:
        whitened = Design(self.whitener @ self.design.sparse, self.whitener @ self.design.dense)
        return whitened.gram(np.ones(len(self.points)))

    @cached_property
    def _precision(self) -> Any:
        return sparse.csr_array(self.whitener.T @ self.whitener)

    def with_data(self, data: Design, threads: int) -> "RowPosterior":
        return replace(self, design=data)

    def solve(self, mean: Floats, threads: int) -> Floats:
        return np.asarray(self._precision @ (self.design @ -mean))

    def _explained(self, root: Floats, first: Integers, second: Integers, threads: int) -> Floats:
        """Some entries of Σ⁻¹ Var(residuals) Σ⁻¹."""
        entries = np.zeros(len(first))
        for column in range(0, root.shape[1], _COLUMNS_AT_ONCE):
            solved = self.solve(root[:, column : column + _COLUMNS_AT_ONCE], threads)
            entries += np.einsum("ij,ij->i", solved[first], solved[second])
        return entries

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        each = np.arange(len(self.points))
        explained = self._explained(coefficients.root(), each, each, threads)
        return np.c_[self.solve(coefficients.mean, threads), self._precision.diagonal(), explained]

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Floats | None]:
        pairs = first, second = pairs_in_rows(self.points)
        solved = self.solve(coefficients.mean, threads)[:, 0]
        squares = solved[first] * solved[second]
        squares += self._explained(coefficients.root(), first, second, threads)
        weights = (squares - self._precision[pairs]) / 2
        by_table = tallied(self.points, pairs, weights, self.responses)
        by_error = np.bincount(first, weights * (first == second))
        gradient = Gradient([], float(by_table.trace()), by_table)
        return gradient, np.c_[solved, by_error] if by_rows else None

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        return coefficients.moments_of(columns, variances)
