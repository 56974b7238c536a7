"""The posterior where no field is left for a solver: Σ is the errors' alone."""

import numpy as np

from mralp._core.arrays import Floats
from mralp._solver.covariance import Gradient
from mralp._solver.design import Design
from mralp._solver.jitter import SingularError
from mralp._solver.protocol import Coefficients

_COLUMNS_AT_ONCE = 64


class IndependentPosterior:
    """protocol.py describes its methods."""

    def __init__(self, design: Design, errors: Floats, shares: Floats | None) -> None:
        if not (errors > 0).all():
            raise SingularError(" for rows without errors")
        self._design = design
        self._errors = errors
        self._shares = shares
        self.log_determinant = float(np.log(errors).sum())
        self.gram = design.gram(1 / errors)

    def with_data(self, data: Design, threads: int) -> "IndependentPosterior":
        return IndependentPosterior(data, self._errors, self._shares)

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Floats | None]:
        weights, inner, explained = self.precisions(coefficients, threads).T
        by_error = (weights**2 - inner + explained) / 2
        by_nugget = np.sum(by_error * (1 if self._shares is None else self._shares))
        return Gradient([], float(by_nugget)), np.c_[weights, by_error] if by_rows else None

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        root = coefficients.root()
        explained = np.zeros(len(self._errors))
        for first in range(0, root.shape[1], _COLUMNS_AT_ONCE):
            solved = self.solve(root[:, first : first + _COLUMNS_AT_ONCE], threads)
            explained += np.einsum("ij,ij->i", solved, solved)
        return np.c_[self.solve(coefficients.mean, threads), 1 / self._errors, explained]

    def solve(self, mean: Floats, threads: int) -> Floats:
        return (self._design @ -mean) / self._errors[:, None]

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        return coefficients.moments_of(columns, variances)
