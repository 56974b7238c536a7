"""Vecchia's likelihood: a weighted sum of the log-densities of rows given their neighbours.

For one row and its neighbours, with the row last,
Σ = L Lᵀ, Z = L⁻¹ data, z the last row of Z and b the last row of L⁻¹:

    log det += -2 log b[last],    gram += z zᵀ,

and for each direction ∂Σ, with u = L⁻¹ ∂Σ b and v = Zᵀ u - u[last] z / 2:

    ∂ log det += u[last],    ∂ gram -= z vᵀ + v zᵀ,    information += u·u' - u[last] u'[last] / 2.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport log, sqrt
from libc.string cimport memcpy

from mralp._core.linalg cimport Index, add_scaled
from mralp._core.terms cimport Kernel, Term, Terms, end_of_product, scale_by

import numpy as np

cdef enum:
    BATCH = 8  # as in batches.py
    RESULTS = 9  # of `conditionals`, for each summand
    CHUNK = 256  # rows whose sums are kept apart, so that the threads' timing changes nothing

cdef double JITTER = 1e-12  # of the variance

cpdef enum Direction:  # what a derivative of Σ is: that by the nugget, or a sum of terms.pyx
    NUGGET, VALUE, SLOPE, SHAPE, MOMENT

ctypedef void (*Squares)(Index, Index, double*, double*) noexcept nogil
ctypedef void (*Eliminate)(Index, Index, Index, double, double*) noexcept nogil
ctypedef void (*LastRow)(Index, double*, double*) noexcept nogil
ctypedef void (*Product)(Index, double, double*, double*, double*) noexcept nogil
ctypedef void (*Moments)(Index, double*, double*, double*, double*, double*) noexcept nogil
ctypedef void (*Dot)(Index, double*, double*, double*) noexcept nogil

cdef struct Problem:
    Kernel* kernel
    Index size, columns, directions  # of one matrix, of the data, and how many derivatives
    Index entries  # doubles in a batch of triangles, padded for the profiles
    double nugget, variance
    const double* table  # each row: coordinates, known error variance, share of the nugget, data
    const int* members  # for each summand its neighbours, or -1, and then its own row
    const double* weights
    const double* local  # or NULL: each summand's own factors on the field's variance and the nugget
    const Index* wanted  # for each direction: its kind, its term, and two coordinates
    Squares squares
    Eliminate eliminate
    LastRow last_row_of_inverse
    Product product
    Moments moments
    Dot dot

cdef struct Work:
    double* offsets  # of the points from their row
    double* errors
    double* shares  # of the nugget
    double* inverse_row  # b
    double* dots
    double* moment
    double* terms  # for each: squared distances, the profile's three results, and its points
    double* matrix  # Σ and then L, with the rows of Zᵀ and of each u below


cdef inline double* row_of(double* matrix, Index i) noexcept nogil:
    return matrix + BATCH * (i * (i + 1) // 2)


cdef inline Index term_size(Problem* problem) noexcept nogil:
    return 4 * problem.entries + BATCH * problem.size * problem.kernel.dimensions


cdef Index lay_out(Problem* problem, Work* work, double* memory) noexcept nogil:
    """Returns the number of doubles."""
    cdef Index vector = BATCH * problem.size, rows = problem.size + problem.columns + problem.directions
    work.offsets = memory
    work.errors = work.offsets + vector * problem.kernel.dimensions
    work.shares = work.errors + vector
    work.inverse_row = work.shares + vector
    work.dots = work.inverse_row + vector
    work.moment = work.dots + BATCH
    work.terms = work.moment + problem.entries
    work.matrix = work.terms + problem.kernel.count * term_size(problem)
    return row_of(work.matrix, rows) - memory


cdef void gather(Problem* problem, Work* work, Index first, Index count) noexcept nogil:
    """A missing neighbour is a row whose error is too large for it to count.

    A local factor on the field's variance divides the errors instead.
    """
    cdef Index size = problem.size, dimensions = problem.kernel.dimensions
    cdef Index width = dimensions + 2 + problem.columns, lane, i, d, place, summand
    cdef double on_noise = 1, on_nugget = 1
    cdef const int* members
    cdef const double* own
    cdef const double* other
    for lane in range(BATCH):
        summand = first + min(lane, count - 1)
        members = problem.members + summand * size
        if problem.local != NULL:
            on_noise = 1 / problem.local[2 * summand]
            on_nugget = problem.local[2 * summand + 1] * on_noise
        own = problem.table + members[size - 1] * width
        for i in range(size):
            other = own if members[i] < 0 else problem.table + members[i] * width
            place = BATCH * i + lane
            for d in range(dimensions):
                work.offsets[d * BATCH * size + place] = other[d] - own[d]
            work.shares[place] = on_nugget * other[dimensions + 1]
            work.errors[place] = on_noise * other[dimensions] + problem.nugget * work.shares[place]
            work.errors[place] += JITTER * problem.variance
            if members[i] < 0:
                work.errors[place] = 1e40 * (problem.variance + work.errors[place])
            for d in range(problem.columns):
                row_of(work.matrix, size + d)[place] = other[dimensions + 2 + d]


cdef double* find_squares(Problem* problem, Work* work, Index number) noexcept nogil:
    """A term's points and squared distances."""
    cdef Index d = problem.kernel.dimensions, vector = BATCH * problem.size, p, q, i
    cdef Term* term = problem.kernel.terms + number
    cdef double* squared = work.terms + number * term_size(problem)
    cdef double* points = squared + 4 * problem.entries
    for p in range(d):
        for i in range(vector):
            points[p * vector + i] = term.metric[p * d + p] * work.offsets[p * vector + i]
        for q in range(d):
            if q != p and term.metric[p * d + q] != 0:
                add_scaled(points + p * vector, term.metric[p * d + q], work.offsets + q * vector, vector)
    problem.squares(d, problem.size, points, squared)
    return squared


cdef double* find_slopes(Problem* problem, Work* work, Index first, Index last, Index used) noexcept nogil:
    """The three results of each factor of a product. Returns the product's correlations."""
    cdef Index entries = problem.entries, size = term_size(problem), number, other, result
    cdef double* squared
    cdef Term* term
    for number in range(first, last):
        term, squared = problem.kernel.terms + number, find_squares(problem, work, number)
        term.slopes(term.parameters, used, squared, squared + entries, squared + 2 * entries, squared + 3 * entries)
    for number in range(first, last):
        for other in range(first, last):
            for result in range(2, 3 + problem.kernel.terms[number].shaped if other != number else 0):
                scale_by(work.terms + number * size + result * entries, work.terms + other * size + entries, used)
    for other in range(first + 1, last):
        scale_by(work.terms + first * size + entries, work.terms + other * size + entries, used)
    return work.terms + first * size + entries


cdef void find_values(Problem* problem, Work* work, Index first, Index last, Index used, double* out) noexcept nogil:
    """A product's covariances."""
    cdef Term* term = problem.kernel.terms + first
    cdef double* squared
    cdef Index number
    term.values(term.parameters, term.variance, used, find_squares(problem, work, first), out)
    for number in range(first + 1, last):
        term, squared = problem.kernel.terms + number, find_squares(problem, work, number)
        term.values(term.parameters, 1, used, squared, squared)
        scale_by(out, squared, used)


cdef void fill(Problem* problem, Work* work) noexcept nogil:
    """Σ, and if derivatives are wanted, each term's profile with its slopes."""
    cdef Index used = row_of(work.matrix, problem.size) - work.matrix, first = 0, last, i
    cdef double* values
    cdef double variance
    while first < problem.kernel.count:
        last, variance = end_of_product(problem.kernel, first), problem.kernel.terms[first].variance
        if problem.wanted != NULL:
            values = find_slopes(problem, work, first, last, used)
            if first:
                add_scaled(work.matrix, variance, values, used)
            else:
                for i in range(used):
                    work.matrix[i] = variance * values[i]
        elif first:
            values = work.terms + first * term_size(problem)
            find_values(problem, work, first, last, used, values)
            add_scaled(work.matrix, 1, values, used)
        else:  # a profile may run on by one entry, into the data
            memcpy(work.dots, work.matrix + used, BATCH * sizeof(double))
            find_values(problem, work, first, last, used, work.matrix)
            memcpy(work.matrix + used, work.dots, BATCH * sizeof(double))
        first = last
    for i in range(problem.size):
        add_scaled(row_of(work.matrix, i) + BATCH * i, 1, work.errors + BATCH * i, BATCH)


cdef inline void multiply(double* out, double* left, double* right, Index count) noexcept nogil:
    cdef Index i
    for i in range(count):
        out[i] = left[i] * right[i]


cdef void find_directions(Problem* problem, Work* work) noexcept nogil:
    """Each u, in its row of the matrix."""
    cdef Index size = problem.size, first = size + problem.columns, vector = BATCH * size, j
    cdef const Index* wanted
    cdef double* squared
    cdef double* change
    cdef double* points
    problem.last_row_of_inverse(size, work.matrix, work.inverse_row)
    for j in range(problem.directions):
        wanted = problem.wanted + 4 * j
        if wanted[0] == NUGGET:
            multiply(row_of(work.matrix, first + j), work.shares, work.inverse_row, vector)
            continue
        squared = work.terms + wanted[1] * term_size(problem)
        change = squared + wanted[0] * problem.entries
        if wanted[0] == MOMENT:
            points, change = squared + 4 * problem.entries, work.moment
            problem.moments(size, squared + SLOPE * problem.entries, squared,
                            points + wanted[2] * vector, points + wanted[3] * vector, change)
        problem.product(size, problem.kernel.terms[wanted[1]].variance, change, work.inverse_row,
                        row_of(work.matrix, first + j))
    problem.eliminate(size, first, first + problem.directions, 0, work.matrix)


cdef void add_batch(Problem* problem, Work* work, Index first, Index count, double* sums) noexcept nogil:
    """`sums` has [log det, gram] and then, for each direction, half of [∂ log det, -∂ gram] and a
    row of the information. The rest follows by symmetry."""
    cdef Index size = problem.size, q = problem.columns, last = BATCH * (size - 1), lane, a, b, j
    cdef const double* weights = problem.weights + first
    cdef double* z
    cdef double* u
    cdef double* other
    gather(problem, work, first, count)
    fill(problem, work)
    problem.eliminate(size, 0, size + q, 1e-14 * problem.variance, work.matrix)
    for lane in range(count):
        sums[0] -= 2 * weights[lane] * log(row_of(work.matrix, size - 1)[last + lane])
    for a in range(q):
        z = row_of(work.matrix, size + a) + last
        for b in range(q):
            other = row_of(work.matrix, size + b) + last
            for lane in range(count):
                sums[1 + a * q + b] += weights[lane] * z[lane] * other[lane]
    if problem.directions:
        find_directions(problem, work)
    for j in range(problem.directions):
        sums += 1 + q * q + problem.directions
        u = row_of(work.matrix, size + q + j)
        for lane in range(count):
            sums[0] += 0.5 * weights[lane] * u[last + lane]
        for a in range(q + j + 1):  # the rows of Zᵀ, and then each u up to this one
            other = row_of(work.matrix, size + a)
            problem.dot(size, u, other, work.dots)
            for lane in range(count):
                work.dots[lane] = weights[lane] * (work.dots[lane] - 0.5 * u[last + lane] * other[last + lane])
            if a >= q:
                for lane in range(count):
                    sums[1 + q * q + a - q] += work.dots[lane]
                continue
            for b in range(q):
                z = row_of(work.matrix, size + b) + last
                for lane in range(count):
                    sums[1 + a * q + b] += work.dots[lane] * z[lane]


cdef void add_chunk(Problem* problem, double* memory, Index first, Index last, double* sums) noexcept nogil:
    cdef Work work
    lay_out(problem, &work, memory)
    while first < last:
        add_batch(problem, &work, first, min(BATCH, last - first), sums)
        first += BATCH


cdef void describe_batch(Problem* problem, double* memory, Index first, Index count, double* out) noexcept nogil:
    """The directions are the logarithms of the two local factors. As Σ b = L[:, last], the field's
    u is the last unit vector less the u of all the errors."""
    cdef Work work
    cdef Index size = problem.size, vector = BATCH * size, last = vector - BATCH, lane, i, j
    lay_out(problem, &work, memory)
    cdef double* data = row_of(work.matrix, size)
    cdef double* u[2]
    cdef double root, z
    u[0], u[1] = row_of(work.matrix, size + 1), row_of(work.matrix, size + 2)
    gather(problem, &work, first, count)
    fill(problem, &work)
    problem.eliminate(size, 0, size + 1, 1e-14 * problem.variance, work.matrix)
    problem.last_row_of_inverse(size, work.matrix, work.inverse_row)
    multiply(u[0], work.errors, work.inverse_row, vector)
    multiply(u[1], work.shares, work.inverse_row, vector)
    problem.eliminate(size, size + 1, size + 3, 0, work.matrix)
    for i in range(vector):
        u[0][i], u[1][i] = (i >= last) - u[0][i], problem.nugget * u[1][i]
    for j in range(2):
        problem.dot(size, u[j], data, work.dots)
        for lane in range(count):
            root, z = sqrt(problem.local[2 * (first + lane)]), data[last + lane]
            out[RESULTS * lane] = z / root
            out[RESULTS * lane + 1] = root / work.inverse_row[last + lane]
            out[RESULTS * lane + 2 + j] = u[j][last + lane]
            out[RESULTS * lane + 4 + j] = z * (work.dots[lane] - 0.5 * u[j][last + lane] * z) / root ** 2
        for i in range(j + 1):
            problem.dot(size, u[i], u[j], work.dots)
            for lane in range(count):
                out[RESULTS * lane + 6 + i + j] = work.dots[lane] - 0.5 * u[i][last + lane] * u[j][last + lane]


cdef void standardise_batch(Problem* problem, double* memory, Index first, Index count, double* out) noexcept nogil:
    cdef Work work
    cdef Index size = problem.size, q = problem.columns, last = BATCH * (size - 1), lane, a
    lay_out(problem, &work, memory)
    gather(problem, &work, first, count)
    fill(problem, &work)
    problem.eliminate(size, 0, size + q, 1e-14 * problem.variance, work.matrix)
    for a in range(1 + q):
        for lane in range(count):
            out[(1 + q) * lane + a] = row_of(work.matrix, size - 1 + a)[last + lane]


cdef void invert_batch(Problem* problem, double* memory, Index first, Index count, double* out) noexcept nogil:
    cdef Work work
    cdef Index size = problem.size, lane, i
    lay_out(problem, &work, memory)
    gather(problem, &work, first, count)
    fill(problem, &work)
    problem.eliminate(size, 0, size, 1e-14 * problem.variance, work.matrix)
    problem.last_row_of_inverse(size, work.matrix, work.inverse_row)
    for lane in range(count):
        for i in range(size):
            out[size * lane + i] = work.inverse_row[BATCH * i + lane]


cdef Problem problem_of(
    Terms terms, callbacks, double variance, double nugget, const double[:, ::1] table,
    const int[:, ::1] members, Index directions,
):
    cdef Problem problem
    problem.kernel, problem.variance, problem.nugget = &terms.kernel, variance, nugget
    problem.size, problem.directions = members.shape[1], directions
    problem.columns = table.shape[1] - terms.kernel.dimensions - 2
    problem.entries = BATCH * (problem.size * (problem.size + 1) // 2 + 2)
    problem.table, problem.members = &table[0, 0], &members[0, 0]
    problem.weights, problem.local, problem.wanted = NULL, NULL, NULL
    problem.squares = <Squares><size_t>callbacks[0].address
    problem.eliminate = <Eliminate><size_t>callbacks[1].address
    problem.last_row_of_inverse = <LastRow><size_t>callbacks[2].address
    problem.product = <Product><size_t>callbacks[3].address
    problem.moments = <Moments><size_t>callbacks[4].address
    problem.dot = <Dot><size_t>callbacks[5].address
    return problem


cdef double[:, :] memory_for(Problem* problem, int threads):
    """A row for each thread, which starts on a cache line."""
    cdef Work work
    cdef double[:, ::1] memory = np.zeros((threads, lay_out(problem, &work, NULL) + 2 * BATCH))
    cdef Index skip = -<size_t>&memory[0, 0] % 64 // sizeof(double)
    return memory[:, skip:]


def sums(
    Terms terms, callbacks, double variance, double nugget, const double[:, ::1] table,
    const int[:, ::1] members, const double[::1] weights, const Index[:, ::1] wanted, int threads,
):
    """(1 + directions) x (1 + q² + directions) sums, as `add_batch` describes them."""
    cdef Problem problem = problem_of(terms, callbacks, variance, nugget, table, members, wanted.shape[0])
    cdef Index count = members.shape[0], chunks = (count + CHUNK - 1) // CHUNK, chunk
    problem.weights = &weights[0]
    if problem.directions:
        problem.wanted = &wanted[0, 0]
    threads = max(1, min(threads, chunks))
    found = np.zeros((chunks, 1 + problem.directions, 1 + problem.columns ** 2 + problem.directions))
    cdef double[:, :, ::1] totals = found
    cdef double[:, :] memory = memory_for(&problem, threads)
    for chunk in prange(chunks, nogil=True, schedule="dynamic", num_threads=threads):
        add_chunk(&problem, &memory[threadid(), 0], chunk * CHUNK,
                  min(count, (chunk + 1) * CHUNK), &totals[chunk, 0, 0])
    return found.sum(axis=0)


def conditionals(
    Terms terms, callbacks, double variance, double nugget, const double[:, ::1] table,
    const int[:, ::1] members, const double[:, ::1] local, int threads,
):
    """For each summand of one data column, under its own factors on the variance and the nugget:
    z, the standard deviation, both u[last], both z v, and the information's lower triangle."""
    cdef Problem problem = problem_of(terms, callbacks, variance, nugget, table, members, 2)
    cdef Index count = members.shape[0], batch
    problem.local = &local[0, 0]
    threads = max(1, min(threads, count // CHUNK))
    found = np.empty((count, RESULTS))
    cdef double[:, ::1] out = found
    cdef double[:, :] memory = memory_for(&problem, threads)
    for batch in prange((count + BATCH - 1) // BATCH, nogil=True, schedule="static", num_threads=threads):
        describe_batch(&problem, &memory[threadid(), 0], batch * BATCH,
                       min(BATCH, count - batch * BATCH), &out[batch * BATCH, 0])
    return found


def errors(
    Terms terms, callbacks, double variance, double nugget, const double[:, ::1] table,
    const int[:, ::1] members, int threads,
):
    """For each summand: b[last], which is one over its standard deviation, and then z."""
    cdef Problem problem = problem_of(terms, callbacks, variance, nugget, table, members, 0)
    cdef Index count = members.shape[0], batch
    threads = max(1, min(threads, count // CHUNK))
    found = np.empty((count, 1 + problem.columns))
    cdef double[:, ::1] out = found
    cdef double[:, :] memory = memory_for(&problem, threads)
    for batch in prange((count + BATCH - 1) // BATCH, nogil=True, schedule="static", num_threads=threads):
        standardise_batch(&problem, &memory[threadid(), 0], batch * BATCH,
                          min(BATCH, count - batch * BATCH), &out[batch * BATCH, 0])
    return found


def inverse_rows(
    Terms terms, callbacks, double variance, double nugget, const double[:, ::1] table,
    const int[:, ::1] members, int threads,
):
    """For each summand: b, which takes its members' data to z."""
    cdef Problem problem = problem_of(terms, callbacks, variance, nugget, table, members, 0)
    cdef Index count = members.shape[0], batch
    threads = max(1, min(threads, count // CHUNK))
    found = np.empty((count, problem.size))
    cdef double[:, ::1] out = found
    cdef double[:, :] memory = memory_for(&problem, threads)
    for batch in prange((count + BATCH - 1) // BATCH, nogil=True, schedule="static", num_threads=threads):
        invert_batch(&problem, &memory[threadid(), 0], batch * BATCH,
                     min(BATCH, count - batch * BATCH), &out[batch * BATCH, 0])
    return found
