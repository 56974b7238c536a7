"""Data columns of which the first are sparse."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Design:
    sparse: Any  # compressed by rows
    dense: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.sparse.shape[1] + self.dense.shape[1]

    def take(self, rows: Integers) -> "Design":
        return Design(self.sparse[rows], self.dense.take(rows, axis=0))

    def __matmul__(self, coefficients: Floats) -> Floats:
        count = self.sparse.shape[1]
        product = self.dense @ coefficients[count:]
        product += self.sparse @ coefficients[:count]
        return product

    def mixed(self, weights: Any) -> Floats:
        """weights @ self, for sparse weights."""
        return np.hstack([(weights @ self.sparse).toarray(), weights @ self.dense])

    def to_array(self) -> Floats:
        return np.hstack([self.sparse.toarray(), self.dense])

    def gram(self, weights: Floats) -> Floats:
        """selfᵀ diag(weights) self."""
        weighted = self.dense * weights[:, None]
        cross = self.sparse.T @ weighted
        corner = (self.sparse.T @ (self.sparse * weights[:, None])).toarray()
        return np.block([[corner, cross], [cross.T, self.dense.T @ weighted]])
