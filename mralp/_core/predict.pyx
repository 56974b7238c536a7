"""The field at new points of a leaf.

With w = L₁₁⁻¹ Cov(inherited, target) and c the residual covariance with the observations,

    target = loadingᵀ given + independent remainder,
    loading = [its data columns, L₁₁⁻ᵀ w] + regression @ c,
    Var(remainder) = variance - |w|² - |L₂₂⁻¹ c|².
"""

from mralp._core.fronts cimport fill, gather_points, project
from mralp._core.linalg cimport (
    ADD, TRANSPOSED, Index, Matrix, at, block, clear, columns_of, copy, multiply, packed, rows_of,
    solve,
)
from mralp._core.sparse cimport solve_own
from mralp._core.state cimport (
    DONE, NO_MEMORY, Model, Pattern, Region, Scratch, as_step, subset, take, window,
)
from mralp._core.terms cimport Points


cdef void load_tapered(
    Model* model, Region* region, Index first, Matrix whitened, Matrix residual, Scratch* scratch
) noexcept nogil:
    cdef Index i, j, p, l, count
    cdef Pattern near = window(model.neighbours, first)
    cdef Points points = subset(model.points, region.first_row, region.own)
    cdef double* coordinates = take(scratch, region.own, model.dimensions).data
    cdef double* values = take(scratch, region.own, 1).data
    cdef int* rows
    cdef double value
    if scratch.exhausted:
        return
    clear(packed(residual.data, residual.rows * residual.columns, 1))
    for i in range(residual.rows):
        rows, count = near.index + near.start[i], near.start[i + 1] - near.start[i]
        fill(model, values, gather_points(model, rows, count, points, coordinates),
             subset(model.targets, first + i, 1))
        for p in range(count):
            j, value = rows[p], values[p]
            for l in range(region.inherited):
                value -= at(whitened, i, l)[0] * at(region.cross, j, l)[0]
            at(residual, i, j)[0] = value * near.value[near.start[i] + p]
    scratch.used -= 2


cdef void load_prior(
    Model* model, Region* region, Index first, Matrix loading, Matrix whitened, Matrix residual,
    Scratch* scratch,
) noexcept nogil:
    """As `load`, but the loading still lacks regression @ c."""
    cdef Index k = region.inherited, r = region.own, q = model.columns
    cdef Points targets = subset(model.targets, first, loading.rows)
    project(model, whitened, targets, region.panels, region.inherited_panels, scratch)
    solve(whitened, region.inherited_factor, True)
    copy(columns_of(loading, 0, q), rows_of(model.target_data, first, loading.rows))
    copy(columns_of(loading, q, k), whitened)
    solve(columns_of(loading, q, k), region.inherited_factor, False)
    if region.sparse:
        load_tapered(model, region, first, whitened, residual, scratch)
    elif r:
        fill(model, residual.data, targets, subset(model.points, region.first_row, r))
        multiply(residual, -1, whitened, region.cross, ADD | TRANSPOSED)


cdef void add_regression(
    Model* model, Region* region, Index first, Matrix loading, Matrix residual
) noexcept nogil:
    cdef Index i, j, p, l
    if region.sparse:
        for i in range(loading.rows):
            for p in range(model.neighbours.start[first + i], model.neighbours.start[first + i + 1]):
                j = model.neighbours.index[p]
                for l in range(loading.columns):
                    at(loading, i, l)[0] += at(residual, i, j)[0] * at(region.regression, l, j)[0]
    elif region.own:
        multiply(loading, 1, residual, region.regression, ADD | TRANSPOSED)


cdef void load(
    Model* model, Region* region, Index first, Matrix loading, Matrix whitened, Matrix residual,
    Scratch* scratch,
) noexcept nogil:
    """One row for each target from `first` on: the loading, w, and c in the packed `residual`."""
    load_prior(model, region, first, loading, whitened, residual, scratch)
    if not scratch.exhausted:
        add_regression(model, region, first, loading, residual)


cdef void add_row_products(double* out, double scale, Matrix a, Matrix b) noexcept nogil:
    cdef Index i, j
    cdef double* x
    cdef double* y
    for j in range(a.columns):
        x, y = at(a, 0, j), at(b, 0, j)
        for i in range(a.rows):
            out[i] += scale * x[i] * y[i]


cdef int predict_leaf(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Write the targets' s means, and then variances if the posterior has them, as rows."""
    cdef Index k = region.inherited, t = model.columns + k, i, count
    cdef Index first = region.first_target, last = first + region.target_count
    cdef Matrix loading, whitened, residual, product, means
    cdef double* variance
    while region.leaf and first < last:
        count, scratch.used = min(block_size(region), last - first), 0
        loading, whitened = take(scratch, count, t), take(scratch, count, k)
        residual, product = take(scratch, count, region.own), take(scratch, count, t)
        if not scratch.exhausted:
            load_prior(model, region, first, loading, whitened, residual, scratch)
        if scratch.exhausted:
            return NO_MEMORY
        means = block(model.results, first, 0, count, region.mean.rows)
        multiply(means, 1, loading, columns_of(region.mean, 0, t), TRANSPOSED)
        multiply(means, 1, residual, columns_of(region.mean, t, region.own), ADD | TRANSPOSED)
        if region.variance.rows:
            add_regression(model, region, first, loading, residual)
            variance = at(model.results, first, region.mean.rows)
            for i in range(count):
                variance[i] = model.variance
                if model.kernel.responses:
                    fill(model, variance + i, subset(model.targets, first + i, 1), subset(model.targets, first + i, 1))
            solve_own(model, region, residual, True)
            multiply(product, 1, loading, region.variance, 0)
            add_row_products(variance, -1, whitened, whitened)
            add_row_products(variance, -1, residual, residual)
            add_row_products(variance, 1, loading, product)
        first += count
    return DONE


cdef int describe_leaf(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Fill `loadings` with one row for each target: [loading, w, L₂₂⁻¹ c]."""
    cdef Index k = region.inherited, t = model.columns + k
    cdef Matrix residual = columns_of(region.loadings, t + k, region.own)
    if region.leaf:
        load(model, region, region.first_target, columns_of(region.loadings, 0, t),
             columns_of(region.loadings, t, k), residual, scratch)
        solve_own(model, region, residual, True)
    return NO_MEMORY if scratch.exhausted else DONE


PREDICT = as_step(predict_leaf)
DESCRIBE = as_step(describe_leaf)
