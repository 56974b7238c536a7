"""Sparse Cholesky factors from CHOLMOD or, without scikit-sparse, from SciPy's SuperLU."""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mralp._core.arrays import Integers
from mralp._core.openmp import swap_active_levels


@cache
def cholmod() -> Any:
    """scikit-sparse's CHOLMOD module, or None if no version with the 0.4 interface is there."""
    try:
        from sksparse import cholmod as module
    except ImportError:
        return None
    return module if hasattr(module, "analyze") else None


def _superlu(lower: Any, ordering: str) -> Any:
    whole = (lower + sparse.tril(lower, -1).T).tocsc()
    return splu(whole, permc_spec=ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


def fill_reducing_order(lower: Any) -> Integers:
    """An order of the rows that keeps the factor sparse, from a lower triangle's pattern."""
    if cholmod() is not None:
        return np.array(cholmod().analyze(lower, mode="simplicial").P(), np.intp)
    dominant = lower + sparse.identity(lower.shape[0], format="csc") * lower.shape[0]
    return np.argsort(_superlu(dominant, "MMD_AT_PLUS_A").perm_c)


class Factoriser:
    """Factorises each leaf's matrix in the order given, and keeps CHOLMOD's symbolic steps."""

    def __init__(self) -> None:
        self._symbolic: dict[int, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Factoriser, ()  # CHOLMOD's objects cannot be pickled, and are cheap to make again

    def __call__(self, leaf: int, lower: Any) -> Any:
        """L as a CSC matrix with sorted rows, or None if the matrix is not positive definite."""
        factor = self._by_superlu(lower) if cholmod() is None else self._by_cholmod(leaf, lower)
        if factor is not None:
            factor.sort_indices()
        return factor

    def _by_cholmod(self, leaf: int, lower: Any) -> Any:
        module = cholmod()
        # Supernodal CHOLMOD starts four OpenMP threads, whatever it was asked to use.
        levels = swap_active_levels(0)
        try:
            if leaf not in self._symbolic:
                self._symbolic[leaf] = module.analyze(lower, ordering_method="natural")
            return self._symbolic[leaf].cholesky(lower).L()
        except module.CholmodNotPositiveDefiniteError:
            return None
        finally:
            swap_active_levels(levels)

    @staticmethod
    def _by_superlu(lower: Any) -> Any:
        try:
            result = _superlu(lower, "NATURAL")
        except RuntimeError:  # exactly singular
            return None
        pivots = result.U.diagonal()
        if not (pivots > 0).all() or (result.perm_r != np.arange(len(pivots))).any():
            return None
        factor = result.L
        factor.data *= np.repeat(np.sqrt(pivots), np.diff(factor.indptr))
        return factor
