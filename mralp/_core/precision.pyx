"""The diagonal of P = Σ⁻¹ - Σ⁻¹ X (Xᵀ Σ⁻¹ X)⁻¹ Xᵀ Σ⁻¹, which leave-one-out needs.

In a leaf, P = (L₂₂ L₂₂ᵀ)⁻¹ - regressionᵀ Var(given) regression.
"""

from mralp._core.linalg cimport Index, Matrix, at, dot, invert, multiply, square
from mralp._core.sparse cimport selected_inverse
from mralp._core.state cimport DONE, NO_MEMORY, Model, Region, Scratch, State, take


cdef int describe_rows(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    cdef Index r = region.own, t = region.basis.rows, row = region.first_row, j, place
    if not region.leaf:
        return DONE
    cdef Matrix product = take(scratch, t, r), root = take(scratch, r, 0 if region.sparse else r)
    cdef Matrix inverse = take(scratch, region.entries.rows, 1) if region.sparse else take(scratch, r, r)
    if region.sparse and not scratch.exhausted:
        selected_inverse(model, region, inverse.data, scratch)
    if scratch.exhausted:
        return NO_MEMORY
    if not region.sparse:
        invert(inverse, root, square(region.factor, region.inherited, r))
    multiply(product, 1, region.variance, region.regression, 0)
    for j in range(r):
        place = model.pairs.start[row + j] - model.pairs.start[row] if region.sparse else j * (r + 1)
        at(model.results, 0, row + j)[0] = region.mean.data[t + j]
        at(model.results, 1, row + j)[0] = inverse.data[place]
        at(model.results, 2, row + j)[0] = dot(at(product, 0, j), at(region.regression, 0, j), t)
    return DONE


def collect(State state, Index first, Index last, int threads):
    """Write P y and both terms of P's diagonal to the n x 3 results.

    Needs one mean, and the variances.
    """
    return state.run(describe_rows, first, last, threads)
