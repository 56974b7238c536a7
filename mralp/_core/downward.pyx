"""The downward pass (Algorithms 4 and 6): the posterior of each front, from its parent's."""

from mralp._core.fronts cimport gather, gather_columns
from mralp._core.linalg cimport (
    ADD, LOWER, TRANSPOSED, Index, Matrix, block, clear, columns_of, copy, copy_lower, mirror,
    multiply, solve, square, transpose,
)
from mralp._core.sparse cimport solve_own
from mralp._core.state cimport DONE, NO_MEMORY, Model, Region, Scratch, State, take


cdef void inherit_posterior(Model* model, Region* region) noexcept nogil:
    cdef Index t = region.basis.rows
    cdef Matrix mean = columns_of(region.mean, 0, t), variance = square(region.variance, 0, t)
    if region.parent == NULL:
        copy(mean, model.root_mean)
    else:
        gather_columns(region, mean, region.parent.mean, model.columns)
    if not region.variance.rows:
        return
    if region.parent == NULL:
        copy(variance, model.root_variance)
    else:
        gather(region, variance, region.parent.variance, model.columns)
        mirror(variance)


cdef int condition_region(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """own = (B - C G) given + C noise, with C = L₂₂ M⁻ᵀ.

    In a leaf, regressionᵀ = -(L₂₂ L₂₂ᵀ)⁻¹ [data, B], so that the mean of "own" is the leaf's part
    of Σ⁻¹ (y - trend).
    """
    cdef Index r = region.own, t = region.basis.rows, i
    cdef Matrix turned, cross, own
    inherit_posterior(model, region)
    if region.leaf:
        for i in range(t * r):
            region.regression.data[i] = -region.basis.data[i]
        solve_own(model, region, region.regression, True)
        solve_own(model, region, region.regression, False)
    else:
        clear(region.spread)
        copy_lower(region.spread, square(region.factor, region.inherited, r))
        solve(region.spread, region.precision, True)
        copy(region.regression, region.basis)
        multiply(region.regression, -1, region.gain, region.spread, ADD | TRANSPOSED)
    multiply(columns_of(region.mean, t, r), 1, columns_of(region.mean, 0, t), region.regression, 0)
    if region.leaf or not region.variance.rows:
        return DONE

    turned = take(scratch, t, r)
    if scratch.exhausted:
        return NO_MEMORY
    cross, own = block(region.variance, t, 0, r, t), square(region.variance, t, r)
    multiply(turned, 1, square(region.variance, 0, t), region.regression, 0)
    transpose(cross, turned)
    multiply(own, 1, cross, region.regression, LOWER)
    multiply(own, 1, region.spread, region.spread, ADD | TRANSPOSED | LOWER)
    return DONE


cdef int copy_residual_weights(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    if region.leaf:
        copy(columns_of(model.results, region.first_row, region.own),
             columns_of(region.mean, region.basis.rows, region.own))
    return DONE


def condition(State state, Index first, Index last, int threads):
    """Compute the posteriors of a band."""
    return state.run(condition_region, first, last, threads)


def collect_solution(State state, Index first, Index last, int threads):
    """Write the leaves' parts of Σ⁻¹ (y - trend) to the results, n x s."""
    return state.run(copy_residual_weights, first, last, threads)
