"""The downward pass (Algorithms 4 and 6): the posterior of each front, from its parent's.

    own = B inherited + C (noise - g coefficients - G inherited),    C = L₂₂ M⁻ᵀ.

In a leaf, own = -L₂₂⁻ᵀ (g coefficients + G inherited), whose mean is the leaf's part of
Σ⁻¹ (y - trend).
"""

from mralp._core.fronts cimport gather_columns, gather_whole
from mralp._core.linalg cimport (
    ADD, LOWER, TRANSPOSED, Index, Matrix, block, columns_of, copy, mirror, multiply, negate,
    rows_of, solve, square, transpose,
)
from mralp._core.sparse cimport solve_own
from mralp._core.state cimport DONE, NO_MEMORY, Model, Region, Scratch, as_step, take


cdef int find_means(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """By products with vectors alone."""
    cdef Index q = model.columns, k = region.inherited, r = region.own
    cdef Matrix coefficients = columns_of(region.mean, 0, q)
    cdef Matrix inherited = columns_of(region.mean, q, k), own = columns_of(region.mean, q + k, r)
    cdef Matrix shift = take(scratch, own.rows, r)
    if scratch.exhausted:
        return NO_MEMORY
    if region.parent == NULL:
        copy(coefficients, model.root_mean)
    else:
        gather_columns(region, region.mean, region.parent.mean, q)
    multiply(shift, -1, coefficients, region.whitened_data, 0)
    multiply(shift, -1, inherited, region.gain, ADD)
    if region.leaf:
        solve_own(model, region, shift, False)
        copy(own, shift)
    else:
        solve(shift, region.precision, False)
        multiply(own, 1, inherited, region.basis, 0)
        multiply(own, 1, shift, region.own_factor, ADD | TRANSPOSED)
    return DONE


cdef int find_regressions(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    cdef Matrix on_data = rows_of(region.regression, 0, model.columns)
    cdef Matrix on_inherited = rows_of(region.regression, model.columns, region.inherited)
    if region.leaf:
        negate(on_data, region.whitened_data)
        negate(on_inherited, region.gain)
        solve_own(model, region, region.regression, False)
        return DONE
    copy(region.spread, region.own_factor)
    solve(region.spread, region.precision, True)
    multiply(on_data, -1, region.whitened_data, region.spread, TRANSPOSED)
    copy(on_inherited, region.basis)
    multiply(on_inherited, -1, region.gain, region.spread, ADD | TRANSPOSED)
    return DONE


cdef int find_variances(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Needs the regressions."""
    cdef Index r = region.own, t = model.columns + region.inherited
    cdef Matrix given = square(region.variance, 0, t), own = square(region.variance, t, r)
    cdef Matrix above = block(region.variance, 0, t, t, r), below = block(region.variance, t, 0, r, t)
    if region.parent == NULL:
        copy(given, model.root_variance)
    else:
        gather_whole(region, given, region.parent.variance, model.columns)
    if not region.leaf:
        multiply(above, 1, given, region.regression, 0)
        transpose(below, above)
        multiply(own, 1, below, region.regression, LOWER)
        multiply(own, 1, region.spread, region.spread, ADD | TRANSPOSED | LOWER)
        mirror(own)
    return DONE


FIND_MEANS = as_step(find_means)
FIND_REGRESSIONS = as_step(find_regressions)
FIND_VARIANCES = as_step(find_variances)
