"""The upward pass (Algorithms 3 and 5): what the rows below a region say about what it is given.

With given = [coefficients of the data columns, inherited features],

    -2 log p(rows below | given) = givenᵀ A given + constant.

`message` is A at the inherited features, and depends on the errors but not on the data.
`data_message` is A's rows for the data columns, and takes only products with vectors. So other data
on the same errors are cheap.
"""

from mralp._core.fronts cimport add_data_messages, add_messages
from mralp._core.linalg cimport (
    ADD, LOWER, TRANSPOSED, Index, Matrix, add_diagonal, at, block, cholesky, clear, clear_lower,
    columns_of, copy, copy_lower, log_determinant, mirror, multiply, solve, square, transpose,
)
from mralp._core.sparse cimport own_log_determinant, solve_own
from mralp._core.state cimport (
    DONE, LOG_DETERMINANT, NO_MEMORY, SINGULAR, Model, Region, Scratch, as_step, take,
)


cdef int add_errors(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """L₂₂ L₂₂ᵀ = residual + errors, in a dense leaf."""
    cdef Index j
    if not region.leaf or region.sparse:
        return DONE
    if not model.in_place:
        copy_lower(region.own_factor, region.residual)
    add_diagonal(region.own_factor, model.nugget)
    if model.noise != NULL:
        for j in range(region.own):
            at(region.own_factor, j, j)[0] += model.noise[region.first_row + j]
    return DONE if cholesky(region.own_factor, model.pivot_floor) else SINGULAR


cdef int eliminate_leaf(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """message = Gᵀ G, with G = L₂₂⁻¹ B."""
    cdef Matrix gain = take(scratch, region.inherited, region.own)
    if scratch.exhausted:
        return NO_MEMORY
    copy(gain, region.basis)
    solve_own(model, region, gain, True)
    multiply(region.message, 1, gain, gain, TRANSPOSED | LOWER)
    region.totals[LOG_DETERMINANT] = own_log_determinant(model, region)
    return DONE


cdef int eliminate(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Integrate the own features out of the children's messages [A₁₁ A₁₂; A₂₁ A₂₂].

        H = A₂₁ + A₂₂ B,    M Mᵀ = I + L₂₂ᵀ A₂₂ L₂₂,    C = L₂₂ M⁻ᵀ,    G = Cᵀ H,
        message = A₁₁ + A₁₂ B + (B - C G)ᵀ H.

    L₂₂ is never inverted, so features with no variance left do no harm.
    """
    if region.leaf:
        return eliminate_leaf(model, region, scratch)
    cdef Index r = region.own, k = region.inherited
    cdef Matrix gram = take(scratch, k + r, k + r), spread = take(scratch, r, r)
    cdef Matrix left = take(scratch, k, 2 * r), right = take(scratch, k, 2 * r)
    cdef Matrix turned = take(scratch, r, r), product = take(scratch, r, r)
    cdef Matrix own = square(gram, k, r), coupling = columns_of(right, r, r)
    if scratch.exhausted:
        return NO_MEMORY
    clear_lower(gram)
    add_messages(region, gram)
    mirror(own)

    copy(spread, region.own_factor)
    transpose(turned, spread)
    multiply(product, 1, own, spread, 0)
    multiply(region.precision, 1, turned, product, LOWER)
    add_diagonal(region.precision, 1)
    if not cholesky(region.precision, 0.5):  # at least 1, but for rounding
        return SINGULAR
    solve(spread, region.precision, True)
    region.totals[LOG_DETERMINANT] = log_determinant(region.precision)

    # left = [A₁₂, (B - C G)ᵀ] and right = [Bᵀ, Hᵀ]
    transpose(columns_of(left, 0, r), block(gram, k, 0, r, k))
    copy(columns_of(left, r, r), region.basis)
    copy(columns_of(right, 0, r), region.basis)
    copy(coupling, left)
    multiply(coupling, 1, region.basis, own, ADD)
    multiply(region.gain, 1, coupling, spread, 0)
    multiply(columns_of(left, r, r), -1, region.gain, spread, ADD | TRANSPOSED)
    copy_lower(region.message, gram)
    multiply(region.message, 1, left, right, ADD | TRANSPOSED | LOWER)
    return DONE


cdef int absorb_in_leaf(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """g = L₂₂⁻¹ data,    data_message = [gᵀ g, gᵀ L₂₂⁻¹ B]."""
    cdef Index q = model.columns
    cdef Matrix whitened = region.whitened_data, weights = take(scratch, q, region.own)
    if scratch.exhausted:
        return NO_MEMORY
    copy(whitened, columns_of(model.data, region.first_row, region.own))
    solve_own(model, region, whitened, True)
    multiply(columns_of(region.data_message, 0, q), 1, whitened, whitened, TRANSPOSED)
    copy(weights, whitened)
    solve_own(model, region, weights, False)
    multiply(columns_of(region.data_message, q, region.inherited), 1, weights, region.basis,
             TRANSPOSED)
    return DONE


cdef int absorb_data(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """With the children's data messages [a₀, a₁, hᵀ], at the data, inherited and own,

        g = Cᵀ h,    data_message = [a₀ - gᵀ g, a₁ + hᵀ B - gᵀ G].
    """
    if region.leaf:
        return absorb_in_leaf(model, region, scratch)
    cdef Index q = model.columns, k = region.inherited, r = region.own
    cdef Matrix below = take(scratch, q, q + k + r), whitened = region.whitened_data
    cdef Matrix own = columns_of(below, q + k, r), inherited = columns_of(below, q, k)
    if scratch.exhausted:
        return NO_MEMORY
    clear(below)
    add_data_messages(region, below)
    multiply(whitened, 1, own, region.own_factor, 0)
    solve(whitened, region.precision, True)
    multiply(columns_of(below, 0, q), -1, whitened, whitened, ADD | TRANSPOSED)
    multiply(inherited, 1, own, region.basis, ADD | TRANSPOSED)
    multiply(inherited, -1, whitened, region.gain, ADD | TRANSPOSED)
    copy(region.data_message, below)
    return DONE


ADD_ERRORS = as_step(add_errors)
ELIMINATE = as_step(eliminate)
ABSORB_DATA = as_step(absorb_data)
