"""The prior of a region: the Gaussian conditional of its own features given the inherited ones.

    [K₁₁ K₁₂; K₂₁ K₂₂] = L Lᵀ,    own = B inherited + L₂₂ u,    B = L₂₁ L₁₁⁻¹.

K₁₁ is copied from the parent, so each covariance is computed once, by the region that owns it.
"""

from mralp._core.fronts cimport fill, fill_own_features, gather, gather_points, project
from mralp._core.linalg cimport (
    ADD, LOWER, TRANSPOSED, Index, Matrix, add_diagonal, at, block, cholesky, clear_upper, copy,
    copy_lower, dot, multiply, pack, packed, rows_of, solve, square, transpose,
)
from mralp._core.state cimport (
    DONE, NO_MEMORY, SINGULAR, Model, Pattern, Region, Scratch, as_step, subset, take, window,
)
from mralp._core.terms cimport Points

cdef enum:
    STRIP = 8  # columns of a leaf's triangle that are filled at once


cdef bint factorise_inherited(Model* model, Region* region) noexcept nogil:
    cdef Region* parent = region.parent
    cdef Index k = region.inherited, older
    cdef Matrix factor = region.inherited_factor
    if k == 0:
        return True
    if not region.leaf:
        gather(region, region.covariance, parent.covariance)
    if region.run_count == 1 and region.runs[0] == 0:  # as in the paper: the parent's factor serves
        older = min(k, parent.inherited)
        copy_lower(square(factor, 0, older), parent.inherited_factor)
        copy(block(factor, older, 0, k - older, older), parent.cross)
        copy_lower(square(factor, older, k - older), parent.own_factor)
        return True
    gather(region, factor, parent.covariance)
    return cholesky(factor, model.feature_floor)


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
    cdef Matrix cross = region.cross, weights = take(scratch, r, k)
    if not factorise_inherited(model, region):
        return SINGULAR
    if region.leaf:
        project(model, cross, subset(model.points, region.first_row, r), region.panels,
                region.inherited_panels, scratch)
        if not region.sparse:
            fill_observations(model, region, own, scratch)
    else:
        fill_own_features(model, region, rows_of(region.covariance, k, r), scratch)
        add_diagonal(square(region.covariance, k, r), model.feature_jitter)
        copy(cross, rows_of(region.covariance, k, r))
        copy_lower(own, square(region.covariance, k, r))
    if scratch.exhausted:
        return NO_MEMORY

    solve(cross, region.inherited_factor, True)
    copy(weights, cross)
    solve(weights, region.inherited_factor, False)
    transpose(region.basis, weights)
    if region.sparse:
        fill_tapered(model, region, cross, scratch)
        return NO_MEMORY if scratch.exhausted else DONE
    multiply(own, -1, cross, cross, ADD | TRANSPOSED | LOWER)
    if not region.leaf:
        if not cholesky(own, model.feature_floor):
            return SINGULAR
        clear_upper(own)
        if not model.in_place:
            pack(region.packed_factor.data, region.inherited_factor)
    return DONE


FACTORISE = as_step(factorise_region)
