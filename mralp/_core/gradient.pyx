"""The gradient of the log-likelihood, by Fisher's identity.

A region's conditional own ~ N(B inherited, D) contributes ½ ⟨Ω, ∂K⟩ over its front, where, with
a = D⁻¹ (own - B inherited) and expectations under the posterior,

    E = E[a aᵀ] - D⁻¹,    F = E[a inheritedᵀ] K₁₁⁻¹,
    Ω₂₂ = E,    Ω₂₁ = F - E B,    Ω₁₁ = -Bᵀ Ω₂₁ - Fᵀ B.

A taper multiplies E entry by entry. Ω₁₁ goes up to the parent, so each covariance is
differentiated once, by the region that computed it.
"""

from mralp._core.fronts cimport (
    add_messages, contract, contract_own_features, contract_projected, gather_points,
)
from mralp._core.linalg cimport (
    ADD, LOWER, TRANSPOSED, Index, Matrix, add_scaled, at, block, clear, columns_of, copy,
    copy_lower, dot, invert, mirror, multiply, negate, packed, rows_of, solve, square, transpose,
    unpack,
)
from mralp._core.precision cimport record_rows
from mralp._core.sparse cimport selected_inverse
from mralp._core.state cimport (
    DONE, JITTER_WEIGHT, NO_MEMORY, NOISE_WEIGHT, Model, Pattern, Region, Scratch, as_step,
    subset, take, window,
)
from mralp._core.terms cimport Points

cdef enum:
    STRIP = 8


cdef struct Moments:  # a = slopeᵀ given + independent noise
    Matrix slope  # t x r
    Matrix mean  # 1 x r, E[a]
    Matrix covariance  # t x r, Cov(given, a)


cdef void halve_diagonal(Matrix weights) noexcept nogil:
    """Turn a symmetric Ω into the lower-triangular weights whose contraction is ½ ⟨Ω, ∂K⟩."""
    cdef Index j
    for j in range(weights.columns):
        clear(block(weights, 0, j, j, 1))
        at(weights, j, j)[0] *= 0.5


cdef double trace(Matrix matrix) noexcept nogil:
    cdef double total = 0
    cdef Index j
    for j in range(matrix.rows):
        total += at(matrix, j, j)[0]
    return total


cdef void dense_excess(
    Model* model, Region* region, Matrix out, Moments a, Matrix turned, Scratch* scratch
) noexcept nogil:
    """out = E, given Cov(a, given).

    The noise in a has covariance L₂₂⁻ᵀ (M Mᵀ)⁻¹ L₂₂⁻¹, or none in a leaf.
    """
    cdef Index r = region.own, i, j
    cdef Matrix root = take(scratch, r, r)
    cdef double* column
    if scratch.exhausted:
        return
    invert(out, root, region.own_factor)
    if region.leaf:
        record_rows(model, region, out, a.covariance)
    for j in range(r):
        column = at(out, 0, j)
        for i in range(j, r):
            column[i] = a.mean.data[i] * a.mean.data[j] - column[i]
    if not region.leaf:
        solve(root, region.precision, True)
        multiply(out, 1, root, root, ADD | TRANSPOSED | LOWER)
    multiply(out, 1, turned, a.slope, ADD | LOWER)
    mirror(out)
    scratch.used -= 1


cdef void contract_tapered(
    Model* model, Region* region, Matrix product, Moments a, Scratch* scratch
) noexcept nogil:
    """Contract E ∘ taper with the observations' covariances, and set product = -Bᵀ (E ∘ taper)."""
    cdef Index n = region.own, k = region.inherited, t = a.slope.rows, i, j, p, count
    cdef Pattern pairs = window(model.pairs, region.first_row)
    cdef Points points = subset(model.points, region.first_row, n)
    cdef Matrix basis = region.basis
    cdef Matrix inverse = take(scratch, region.residual.rows, 1)
    cdef double* excess = inverse.data
    cdef double* near = take(scratch, n, model.dimensions).data
    cdef int* rows
    selected_inverse(model, region, excess, scratch)
    if scratch.exhausted:
        return
    record_rows(model, region, inverse, a.covariance)
    clear(product)
    for j in range(n):
        rows, count = pairs.index + pairs.start[j], pairs.start[j + 1] - pairs.start[j]
        for p in range(count):
            i = rows[p]
            excess[p] = pairs.value[pairs.start[j] + p] * (
                dot(at(a.covariance, 0, i), at(a.slope, 0, j), t)
                + a.mean.data[i] * a.mean.data[j] - excess[p]
            )
            add_scaled(at(product, 0, j), -excess[p], at(basis, 0, i), k)
            if p:
                add_scaled(at(product, 0, i), -excess[p], at(basis, 0, j), k)
        excess[0] *= 0.5
        region.totals[NOISE_WEIGHT] += excess[0]
        contract(model, region, excess, gather_points(model, rows, count, points, near),
                 subset(points, j, 1))
        excess += count
    scratch.used -= 2


cdef void contract_observations(
    Model* model, Region* region, Matrix excess, Scratch* scratch
) noexcept nogil:
    cdef Index n = region.own, first = 0, width
    cdef Points points = subset(model.points, region.first_row, n)
    cdef double* strip = take(scratch, n, STRIP).data
    cdef Matrix weights
    region.totals[NOISE_WEIGHT] = 0.5 * trace(excess)
    while first < n and not scratch.exhausted:
        width = min(STRIP, n - first)
        weights = packed(strip, n - first, width)
        copy(weights, square(excess, first, n - first))
        halve_diagonal(weights)
        contract(model, region, strip, subset(points, first, n - first),
                 subset(points, first, width))
        first += width
    scratch.used -= 1


cdef int differentiate_region(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Add the region's derivatives to its totals. Needs one mean, and the variances."""
    cdef Index k = region.inherited, r = region.own, q = model.columns, t = q + k, j
    cdef Matrix given = columns_of(region.mean, 0, t), weights, excess, cross
    cdef Matrix moments = take(scratch, r, t), turned = take(scratch, k, r)
    cdef Matrix shift = columns_of(moments, q, k)  # becomes F
    cdef Matrix factor = region.inherited_factor if region.leaf else take(scratch, k, k)
    cdef Matrix message = region.message
    cdef Moments a
    a.covariance = take(scratch, t, r)
    if region.leaf:
        a.slope, a.mean = region.regression, columns_of(region.mean, t, r)
        cross, excess = take(scratch, r, k), take(scratch, r, 0 if region.sparse else r)
    else:
        a.slope, a.mean = take(scratch, t, r), take(scratch, 1, r)
        weights = take(scratch, k + r, k + r)
        message = square(weights, 0, k)
        cross, excess = block(weights, k, 0, r, k), square(weights, k, r)
    if scratch.exhausted:
        return NO_MEMORY

    if not region.leaf:
        negate(rows_of(a.slope, 0, q), region.whitened_data)
        negate(rows_of(a.slope, q, k), region.gain)
        solve(a.slope, region.precision, False)
        solve(a.slope, region.own_factor, False)
        multiply(a.mean, 1, given, a.slope, 0)
    multiply(a.covariance, 1, square(region.variance, 0, t), a.slope, 0)
    transpose(moments, a.covariance)
    if region.sparse:
        contract_tapered(model, region, turned, a, scratch)
        transpose(cross, turned)
    else:
        dense_excess(model, region, excess, a, moments, scratch)
        multiply(cross, -1, excess, region.basis, TRANSPOSED)

    for j in range(k):
        add_scaled(at(shift, 0, j), given.data[q + j], a.mean.data, r)
    if not region.leaf:
        unpack(factor, region.packed_factor.data)
    solve(shift, factor, True)
    solve(shift, factor, False)
    for j in range(k):
        add_scaled(at(cross, 0, j), 1, at(shift, 0, j), r)
    transpose(turned, shift)
    multiply(message, -1, region.basis, cross, LOWER)
    multiply(message, -1, turned, region.basis, ADD | TRANSPOSED | LOWER)

    if region.leaf:
        contract_projected(model, region, cross, subset(model.points, region.first_row, r),
                           region.inherited_panels, scratch)
        if not region.sparse:
            contract_observations(model, region, excess, scratch)
    else:
        add_messages(region, weights)
        copy_lower(region.message, message)
        halve_diagonal(excess)
        region.totals[JITTER_WEIGHT] = trace(excess)
        contract_own_features(model, region, rows_of(weights, k, r), scratch)
    return NO_MEMORY if scratch.exhausted else DONE


DIFFERENTIATE = as_step(differentiate_region)
