"""Weighted sums of the field over cells of targets, in the terms of predict.pyx.

A cell's loading is the weighted sum of its targets' loadings, and with weights a

    Var(remainder) = aᵀ [(C - w wᵀ) ∘ taper] a - |L₂₂⁻¹ Σ aᵢ cᵢ|².
"""

from mralp._core.fronts cimport fill, gather_points
from mralp._core.linalg cimport (
    ADD, Index, Matrix, at, clear, columns_of, dot, multiply, packed, transpose,
)
from mralp._core.predict cimport block_size, load
from mralp._core.sparse cimport solve_own
from mralp._core.state cimport DONE, NO_MEMORY, Model, Pattern, Region, Scratch, as_step, subset, take

cdef enum:
    TILE = 64


cdef double dense_form(Model* model, Index first, Index last) noexcept nogil:
    """aᵀ C a over a range of targets."""
    cdef double tile[TILE * TILE]
    cdef double* weights = model.target_weights
    cdef double total = 0
    cdef Index row, rows, columns, j
    while first < last:
        row, columns = first, min(TILE, last - first)
        while row < last:
            rows = min(TILE, last - row)
            fill(model, tile, subset(model.targets, row, rows), subset(model.targets, first, columns))
            for j in range(columns):
                total += (1 + (row > first)) * weights[first + j] * dot(tile + j * rows, weights + row, rows)
            row += rows
        first += columns
    return total


cdef double tapered_form(Model* model, Index first, Matrix whitened, Scratch* scratch) noexcept nogil:
    """aᵀ [(C - w wᵀ) ∘ taper] a over the targets whose w are the columns of `whitened`."""
    cdef Pattern pairs = model.cell_pairs
    cdef double* near = take(scratch, whitened.columns, model.dimensions).data
    cdef double* values = take(scratch, whitened.columns, 1).data
    cdef double total = 0
    cdef Index i, p, count
    cdef int* others
    if scratch.exhausted:
        return 0
    for i in range(first, first + whitened.columns):
        others, count = pairs.index + pairs.start[i], pairs.start[i + 1] - pairs.start[i]
        fill(model, values, gather_points(model, others, count, model.targets, near),
             subset(model.targets, i, 1))
        for p in range(count):
            values[p] -= dot(at(whitened, 0, i - first), at(whitened, 0, others[p] - first), whitened.rows)
            values[p] *= pairs.value[pairs.start[i] + p] * model.target_weights[others[p]]
            total += (1 + (p > 0)) * model.target_weights[i] * values[p]
    return total


cdef void average_cell(Model* model, Region* region, Index cell, Scratch* scratch) noexcept nogil:
    cdef Index k = region.inherited, r = region.own, t = model.columns + k, count, j
    cdef Index first = model.cell_start[region.first_cell + cell], row = first
    cdef Index last = model.cell_start[region.first_cell + cell + 1]
    cdef Matrix sums = take(scratch, 1, t + k + r), rows = take(scratch, block_size(region), t + k + r)
    cdef bint tapered = model.cell_pairs.start != NULL  # in an empty leaf too
    cdef Matrix whitened = take(scratch, k, (last - first) * tapered)
    cdef double variance
    if scratch.exhausted:
        return
    clear(sums)
    while row < last:
        count = min(block_size(region), last - row)
        rows = packed(rows.data, count, t + k + r)
        load(model, region, row, columns_of(rows, 0, t), columns_of(rows, t, k),
             columns_of(rows, t + k, r), scratch)
        if scratch.exhausted:
            return
        multiply(sums, 1, packed(model.target_weights + row, 1, count), rows, ADD)
        if tapered:
            transpose(columns_of(whitened, row - first, count), columns_of(rows, t, k))
        row += count
    if not tapered:
        variance = dense_form(model, first, last) - dot(sums.data + t, sums.data + t, k)
    else:
        variance = tapered_form(model, first, whitened, scratch)
    solve_own(model, region, columns_of(sums, t + k, r), True)
    sums.data[t] = variance - dot(sums.data + t + k, sums.data + t + k, r)
    for j in range(t + 1):
        at(region.loadings, cell, j)[0] = sums.data[j]


cdef int average_leaf(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Fill `loadings` with one row for each cell: [loading, Var(remainder)]."""
    cdef Index cell
    for cell in range(region.cell_count):
        scratch.used = 0
        average_cell(model, region, cell, scratch)
    return NO_MEMORY if scratch.exhausted else DONE


AVERAGE = as_step(average_leaf)
