"""The prior of a region: the Gaussian conditional of its own features given the inherited ones.

    [K₁₁ K₁₂; K₂₁ K₂₂] = L Lᵀ,    own = B inherited + L₂₂ u,    B = L₂₁ L₁₁⁻¹.

K₁₁ is copied from the parent, so each covariance is computed once, by the region that owns it.
"""

from mralp._core.fronts cimport fill, fill_own_features, gather, gather_points, project
from mralp._core.linalg cimport (
    ADD, LOWER, TRANSPOSED, Index, Matrix, add_diagonal, at, block, cholesky, clear, copy,
    copy_lower, dot, multiply, packed, rows_of, solve, square, transpose,
)
from mralp._core.state cimport (
    DONE, NO_MEMORY, SINGULAR, Model, Pattern, Region, Scratch, State, subset, take, window,
)
from mralp._core.terms cimport Points

cdef enum:
    STRIP = 8  # columns of a leaf's triangle that are filled at once


cdef bint factorise_inherited(Model* model, Region* region) noexcept nogil:
    cdef Index k = region.inherited
    cdef Matrix factor = square(region.factor, 0, k)
    if k == 0:
        return True
    if not region.leaf:
        gather(region, region.covariance, region.parent.covariance, 0)
    if region.run_count == 1 and region.runs[0] == 0:  # as in the paper: the parent's factor serves
        copy_lower(factor, region.parent.factor)
        return True
    gather(region, factor, region.parent.covariance, 0)
    return cholesky(factor, model.feature_floor)


cdef inline double noise_of(Model* model, Index row) noexcept nogil:
    return model.nugget + (model.noise[row] if model.noise != NULL else 0)


cdef void fill_observations(Model* model, Region* region, Matrix out, Scratch* scratch) noexcept nogil:
    """The lower triangle of out = C(observations, observations) + errors."""
    cdef Index n = region.own, first = 0, width, j
    cdef Points points = subset(model.points, region.first_row, n)
    cdef double* strip = take(scratch, n, STRIP).data
    while first < n and not scratch.exhausted:
        width = min(STRIP, n - first)
        fill(model, strip, subset(points, first, n - first), subset(points, first, width))
        copy(block(out, first, first, n - first, width), packed(strip, n - first, width))
        for j in range(first, first + width):
            at(out, j, j)[0] += noise_of(model, region.first_row + j)
        first += width


cdef void fill_tapered(Model* model, Region* region, Matrix whitened, Scratch* scratch) noexcept nogil:
    """entries = (C - L₂₁ L₂₁ᵀ) ∘ taper + errors, on the taper's pattern alone."""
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
        out = region.entries.data + pairs.start[j] - pairs.start[0]
        fill(model, out, gather_points(model, rows, count, points, near), subset(points, j, 1))
        for p in range(count):
            out[p] -= dot(at(turned, 0, rows[p]), at(turned, 0, j), k)
            out[p] *= pairs.value[pairs.start[j] + p]
        out[0] += noise_of(model, region.first_row + j)


cdef int factorise_region(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    cdef Index k = region.inherited, r = region.own, q = model.columns
    cdef Matrix inherited = square(region.factor, 0, k), cross = block(region.factor, k, 0, r, k)
    cdef Matrix own = square(region.factor, k, r), weights = take(scratch, r, k)
    if not factorise_inherited(model, region):
        return SINGULAR
    if region.leaf:
        project(model, cross, subset(model.points, region.first_row, r), region.panels,
                region.inherited_panels, scratch)
        copy(rows_of(region.basis, 0, q), block(model.data, 0, region.first_row, q, r))
        if not region.sparse:
            fill_observations(model, region, own, scratch)
    else:
        fill_own_features(model, region, rows_of(region.covariance, k, r), scratch)
        add_diagonal(square(region.covariance, k, r), model.feature_jitter)
        copy(cross, rows_of(region.covariance, k, r))
        copy_lower(own, square(region.covariance, k, r))
        clear(rows_of(region.basis, 0, q))
    if scratch.exhausted:
        return NO_MEMORY

    solve(cross, inherited, True)
    copy(weights, cross)
    solve(weights, inherited, False)
    transpose(rows_of(region.basis, q, k), weights)
    if region.sparse:
        fill_tapered(model, region, cross, scratch)
        return NO_MEMORY if scratch.exhausted else DONE
    multiply(own, -1, cross, cross, ADD | TRANSPOSED | LOWER)
    if cholesky(own, model.pivot_floor if region.leaf else model.feature_floor):
        return DONE
    return SINGULAR


def factorise(State state, Index first, Index last, int threads):
    """Compute the priors of a band. Returns a region that is not positive definite, or -1.

    A sparse leaf is left with its `entries`, for the caller to factorise.
    """
    return state.run(factorise_region, first, last, threads)
