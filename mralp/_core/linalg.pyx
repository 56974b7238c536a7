"""Dense algebra on views: the register tiles for small matrices, BLAS and LAPACK for large ones.

A call into BLAS cannot be interrupted, so the largest are halved until each takes a fraction of a
second. After Ctrl-C they are skipped, and leave nonsense that `State.run` never lets out.
"""

from libc.math cimport log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf

from mralp._core.signals cimport interrupted

ctypedef void (*TiledProduct)(
    Index, Index, Index, Index, Index, double, double*, Index, double*, Index, Index, double*, Index
) noexcept nogil
ctypedef void (*TiledSolve)(Index, Index, double*, Index, Index, double*, Index) noexcept nogil

cdef TiledProduct tiled_product = NULL
cdef TiledSolve tiled_solve = NULL
cdef double longest_call = 0  # in multiplications

cdef enum:
    # BLAS wins on larger factors, as it packs them and may have threads.
    TILED_ENTRIES = 300000
    WHOLE_SIDE = 128  # a longer solve or factorisation is halved, to stay in the nearest cache
    BLAS_PANEL = 192
    SMALL_TRIANGLE = 48  # a lower triangle is halved down to this side


def install(size_t product, size_t solve, double longest):
    """Take the addresses of the callbacks in tiles.py. Nothing here may run before this has."""
    global tiled_product, tiled_solve, longest_call
    tiled_product, tiled_solve = <TiledProduct>product, <TiledSolve>solve
    longest_call = longest


cdef inline bint is_wanted(double work) noexcept nogil:
    return work < longest_call / 100 or not interrupted()


cdef inline Index half_of(Index size) noexcept nogil:
    """In whole vectors, if it can be."""
    return size // 16 * 8 or size // 2


cdef inline Matrix factor_for(Matrix right, Index first, Index count, int flags) noexcept nogil:
    """The part of a product's right factor that makes a range of its columns."""
    return rows_of(right, first, count) if flags & TRANSPOSED else columns_of(right, first, count)


cdef void blas_product(Matrix out, double scale, Matrix left, Matrix right, int flags) noexcept nogil:
    cdef int rows = out.rows, columns = out.columns, depth = left.columns
    cdef int left_stride = left.stride, right_stride = right.stride, stride = out.stride
    cdef double keep = 1 if flags & ADD else 0
    cdef char plain = b"N", form = b"T" if flags & TRANSPOSED else b"N"
    cdef double work = <double>rows * columns * depth
    cdef Index half = max(rows, columns) // 2
    if work > longest_call and rows >= columns:
        blas_product(rows_of(out, 0, half), scale, rows_of(left, 0, half), right, flags)
        blas_product(rows_of(out, half, rows - half), scale, rows_of(left, half, rows - half),
                     right, flags)
    elif work > longest_call:
        blas_product(columns_of(out, 0, half), scale, left, factor_for(right, 0, half, flags), flags)
        blas_product(columns_of(out, half, columns - half), scale, left,
                     factor_for(right, half, columns - half, flags), flags)
    elif is_wanted(work):
        dgemm(&plain, &form, &rows, &columns, &depth, &scale, left.data, &left_stride,
              right.data, &right_stride, &keep, out.data, &stride)


cdef void multiply(Matrix out, double scale, Matrix left, Matrix right, int flags) noexcept nogil:
    """out = scale * left @ right, as modified by the flags."""
    cdef Index half = out.columns // 8 * 4, rest = out.columns - half
    cdef bint transposed = flags & TRANSPOSED
    if (left.rows * left.columns <= TILED_ENTRIES or out.columns <= 4
            or (flags & LOWER and out.rows <= SMALL_TRIANGLE)):
        tiled_product(flags & ADD, flags & LOWER, out.rows, out.columns, left.columns, scale,
                      left.data, left.stride, right.data, right.stride if transposed else 1,
                      1 if transposed else right.stride, out.data, out.stride)
    elif flags & LOWER:
        multiply(square(out, 0, half), scale, rows_of(left, 0, half),
                 factor_for(right, 0, half, flags), flags)
        multiply(block(out, half, 0, rest, half), scale, rows_of(left, half, rest),
                 factor_for(right, 0, half, flags), flags & ~LOWER)
        multiply(square(out, half, rest), scale, rows_of(left, half, rest),
                 factor_for(right, half, rest, flags), flags)
    else:
        blas_product(out, scale, left, right, flags)


cdef void solve_by_halves(Matrix out, Matrix factor, bint transposed) noexcept nogil:
    cdef Index half = half_of(out.columns), rest = out.columns - half
    cdef Matrix left = columns_of(out, 0, half), right = columns_of(out, half, rest)
    cdef Matrix cross = block(factor, half, 0, rest, half)
    if transposed:
        solve(left, factor, True)
        multiply(right, -1, left, cross, ADD | TRANSPOSED)
    solve(right, square(factor, half, rest), transposed)
    if not transposed:
        multiply(left, -1, right, cross, ADD)
        solve(left, factor, False)


cdef void solve(Matrix out, Matrix factor, bint transposed) noexcept nogil:
    """out = out @ L⁻ᵀ if `transposed`, else out @ L⁻¹, for the lower triangle L of `factor`."""
    cdef int rows = out.rows, size = out.columns, stride = out.stride, step = factor.stride
    cdef double one = 1
    cdef char right = b"R", lower = b"L", plain = b"N", form = b"T" if transposed else b"N"
    cdef double work = 0.5 * rows * size * size
    if work == 0 or not is_wanted(work):
        return
    if work > longest_call:
        solve_by_halves(out, factor, transposed)
    elif out.rows * out.columns > TILED_ENTRIES:
        dtrsm(&right, &lower, &form, &plain, &rows, &size, &one, factor.data, &step,
              out.data, &stride)
    elif size > WHOLE_SIDE:
        solve_by_halves(out, factor, transposed)
    elif transposed:
        tiled_solve(rows, size, factor.data, step, 1, out.data, stride)
    else:
        tiled_solve(rows, size, at(factor, size - 1, size - 1), -1, -step,
                    at(out, 0, size - 1), -stride)


cdef bint cholesky_by_halves(Matrix matrix, double floor) noexcept nogil:
    cdef Index half = half_of(matrix.rows), rest = matrix.rows - half
    cdef Matrix cross = block(matrix, half, 0, rest, half)
    if not cholesky(square(matrix, 0, half), floor):
        return False
    solve(cross, matrix, True)
    multiply(square(matrix, half, rest), -1, cross, cross, ADD | TRANSPOSED | LOWER)
    return cholesky(square(matrix, half, rest), floor)


cdef bint cholesky(Matrix matrix, double floor) noexcept nogil:
    """Replace the lower triangle by L, with L Lᵀ = matrix. False unless every L[j, j]² > floor."""
    cdef int size = matrix.rows, stride = matrix.stride, status = 0
    cdef char lower = b"L"
    cdef Index first = 0, width, i, j, l
    cdef double pivot, ratio, work = <double>size * size * size / 6
    cdef Matrix corner
    if not is_wanted(work):
        return False
    if work > longest_call:
        return cholesky_by_halves(matrix, floor)
    if matrix.rows * matrix.rows > 4 * TILED_ENTRIES:
        dpotrf(&lower, &size, matrix.data, &stride, &status)
        for j in range(size):
            status |= not at(matrix, j, j)[0] * at(matrix, j, j)[0] > floor
        return status == 0
    if size > WHOLE_SIDE:
        return cholesky_by_halves(matrix, floor)
    while first < size:
        width = min(4, size - first)
        multiply(block(matrix, first, first, size - first, width), -1,
                 block(matrix, first, 0, size - first, first),
                 block(matrix, first, 0, width, first), ADD | TRANSPOSED)
        corner = square(matrix, first, width)
        for j in range(width):  # as L D Lᵀ, so that no pivot waits for a square root
            pivot = at(corner, j, j)[0]
            if not pivot > floor:
                return False
            for l in range(j + 1, width):
                ratio = at(corner, l, j)[0] / pivot
                for i in range(l, width):
                    at(corner, i, l)[0] -= ratio * at(corner, i, j)[0]
            pivot = sqrt(pivot)
            at(corner, j, j)[0] = pivot
            for i in range(j + 1, width):
                at(corner, i, j)[0] /= pivot
        solve(block(matrix, first + width, first, size - first - width, width), corner, True)
        first += width
    return True


cdef void invert(Matrix out, Matrix root, Matrix factor) noexcept nogil:
    """root = L⁻ᵀ, and the lower triangle of out = (L Lᵀ)⁻¹."""
    cdef Index size = factor.rows, first = 0, rows
    cdef Index step = 12 if size * size <= TILED_ENTRIES else BLAS_PANEL
    cdef Matrix strip
    clear(root)
    add_diagonal(root, 1)
    while first < size:  # the root is upper triangular, so a strip of rows starts at its diagonal
        rows = min(step, size - first)
        strip = block(root, first, first, rows, size - first)
        solve(strip, square(factor, first, size - first), True)
        multiply(block(out, first, 0, rows, first + rows), 1, strip,
                 block(root, 0, first, first + rows, size - first), TRANSPOSED)
        first += rows


cdef double log_determinant(Matrix factor) noexcept nogil:
    """log det(L Lᵀ)."""
    cdef double total = 0
    cdef Index j
    for j in range(factor.rows):
        total += log(at(factor, j, j)[0])
    return 2 * total


cdef void clear(Matrix out) noexcept nogil:
    cdef Index j
    for j in range(out.columns):
        memset(at(out, 0, j), 0, out.rows * sizeof(double))


cdef void clear_lower(Matrix out) noexcept nogil:
    cdef Index j
    for j in range(out.columns):
        memset(at(out, j, j), 0, (out.rows - j) * sizeof(double))


cdef void clear_upper(Matrix out) noexcept nogil:
    """Above the diagonal."""
    cdef Index j
    for j in range(out.columns):
        memset(at(out, 0, j), 0, j * sizeof(double))


cdef void copy(Matrix out, Matrix source) noexcept nogil:
    cdef Index j
    if out.stride == source.stride == out.rows:
        memcpy(out.data, source.data, out.rows * out.columns * sizeof(double))
        return
    for j in range(out.columns):
        memcpy(at(out, 0, j), at(source, 0, j), out.rows * sizeof(double))


cdef void negate(Matrix out, Matrix source) noexcept nogil:
    cdef Index i, j
    for j in range(out.columns):
        for i in range(out.rows):
            at(out, i, j)[0] = -at(source, i, j)[0]


cdef void copy_lower(Matrix out, Matrix source) noexcept nogil:
    cdef Index j
    for j in range(out.columns):
        memcpy(at(out, j, j), at(source, j, j), (out.rows - j) * sizeof(double))


cdef void pack(double* out, Matrix source) noexcept nogil:
    """The lower triangle, column after column."""
    cdef Index j
    for j in range(source.columns):
        memcpy(out, at(source, j, j), (source.rows - j) * sizeof(double))
        out += source.rows - j


cdef void unpack(Matrix out, double* source) noexcept nogil:
    cdef Index j
    for j in range(out.columns):
        memcpy(at(out, j, j), source, (out.rows - j) * sizeof(double))
        source += out.rows - j


cdef void transpose(Matrix out, Matrix source) noexcept nogil:
    cdef Index first = 0, i, j
    cdef double* row
    while first + 4 <= out.columns:  # four neighbours in the source share a cache line
        for i in range(out.rows):
            row = at(source, first, i)
            for j in range(4):
                at(out, i, first + j)[0] = row[j]
        first += 4
    for j in range(first, out.columns):
        for i in range(out.rows):
            at(out, i, j)[0] = at(source, j, i)[0]


cdef void mirror(Matrix matrix) noexcept nogil:
    """Copy the lower triangle into the upper one."""
    cdef Index first = 0, width, i, j
    while first < matrix.rows:
        width = min(4, matrix.rows - first)
        transpose(block(matrix, 0, first, first, width), block(matrix, first, 0, width, first))
        for j in range(first, first + width):
            for i in range(first, j):
                at(matrix, i, j)[0] = at(matrix, j, i)[0]
        first += width


cdef void add_diagonal(Matrix matrix, double value) noexcept nogil:
    cdef Index j
    for j in range(matrix.rows):
        at(matrix, j, j)[0] += value
