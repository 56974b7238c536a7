"""The upward pass (Algorithms 3 and 5): what the data below a region say about what it is given.

A message is the Gram matrix A for which -2 log p(data below | given) = givenᵀ A given + constant,
where given = [coefficients of the data columns, inherited features].
"""

from mralp._core.fronts cimport add_messages
from mralp._core.linalg cimport (
    ADD, LOWER, TRANSPOSED, Index, Matrix, add_diagonal, block, cholesky, clear, clear_lower,
    columns_of, copy, copy_lower, log_determinant, mirror, multiply, solve, square, transpose,
)
from mralp._core.sparse cimport own_log_determinant, solve_own
from mralp._core.state cimport (
    DONE, LOG_DETERMINANT, NO_MEMORY, SINGULAR, Model, Region, Scratch, State, take,
)


cdef int summarise_leaf(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """message = Gᵀ G, with G = L₂₂⁻¹ [data, B]."""
    cdef Matrix gain = take(scratch, region.basis.rows, region.own)
    if scratch.exhausted:
        return NO_MEMORY
    copy(gain, region.basis)
    solve_own(model, region, gain, True)
    multiply(region.message, 1, gain, gain, TRANSPOSED | LOWER)
    region.totals[LOG_DETERMINANT] = own_log_determinant(model, region)
    return DONE


cdef int eliminate_region(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Integrate the own features out of the children's messages [A₁₁ A₁₂; A₂₁ A₂₂].

        H = A₂₁ + A₂₂ B,    M Mᵀ = I + L₂₂ᵀ A₂₂ L₂₂,    C = L₂₂ M⁻ᵀ,    G = Cᵀ H,
        message = A₁₁ + A₁₂ B + (B - C G)ᵀ H.

    L₂₂ is never inverted, so features with no variance left do no harm.
    """
    if region.leaf:
        return summarise_leaf(model, region, scratch)
    cdef Index r = region.own, t = region.basis.rows
    cdef Matrix gram = take(scratch, t + r, t + r), spread = take(scratch, r, r)
    cdef Matrix left = take(scratch, t, 2 * r), right = take(scratch, t, 2 * r)
    cdef Matrix turned = take(scratch, r, r), product = take(scratch, r, r)
    cdef Matrix own = square(gram, t, r), coupling = columns_of(right, r, r)
    if scratch.exhausted:
        return NO_MEMORY
    clear_lower(gram)
    add_messages(region, gram, model.columns)
    mirror(own)

    clear(spread)
    copy_lower(spread, square(region.factor, region.inherited, r))
    transpose(turned, spread)
    multiply(product, 1, own, spread, 0)
    multiply(region.precision, 1, turned, product, LOWER)
    add_diagonal(region.precision, 1)
    if not cholesky(region.precision, 0.5):  # at least 1, but for rounding
        return SINGULAR
    solve(spread, region.precision, True)
    region.totals[LOG_DETERMINANT] = log_determinant(region.precision)

    # left = [A₁₂, (B - C G)ᵀ] and right = [Bᵀ, Hᵀ]
    transpose(columns_of(left, 0, r), block(gram, t, 0, r, t))
    copy(columns_of(left, r, r), region.basis)
    copy(columns_of(right, 0, r), region.basis)
    copy(coupling, left)
    multiply(coupling, 1, region.basis, own, ADD)
    multiply(region.gain, 1, coupling, spread, 0)
    multiply(columns_of(left, r, r), -1, region.gain, spread, ADD | TRANSPOSED)
    copy_lower(region.message, gram)
    multiply(region.message, 1, left, right, ADD | TRANSPOSED | LOWER)
    return DONE


def eliminate(State state, Index first, Index last, int threads):
    """Compute the messages of a band. Returns a region that rounding has ruined, or -1."""
    return state.run(eliminate_region, first, last, threads)
