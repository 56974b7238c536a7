"""Blocks of covariances and of their derivatives, for a sum of stationary terms.

A block is column-major and packed. It is cut into pieces that stay in the first-level cache, and
Numba's callbacks do the arithmetic on each. With ρ a profile and s = |u|², each term adds to

    Σ weight * variance * [ρ,  s ∂ρ/∂s,  ∂ρ/∂shape,  and if directional, ∂ρ/∂s u uᵀ (d x d)].
"""

cimport cython
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from mralp._core.linalg cimport add_scaled

import numpy as np

cdef enum:
    DIMENSIONS = 32
    SIDE = 192  # of a piece, at most
    ENTRIES = 768
    LANES = 16  # a profile takes whole multiples of this
    STRIDE = SIDE + 8

MOST_DIMENSIONS = DIMENSIONS


cdef struct Piece:
    double a[DIMENSIONS * STRIDE]
    double b[DIMENSIONS * STRIDE]
    double squared[ENTRIES + LANES]
    Index rows, columns


cdef inline void transform(
    Kernel* kernel, Term* term, double* out, Points points, Index first, Index count, Points origin
) noexcept nogil:
    """u for some points, counted from a point nearby, so that large coordinates cost no digits."""
    cdef Index p, q, i, d = kernel.dimensions
    cdef double factor, shift
    cdef double* x
    cdef double* u
    for p in range(d):
        u, x = out + p * STRIDE, points.data + p * points.stride + first
        factor, shift = term.metric[p * d + p], origin.data[p * origin.stride]
        for i in range(count):
            u[i] = factor * (x[i] - shift)
        memset(u + count, 0, (STRIDE - SIDE) * sizeof(double))
        for q in range(d):
            x, factor = points.data + q * points.stride + first, term.metric[p * d + q]
            if q != p and factor != 0:
                shift = origin.data[q * origin.stride]
                for i in range(count):
                    u[i] += factor * (x[i] - shift)


cdef inline void evaluate(Term* term, Piece* piece, double* out, bint add) noexcept nogil:
    cdef Index size = piece.rows * piece.columns, whole = 0 if add else size - size % LANES
    cdef double* rest = piece.squared + whole
    term.values(term.parameters, term.variance, whole, piece.squared, out)
    term.values(term.parameters, term.variance, size - whole, rest, rest)
    if add:
        add_scaled(out, 1, rest, size)
    else:
        memcpy(out + whole, rest, (size - whole) * sizeof(double))


cdef inline void differentiate(
    Kernel* kernel, Term* term, Piece* piece, double* weights, double* sums
) noexcept nogil:
    cdef double found[3][ENTRIES + LANES]
    cdef Index size = piece.rows * piece.columns, i
    term.slopes(term.parameters, size, piece.squared, found[0], found[1], found[2])
    for i in range(2 + term.shaped):
        kernel.inner(size, term.variance, weights, found[i], sums + i)
    if term.directional:
        kernel.moments(kernel.dimensions, STRIDE, piece.a, piece.rows, piece.b, piece.columns,
                       term.variance, weights, piece.squared, found[1], sums + 3)


cdef inline Index sums_of(Kernel* kernel, Term* term) noexcept nogil:
    return 3 + term.directional * kernel.dimensions * kernel.dimensions


cdef void visit(Kernel* kernel, double* block, Points a, Points b, double* sums) noexcept nogil:
    cdef Piece piece
    cdef Term* term
    cdef Index number, row, column, width
    for number in range(kernel.count if b.count else 0):
        term, row = kernel.terms + number, 0
        while row < a.count:
            piece.rows, column = min(SIDE, a.count - row), 0
            width = min(SIDE, ENTRIES // a.count) if a.count <= SIDE else 1  # keeps it contiguous
            transform(kernel, term, piece.a, a, row, piece.rows, b)
            while column < b.count:
                piece.columns = min(width, b.count - column)
                transform(kernel, term, piece.b, b, column, piece.columns, b)
                kernel.distances(kernel.dimensions, STRIDE, piece.a, piece.rows, piece.b,
                                 piece.columns, piece.squared)
                memset(piece.squared + piece.rows * piece.columns, 0, LANES * sizeof(double))
                if sums == NULL:
                    evaluate(term, &piece, block + row + column * a.count, number > 0)
                else:
                    differentiate(kernel, term, &piece, block + row + column * a.count, sums)
                column += piece.columns
            row += piece.rows
        if sums != NULL:
            sums += sums_of(kernel, term)


cdef void fill_block(Kernel* kernel, double* out, Points a, Points b) noexcept nogil:
    """out[i, j] = C(a[i], b[j])."""
    visit(kernel, out, a, b, NULL)


cdef void contract_block(
    Kernel* kernel, double* weights, Points a, Points b, double* sums
) noexcept nogil:
    """Add to each term's sums, which follow one another."""
    visit(kernel, weights, a, b, sums)


@cython.auto_pickle(False)
cdef class Terms:
    """Binds the terms of an `Covariance` to the addresses of their callbacks."""

    def __cinit__(self, terms, distance_callbacks):
        cdef Kernel* kernel = &self.kernel
        cdef Term* bound
        cdef Index i
        self.kept = []
        kernel.dimensions, kernel.count = len(terms[0].metric), len(terms)
        if kernel.dimensions > DIMENSIONS:
            raise ValueError("too many dimensions")
        kernel.terms = <Term*>calloc(kernel.count, sizeof(Term))
        if kernel.terms == NULL:
            raise MemoryError
        kernel.distances = <Distances><size_t>distance_callbacks[0].address
        kernel.inner = <Inner><size_t>distance_callbacks[1].address
        kernel.moments = <Moments><size_t>distance_callbacks[2].address
        for i in range(kernel.count):
            term, bound = terms[i], kernel.terms + i
            callbacks = term.profile.callbacks()
            self.kept.append(callbacks)
            bound.values = <Values><size_t>callbacks[0].address
            bound.slopes = <Slopes><size_t>callbacks[1].address
            bound.variance, bound.metric = term.variance, self.hold(term.metric)
            bound.parameters = self.hold(term.profile.parameters)
            bound.shaped, bound.directional = term.profile.shaped, term.directional
            self.sum_count += sums_of(kernel, bound)

    def __dealloc__(self):
        free(self.kernel.terms)

    cdef double* hold(self, array) except NULL:
        cdef const double[::1] view = np.ascontiguousarray(array, np.float64).ravel()
        self.kept.append(view)
        return <double*>&view[0]

    def fill(self, const double[:, :, ::1] a, const double[:, :, ::1] b):
        """result[p, i, j] = C(a[p, :, i], b[p, :, j])."""
        cdef Index p, rows = a.shape[2], columns = b.shape[2]
        if not a.shape[1] == b.shape[1] == self.kernel.dimensions or a.shape[0] != b.shape[0]:
            raise ValueError("the points do not suit the kernel")
        result = np.empty((a.shape[0], rows, columns))
        cdef double[:, :, ::1] out = result
        if rows and columns:
            with nogil:
                for p in range(a.shape[0]):
                    fill_block(&self.kernel, &out[p, 0, 0],
                               Points(<double*>&b[p, 0, 0], columns, columns),
                               Points(<double*>&a[p, 0, 0], rows, rows))
        return result
