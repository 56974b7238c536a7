"""Blocks of covariances and of their derivatives, for a sum of products of terms.

A block is column-major and packed. It is cut into pieces that stay in the first-level cache, and
Numba's callbacks do the arithmetic on each. With ρ a profile and s = |u|², each term adds to

    Σ weight * variance * [ρ,  s ∂ρ/∂s,  ∂ρ/∂shape,  and if directional, ∂ρ/∂s u uᵀ (d x d)].

In a product, a factor's weight is also multiplied by the other factors.

With several responses these are followed by the derivatives by each term's table, and then by the
table of the rows' errors.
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


cdef inline void measure(Kernel* kernel, Piece* piece) noexcept nogil:
    kernel.distances(kernel.dimensions, STRIDE, piece.a, piece.rows, piece.b, piece.columns, piece.squared)
    memset(piece.squared + piece.rows * piece.columns, 0, LANES * sizeof(double))


cdef void measure_factor(Kernel* kernel, Term* term, Piece* piece, Points a, Points b) noexcept nogil:
    transform(kernel, term, piece.a, a, 0, a.count, b)
    transform(kernel, term, piece.b, b, 0, b.count, b)
    measure(kernel, piece)


cdef void apply_by(Term* term, double* out, Points a, Points b) noexcept nogil:
    cdef Index i, j
    cdef double* own
    cdef double other
    for j in range(b.count):
        if term.by >= 0:
            own, other = a.data + term.by * a.stride, b.data[term.by * b.stride + j]
            for i in range(a.count):
                out[i] *= own[i] * other
        if term.classes >= 0:
            own, other = a.data + term.classes * a.stride, b.data[term.classes * b.stride + j]
            for i in range(a.count):
                out[i] = out[i] if own[i] == other else 0
        out += a.count


cdef void apply_table(Kernel* kernel, double* table, double* out, Points a, Points b) noexcept nogil:
    cdef Index label = kernel.dimensions - 2, i, j
    cdef Index own[SIDE]
    cdef double* factors
    for i in range(a.count):
        own[i] = response_of(kernel, a.data[label * a.stride + i])
    for j in range(b.count):
        factors = table + kernel.responses * response_of(kernel, b.data[label * b.stride + j])
        for i in range(a.count):
            out[i] *= factors[own[i]]
        out += a.count


cdef void tally(Kernel* kernel, double scale, double* entries, Points a, Points b, double* table) noexcept nogil:
    """Adds up the entries of each pair of responses."""
    cdef Index label = kernel.dimensions - 2, i, j
    cdef Index own[SIDE]
    cdef double* totals
    for i in range(a.count):
        own[i] = response_of(kernel, a.data[label * a.stride + i])
    for j in range(b.count):
        totals = table + kernel.responses * response_of(kernel, b.data[label * b.stride + j])
        for i in range(a.count):
            totals[own[i]] += scale * entries[i]
        entries += a.count


cdef void visit_row_errors(Kernel* kernel, double* block, Points a, Points b, double* table) noexcept nogil:
    """Adds them to the block; or, given a table, adds the block's weights to that."""
    cdef Index label = kernel.dimensions - 2, i, j, place
    cdef double* own = a.data + label * a.stride
    cdef double* other = b.data + label * b.stride
    cdef double row
    for j in range(b.count):
        row = other[b.stride + j]
        for i in range(a.count if row else 0):
            if own[a.stride + i] == row:
                place = kernel.responses * response_of(kernel, other[j]) + response_of(kernel, own[i])
                if table == NULL:
                    block[j * a.count + i] += kernel.row_errors[place]
                else:
                    table[place] += block[j * a.count + i]


cdef void multiply_factors(
    Kernel* kernel, Index first, Index last, Index skipped, Piece* piece, double* out, Points a, Points b
) noexcept nogil:
    """Multiplies by all of a product but for its variance, and for one factor's profile."""
    cdef Index number, size = a.count * b.count
    cdef Term* term
    for number in range(first, last):
        term = kernel.terms + number
        apply_by(term, out, a, b)
        if number != skipped:
            measure_factor(kernel, term, piece, a, b)
            term.values(term.parameters, 1, size, piece.squared, piece.squared)
            scale_by(out, piece.squared, size)


cdef void visit_product(
    Kernel* kernel, Index first, Index last, Piece* piece, double* block, Points a, Points b, double* sums,
    double* tables,
) noexcept nogil:
    """For the points of one piece."""
    cdef double* table = kernel.terms[first].table
    cdef double product[ENTRIES + LANES]
    cdef Index number, i, size = a.count * b.count
    if sums == NULL:
        for i in range(size):
            product[i] = kernel.terms[first].variance
        multiply_factors(kernel, first, last, -1, piece, product, a, b)
        if table != NULL:
            apply_table(kernel, table, product, a, b)
        if first:
            add_scaled(block, 1, product, size)
        else:
            memcpy(block, product, size * sizeof(double))
        return
    if table != NULL:
        memcpy(product, block, size * sizeof(double))
        multiply_factors(kernel, first, last, -1, piece, product, a, b)
        tally(kernel, kernel.terms[first].variance, product, a, b, tables + first * kernel.responses * kernel.responses)
    for number in range(first, last):
        memcpy(product, block, size * sizeof(double))
        if table != NULL:
            apply_table(kernel, table, product, a, b)
        multiply_factors(kernel, first, last, number, piece, product, a, b)
        measure_factor(kernel, kernel.terms + number, piece, a, b)
        differentiate(kernel, kernel.terms + number, piece, product, sums)
        sums += sums_of(kernel, kernel.terms + number)


cdef void visit(Kernel* kernel, double* block, Points a, Points b, double* sums) noexcept nogil:
    cdef Piece piece
    cdef Term* term
    cdef Index first = 0, last, number, row, column, width
    cdef double* entries
    cdef double* tables = sums
    cdef bint is_simple
    for number in range(kernel.count if sums != NULL else 0):
        tables += sums_of(kernel, kernel.terms + number)
    while first < kernel.count and b.count:
        term, last, row = kernel.terms + first, end_of_product(kernel, first), 0
        is_simple = last == first + 1 and term.by < 0 and term.classes < 0 and term.table == NULL
        while row < a.count:
            piece.rows, column = min(SIDE, a.count - row), 0
            width = min(SIDE, ENTRIES // a.count) if a.count <= SIDE else 1  # keeps it contiguous
            transform(kernel, term, piece.a, a, row, piece.rows, b)
            while column < b.count:
                piece.columns = min(width, b.count - column)
                entries = block + row + column * a.count
                if is_simple:
                    transform(kernel, term, piece.b, b, column, piece.columns, b)
                    measure(kernel, &piece)
                    if sums == NULL:
                        evaluate(term, &piece, entries, first > 0)
                    else:
                        differentiate(kernel, term, &piece, entries, sums)
                else:
                    visit_product(kernel, first, last, &piece, entries, Points(a.data + row, piece.rows, a.stride),
                                  Points(b.data + column, piece.columns, b.stride), sums, tables)
                column += piece.columns
            row += piece.rows
        for number in range(first, last if sums != NULL else first):
            sums += sums_of(kernel, kernel.terms + number)
        first = last
    if kernel.row_errors != NULL:
        if tables != NULL:
            tables += kernel.count * kernel.responses * kernel.responses
        visit_row_errors(kernel, block, a, b, tables)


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

    def __cinit__(self, terms, distance_callbacks, tables=(), row_errors=None):
        """There is a table for each product, or for none."""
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
        kernel.responses = len(tables[0]) if tables else 0
        if row_errors is not None:
            kernel.row_errors = self.hold(row_errors)
        in_turn = iter(tables)
        self.sum_count = (kernel.count + 1) * kernel.responses * kernel.responses
        for i in range(kernel.count):
            term, bound = terms[i], kernel.terms + i
            callbacks = term.profile.callbacks()
            self.kept.append(callbacks)
            bound.values = <Values><size_t>callbacks[0].address
            bound.slopes = <Slopes><size_t>callbacks[1].address
            bound.variance, bound.metric = term.variance, self.hold(term.metric)
            bound.parameters = self.hold(term.profile.parameters)
            bound.shaped, bound.directional = term.profile.shaped, term.directional
            bound.multiplies = term.multiplies
            bound.by = -1 if term.by is None else term.by
            bound.classes = -1 if term.classes is None else term.classes
            if tables and not (i and term.multiplies):
                bound.table = self.hold(next(in_turn))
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

    def contract(self, const double[:, ::1] weights, const double[:, ::1] a, const double[:, ::1] b):
        """The sums, with weights[i, j] on C(a[:, i], b[:, j])."""
        cdef Index rows = a.shape[1], columns = b.shape[1]
        if not a.shape[0] == b.shape[0] == self.kernel.dimensions or weights.shape[0] != rows or weights.shape[1] != columns:
            raise ValueError("the points do not suit the kernel or the weights")
        result = np.zeros(self.sum_count)
        cdef double[::1] sums = result
        if rows and columns:
            with nogil:
                contract_block(&self.kernel, <double*>&weights[0, 0], Points(<double*>&b[0, 0], columns, columns),
                               Points(<double*>&a[0, 0], rows, rows), &sums[0])
        return result
