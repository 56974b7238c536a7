"""The canonical variates of each panel of knots. _plan/compression.py has the formula."""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY
from scipy.linalg.cython_lapack cimport dgeqr2, dorg2r, dsyev

from mralp._core.linalg cimport (
    TRANSPOSED, Index, Matrix, add_diagonal, at, cholesky, columns_of, copy, multiply, packed, solve,
    transpose,
)
from mralp._core.terms cimport Kernel, Points, Terms, fill_block

import numpy as np

cdef enum:
    MOST_KNOTS = 16  # in a panel
    MOST_SITES = 64  # that are near them
    SQUARE = MOST_KNOTS * MOST_KNOTS
    MOST_DIMENSIONS = 4

cdef struct Sites:
    const double* points  # sites x d
    const double* errors

cdef struct Work:
    double points[MOST_DIMENSIONS * MOST_SITES]
    double errors[MOST_SITES]
    double among_sites[MOST_SITES * MOST_SITES]
    double cross[MOST_KNOTS * MOST_SITES]
    double among_knots[SQUARE]
    double factor[SQUARE]
    double first[SQUARE]
    double second[SQUARE]
    double sizes[MOST_KNOTS]
    double scratch[SQUARE]


cdef Points gather(Work* work, Sites sites, const Index* near, Index count, Index dimensions) noexcept nogil:
    """Each of them once."""
    cdef Points distinct = Points(&work.points[0], 0, MOST_SITES)
    cdef Index i, j, d
    cdef bint is_repeated
    for i in range(count):
        is_repeated = False
        for j in range(i):
            is_repeated |= near[j] == near[i]
        for d in range(dimensions):
            work.points[d * MOST_SITES + distinct.count] = sites.points[near[i] * dimensions + d]
        work.errors[distinct.count] = sites.errors[near[i]]
        distinct.count += not is_repeated
    return distinct


cdef bint diagonalise(Work* work, Matrix matrix) noexcept nogil:
    """Its columns become the eigenvectors, and `sizes` the eigenvalues. The largest come first."""
    cdef int size = matrix.rows, room = SQUARE, status = 0
    cdef char vectors = b"V", lower = b"L"
    cdef Index i
    for i in range(size * size):
        matrix.data[i] *= -1
    dsyev(&vectors, &lower, &size, matrix.data, &size, work.sizes, work.scratch, &room, &status)
    for i in range(size):
        work.sizes[i] *= -1
    return status == 0


cdef void orthonormalise(Work* work, Matrix matrix) noexcept nogil:
    cdef int rows = matrix.rows, columns = matrix.columns, status
    dgeqr2(&rows, &columns, matrix.data, &rows, work.sizes, work.scratch, &status)
    dorg2r(&rows, &columns, &columns, matrix.data, &rows, work.sizes, work.scratch, &status)


cdef bint explain(Kernel* kernel, Work* work, Points knots, Points near, Matrix out) noexcept nogil:
    """out = K_zy (K_yy + errors)⁻¹ K_yz."""
    cdef Matrix among_sites = packed(work.among_sites, near.count, near.count)
    cdef Matrix cross = packed(work.cross, knots.count, near.count)
    cdef Index i
    fill_block(kernel, among_sites.data, near, near)
    for i in range(near.count):
        at(among_sites, i, i)[0] += work.errors[i]
    if not cholesky(among_sites, 0):
        return False
    fill_block(kernel, cross.data, knots, near)
    solve(cross, among_sites, True)
    multiply(out, 1, cross, cross, TRANSPOSED)
    return True


cdef bint decorrelate(Work* work, Matrix directions, Matrix phi) noexcept nogil:
    """Turns the directions within their span, until the features are uncorrelated.

    The model stays the same. But in a smooth field each feature would otherwise be mostly the
    panel's mean, and the passes would lose their digits in taking slopes from the differences.
    """
    cdef Index size = directions.rows, rank = directions.columns
    cdef Matrix product = packed(work.second, size, rank), features = packed(work.factor, rank, rank)
    multiply(product, 1, packed(work.among_knots, size, size), directions, 0)
    transpose(phi, directions)
    multiply(features, 1, phi, product, 0)
    if not diagonalise(work, features):
        return False
    multiply(product, 1, directions, features, 0)
    transpose(phi, product)
    return True


cdef Index compress(
    Kernel* kernel, Work* work, Points knots, Points near, double variance, double tolerance, double* out
) noexcept nogil:
    """Writes Φᵀ by rows, and returns its rank, or -1 if a covariance is not positive definite."""
    cdef Index size = knots.count, rank = 0, i
    cdef Matrix first = packed(work.first, size, size), second = packed(work.second, size, size)
    cdef Matrix factor = packed(work.factor, size, size)
    cdef double least = INFINITY
    for i in range(near.count):
        least = min(least, work.errors[i])
    fill_block(kernel, work.among_knots, knots, knots)
    copy(factor, packed(work.among_knots, size, size))
    add_diagonal(factor, 1e-3 * least + 1e-12 * variance)
    if not (cholesky(factor, 0) and explain(kernel, work, knots, near, second)):
        return -1
    solve(second, factor, True)
    transpose(first, second)
    solve(first, factor, True)
    if not diagonalise(work, first):
        return -1
    while rank < size and work.sizes[rank] > tolerance:
        rank += 1
    if not rank:
        return 0
    first, second = columns_of(first, 0, rank), packed(work.second, rank, size)
    transpose(second, first)
    solve(second, factor, False)
    transpose(first, second)
    orthonormalise(work, first)
    return rank if decorrelate(work, first, packed(out, rank, size)) else -1


def variates(
    Terms terms, const double[:, ::1] knots, const Index[::1] start, const Index[:, ::1] near,
    const double[:, ::1] points, const double[::1] errors, double variance, double tolerance, int threads,
):
    """Each panel's rank, and a row that starts with its Φᵀ.

    The knots are d x n, and each is `near` some of the points.
    """
    cdef Index count = start.shape[0] - 1, dimensions = knots.shape[0], largest = np.diff(start).max()
    if largest > MOST_KNOTS or largest * near.shape[1] > MOST_SITES or dimensions > MOST_DIMENSIONS:
        raise ValueError("the panels are too large")
    results = np.empty(count, np.intp), np.empty((count, largest * largest))
    cdef Index[::1] ranks = results[0]
    cdef double[:, ::1] out = results[1]
    cdef double[:, ::1] memory = np.empty((threads, sizeof(Work) // sizeof(double)))
    cdef Sites sites = Sites(&points[0, 0], &errors[0])
    cdef Work* work
    cdef Index panel, size
    for panel in prange(count, nogil=True, schedule="dynamic", chunksize=16, num_threads=threads):
        work = <Work*>&memory[threadid(), 0]
        size = start[panel + 1] - start[panel]
        ranks[panel] = compress(
            &terms.kernel, work, Points(<double*>&knots[0, start[panel]], size, knots.shape[1]),
            gather(work, sites, &near[start[panel], 0], size * near.shape[1], dimensions),
            variance, tolerance, &out[panel, 0],
        )
    return results
