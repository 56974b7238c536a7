"""The prior of a region: the Gaussian conditional of its own features given the inherited ones.

    [K₁₁ K₁₂; K₂₁ K₂₂] = L Lᵀ,    own = B inherited + L₂₂ u,    B = L₂₁ L₁₁⁻¹.

K₁₁ is copied from the parent, so each covariance is computed once, by the region that owns it.
"""

from libc.string cimport memcpy

from mralp._core.fronts cimport fill, fill_own_features, gather_covariance, gather_points, project
from mralp._core.linalg cimport (
    ADD, LOWER, TRANSPOSED, Index, Matrix, add_diagonal, at, block, cholesky, clear_upper,
    columns_of, copy, copy_lower, dot, multiply, pack, packed, solve, square, transpose,
)
from mralp._core.state cimport (
    DONE, NO_MEMORY, SINGULAR, Model, Pattern, Region, Scratch, as_step, subset, take, window,
)
from mralp._core.terms cimport Points

cdef enum:
    STRIP = 8  # columns of a leaf's triangle that are filled at once


cdef bint factorise_inherited(Model* model, Region* region, Matrix factor) noexcept nogil:
    """From K₁₁ to L₁₁. With a front as in the paper the parent's factor serves, and K₁₁ is not read."""
    cdef Region* parent = region.parent
    cdef Index k = region.inherited, older
    if not region.borrows:
        return cholesky(factor, model.feature_floor)
    older = min(k, parent.inherited)
    copy_lower(square(factor, 0, older), parent.inherited_factor)
    copy(block(factor, older, 0, k - older, older), parent.cross)
    copy_lower(square(factor, older, k - older), parent.own_factor)
    return True


cdef void pack_front(double* out, Matrix inherited, Matrix own_rows) noexcept nogil:
    """The lower triangle of [K₁₁; K₂₁ K₂₂], column after column."""
    cdef Index k = inherited.rows, r = own_rows.rows, j
    for j in range(k):
        memcpy(out, at(inherited, j, j), (k - j) * sizeof(double))
        memcpy(out + k - j, at(own_rows, 0, j), r * sizeof(double))
        out += k - j + r
    pack(out, columns_of(own_rows, k, r))


cdef void fill_observations(Model* model, Region* region, Matrix out, Scratch* scratch) noexcept nogil:
    """The lower triangle of out = C(observations, observations)."""
    cdef Index n = region.own, first = 0, width
    cdef Points points = subset(model.points, region.first_row, n)
    cdef double* strip = take(scratch, n, STRIP).data
    while first < n and not scratch.exhausted:
        width = min(STRIP, n - first)
        fill(model, strip, subset(points, first, n - first), subset(points, first, width))
        copy(block(out, first, first, n - first, width), packed(strip, n - first, width))
        first += width


cdef void fill_tapered(Model* model, Region* region, Matrix whitened, Scratch* scratch) noexcept nogil:
    """residual = (C - L₂₁ L₂₁ᵀ) ∘ taper, on the taper's pattern alone."""
    cdef Index n = region.own, k = region.inherited, j, p, count
    cdef Points points = subset(model.points, region.first_row, n)
    cdef Pattern pairs = window(model.pairs, region.first_row)
    cdef Matrix turned = take(scratch, k, n)
    cdef double* near = take(scratch, n, model.dimensions).data
    cdef double* out
    cdef int* rows
    if scratch.exhausted:
        return
    transpose(turned, whitened)
    for j in range(n):
        rows, count = pairs.index + pairs.start[j], pairs.start[j + 1] - pairs.start[j]
        out = region.residual.data + pairs.start[j] - pairs.start[0]
        fill(model, out, gather_points(model, rows, count, points, near), subset(points, j, 1))
        for p in range(count):
            out[p] -= dot(at(turned, 0, rows[p]), at(turned, 0, j), k)
            out[p] *= pairs.value[pairs.start[j] + p]


cdef int factorise_region(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """A leaf stops short of L₂₂, which has to wait for the errors."""
    cdef Index k = region.inherited, r = region.own
    cdef Matrix own = region.residual if region.leaf else region.own_factor
    cdef Matrix weights = take(scratch, r, k), own_rows = take(scratch, r, 0 if region.leaf else k + r)
    cdef Matrix cross = region.cross if region.leaf else columns_of(own_rows, 0, k)
    cdef bint keeps_factor = region.leaf or region.lends
    cdef Matrix factor = region.inherited_factor if keeps_factor else take(scratch, k, k)
    if scratch.exhausted:
        return NO_MEMORY
    if region.leaf:
        project(model, cross, subset(model.points, region.first_row, r), region.panels,
                region.inherited_panels, scratch)
        if not region.sparse:
            fill_observations(model, region, own, scratch)
        if not region.borrows:
            gather_covariance(region, factor)
    else:
        fill_own_features(model, region, own_rows, scratch)
        add_diagonal(columns_of(own_rows, k, r), model.feature_jitter)
        copy_lower(own, columns_of(own_rows, k, r))
        gather_covariance(region, factor)
        pack_front(region.covariance.data, factor, own_rows)
    if scratch.exhausted:
        return NO_MEMORY
    if not factorise_inherited(model, region, factor):
        return SINGULAR

    solve(cross, factor, True)
    copy(weights, cross)
    solve(weights, factor, False)
    transpose(region.basis, weights)
    if region.sparse:
        fill_tapered(model, region, cross, scratch)
        return NO_MEMORY if scratch.exhausted else DONE
    multiply(own, -1, cross, cross, ADD | TRANSPOSED | LOWER)
    if not region.leaf:
        if not cholesky(own, model.feature_floor):
            return SINGULAR
        clear_upper(own)
        if region.lends:
            copy(region.cross, cross)
        if model.packs_factors:
            pack(region.packed_factor.data, factor)
    return DONE


FACTORISE = as_step(factorise_region)
