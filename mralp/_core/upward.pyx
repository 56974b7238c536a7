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
    columns_of, copy, copy_lower, log_determinant, mirror, multiply, packed, solve, square,
    transpose,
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


cdef int whiten_basis(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    if region.leaf:
        copy(region.gain, region.basis)
        solve_own(model, region, region.gain, True)
    return DONE


cdef int eliminate(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Integrate the own features out of the children's messages [A₁₁ A₁₂; A₂₁ A₂₂].

        H = A₂₁ + A₂₂ B,    M Mᵀ = I + L₂₂ᵀ A₂₂ L₂₂,    C = L₂₂ M⁻ᵀ,    G = Cᵀ H,
        message = A₁₁ + A₁₂ B + (B - C G)ᵀ H.

    L₂₂ is never inverted, so features with no variance left do no harm. A leaf sends Gᵀ G.
    """
    if region.leaf:
        multiply(region.message, 1, region.gain, region.gain, TRANSPOSED | LOWER)
        region.totals[LOG_DETERMINANT] = own_log_determinant(model, region)
        return DONE
    cdef Index r = region.own, k = region.inherited
    cdef Matrix gram = take(scratch, k + r, k + r), own = square(gram, k, r)
    cdef Matrix coupling = take(scratch, k, r), regression = take(scratch, k, r)
    cdef Matrix spread = take(scratch, r, r), turned = take(scratch, r, r)
    cdef Matrix product = take(scratch, r, r)
    if scratch.exhausted:
        return NO_MEMORY
    clear_lower(gram)
    add_messages(region, gram)
    copy_lower(region.message, gram)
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

    transpose(coupling, block(gram, k, 0, r, k))
    multiply(region.message, 1, coupling, region.basis, ADD | TRANSPOSED | LOWER)
    multiply(coupling, 1, region.basis, own, ADD)  # now Hᵀ
    multiply(region.gain, 1, coupling, spread, 0)
    copy(regression, region.basis)
    multiply(regression, -1, region.gain, spread, ADD | TRANSPOSED)
    multiply(region.message, 1, regression, coupling, ADD | TRANSPOSED | LOWER)
    return DONE


cdef int absorb_data(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """With the children's data messages [a₀, a₁, hᵀ], at the data, inherited and own,

        g = Cᵀ h,    data_message = [a₀ - gᵀ g, a₁ + hᵀ B - gᵀ G].

    A leaf sends [gᵀ g, gᵀ G].
    """
    cdef Index q = model.columns, k = region.inherited, r = region.own
    cdef Matrix sums = take(scratch, q, q + k + r), whitened = region.whitened_data
    cdef Matrix own = columns_of(sums, q + k, r), inherited = columns_of(sums, q, k)
    cdef double sign = 1 if region.leaf else -1
    if scratch.exhausted:
        return NO_MEMORY
    clear(packed(sums.data, q * (q + k + r), 1))
    if region.leaf:
        copy(whitened, columns_of(model.data, region.first_row, r))
        solve_own(model, region, whitened, True)
    else:
        add_data_messages(region, sums)
        multiply(whitened, 1, own, region.own_factor, 0)
        solve(whitened, region.precision, True)
        multiply(inherited, 1, own, region.basis, ADD | TRANSPOSED)
    multiply(columns_of(sums, 0, q), sign, whitened, whitened, ADD | TRANSPOSED)
    multiply(inherited, sign, whitened, region.gain, ADD | TRANSPOSED)
    copy(region.data_message, sums)
    return DONE


ADD_ERRORS = as_step(add_errors)
WHITEN_BASIS = as_step(whiten_basis)
ELIMINATE = as_step(eliminate)
ABSORB_DATA = as_step(absorb_data)
