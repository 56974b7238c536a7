"""Results for each row: P y and the diagonal of P = Σ⁻¹ - Σ⁻¹ X Var(β) Xᵀ Σ⁻¹.

In a leaf, P = (L₂₂ L₂₂ᵀ)⁻¹ - regressionᵀ Var(given) regression.
"""

from mralp._core.linalg cimport Index, at, columns_of, copy, dot, invert, multiply
from mralp._core.sparse cimport selected_inverse
from mralp._core.state cimport DONE, NO_MEMORY, Scratch, as_step, take


cdef void record_rows(Model* model, Region* region, Matrix inverse, Matrix covariance) noexcept nogil:
    """Write P y and both terms of P's diagonal to the n x 3 results, if there are any.

    `inverse` is the first term, dense or on the pattern. `covariance` is Var(given) regression.
    """
    cdef Index t = covariance.rows, row = region.first_row, j, place
    if model.results.data == NULL:
        return
    for j in range(region.own):
        if region.sparse:
            place = model.pairs.start[row + j] - model.pairs.start[row]
        else:
            place = j * (inverse.stride + 1)
        at(model.results, 0, row + j)[0] = region.mean.data[t + j]
        at(model.results, 1, row + j)[0] = inverse.data[place]
        at(model.results, 2, row + j)[0] = dot(at(covariance, 0, j), at(region.regression, 0, j), t)


cdef int collect_precisions(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Needs one mean, and the variances."""
    if not region.leaf:
        return DONE
    cdef Matrix covariance = take(scratch, region.regression.rows, region.own)
    cdef Matrix inverse = take(scratch, region.residual.rows, region.residual.columns)
    cdef Matrix root = take(scratch, region.own, 0 if region.sparse else region.own)
    if region.sparse and not scratch.exhausted:
        selected_inverse(model, region, inverse.data, scratch)
    if scratch.exhausted:
        return NO_MEMORY
    if not region.sparse:
        invert(inverse, root, region.own_factor)
    multiply(covariance, 1, region.variance, region.regression, 0)
    record_rows(model, region, inverse, covariance)
    return DONE


cdef int collect_solution(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Write Σ⁻¹ (y - trend) to the n x s results."""
    if region.leaf:
        copy(columns_of(model.results, region.first_row, region.own),
             columns_of(region.mean, model.columns + region.inherited, region.own))
    return DONE


COLLECT_PRECISIONS = as_step(collect_precisions)
COLLECT_SOLUTION = as_step(collect_solution)
