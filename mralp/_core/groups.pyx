"""Groups of rows, each given some others. As many are worked on at once as a register has lanes.

With a group's given rows first, Σ = L Lᵀ and Z = L⁻¹ data. Z's own rows are standardised errors.
The own rows U of L⁻¹ are the group's part of the sparse factor, so Σ⁻¹ data = Σ a, with a = Uᵀ Z.

The group's log-density is the joint one less that of the given rows. So it changes by ⟨W, ∂Σ⟩ / 2,

    W = a cᵀ + c aᵀ - Uᵀ U,    c = L⁻ᵀ [Z's given rows, half of its own],

summed over the data's columns. W is formed once, whatever the number of parameters. For a residual
y - β x it is quadratic in β, so its three parts give the gradient before β is known.
lanes.py has the layout of the matrices, and the arithmetic.
"""

cimport cython
from cython.parallel cimport prange, threadid
from libc.math cimport sqrt
from libc.string cimport memset

from mralp._core.linalg cimport Index
from mralp._core.terms cimport Kernel, Term, Terms, end_of_product, response_of, scale_by

import numpy as np

cdef enum:
    TILE = 16  # entries
    PIECE = 8  # tiles of covariances that are made at a time, in the first-level cache
    PANEL = 4  # blocks of rows that are eliminated at a time, in the second

cdef enum Task:  # each includes those before it
    WHITEN, SOLVE, INVERT, DIFFERENTIATE

cdef double ABSENT = 1e40  # the error variance of a missing member, over the field's

ctypedef void (*Transform)(Index, Index, double*, double*, double*) noexcept nogil
ctypedef void (*Squares)(Index, Index, double*, double*, Index, double*) noexcept nogil
ctypedef void (*Combine)(Index, double, double*, Index, double*) noexcept nogil
ctypedef void (*Divide)(Index, double*, double*) noexcept nogil
ctypedef void (*Eliminate)(Index, Index, Index, double, double*) noexcept nogil
ctypedef void (*Substitute)(Index, Index, Index, Index, double*, double*) noexcept nogil
ctypedef void (*Weigh)(Index, Index, Index, Index, Index, double*, double*, Index, double*) noexcept nogil
ctypedef void (*Pull)(
    Index, Index, double*, double*, Index, double*, double*, double*, double*, double*
) noexcept nogil
ctypedef void (*Couple)(Index, Index, double*, double*, Index, double*, Index, double*) noexcept nogil
ctypedef void (*Tally)(Index, Index, double*, Index, double*, double*, double*) noexcept nogil
ctypedef void (*Match)(double*, double*, Index, double*) noexcept nogil


cdef struct Rows:
    const double* points
    const double* errors
    const double* data

cdef struct Part:  # of W. The sides are a and c of the first column, then those of the next
    bint has_factor  # -Uᵀ U
    Index first_side, last_side
    Index pairing  # side k is multiplied by side k ^ pairing

cdef struct Problem:
    Kernel* kernel
    Task task
    Part parts[3]
    Index part_count, sum_count  # the second for each part
    Index lanes, count, size, given, columns  # of groups, and of one group's members and data
    Index blocks, units, sides, stride  # of Σ, of U and of all right-hand sides; entries of a side
    Index measured  # the dimensions in which there are distances
    Index observed  # members from this number on are targets
    Rows rows, targets
    const int* members  # for each group, its given rows and then its own; -1 for none
    const double* inflation  # or NULL: a further error variance for each member
    double variance, floor
    double* scales  # groups x own: 1 / L[i, i]
    double* whitened  # groups x own x columns
    double* by_member  # or NULL: groups x size x (a, diagonal of Uᵀ U, diagonal of W / 2)
    double* factor  # or NULL: groups x own x size, U
    Transform transform
    Squares squares
    Combine combine
    Divide divide
    Eliminate eliminate
    Substitute substitute
    Weigh weigh
    Pull pull
    Couple couple
    Tally tally
    Match match

cdef struct Work:
    double* offsets  # of the points from the group's first own row
    double* errors
    double* diagonal  # of W / 2
    double* points  # for each term, times its metric
    double* row_numbers  # this and the next two are for several responses; see lanes.py
    double* indicators
    double* tables  # for each term, and then for the rows' errors
    double* pulls  # for each term
    double* tallies  # as the tables
    double* piece[3]
    double* matrix  # Σ and then L, with the rows of Zᵀ below
    double* right  # the rows of U, and then each a, with its c if there is one
    double* profiles  # for each term, its three results


cdef inline Index triangle(Problem* problem, Index blocks) noexcept nogil:
    return problem.lanes * TILE * (blocks * (blocks + 1) // 2)


cdef inline double* entry(Problem* problem, double* matrix, Index row, Index column) noexcept nogil:
    return matrix + triangle(problem, row >> 2) + problem.lanes * (4 * column + (row & 3))


cdef inline double* side(Problem* problem, Work* work, Index number) noexcept nogil:
    """A right-hand side's first entry. Its others are four entries apart."""
    return work.right + problem.lanes * (problem.stride * (number >> 2) + (number & 3))


cdef inline double* profile(Problem* problem, Work* work, Index term, Index result) noexcept nogil:
    return work.profiles + (3 * term + result) * triangle(problem, problem.blocks)


cdef Index lay_out(Problem* problem, Work* work, double* memory) noexcept nogil:
    """Returns the number of doubles."""
    cdef Index vector = problem.lanes * problem.size, piece = problem.lanes * TILE * PIECE, i
    cdef Index cloud = vector * problem.kernel.dimensions, terms = problem.kernel.count
    cdef Index table = vector * problem.kernel.responses
    work.offsets = memory
    work.errors = work.offsets + cloud
    work.diagonal = work.errors + vector
    work.points = work.diagonal + vector
    work.row_numbers = work.points + terms * cloud
    work.indicators = work.row_numbers + (vector if table else 0)
    work.tables = work.indicators + table
    work.pulls = work.tables + (terms + 1) * table
    work.tallies = work.pulls + terms * cloud
    for i in range(3):
        work.piece[i] = work.tallies + (terms + 1) * table + i * piece
    work.matrix = work.piece[2] + piece
    work.right = work.matrix + triangle(problem, problem.blocks + (problem.columns + 3) // 4)
    work.profiles = side(problem, work, 4 * problem.sides)
    return profile(problem, work, terms if problem.task == DIFFERENTIATE else 0, 0) - memory


cdef inline Rows row_at(Problem* problem, Index member) noexcept nogil:
    cdef Rows row = problem.rows
    if member >= problem.observed:
        row = problem.targets
        member -= problem.observed
    row.points += member * problem.kernel.dimensions
    row.errors += member
    row.data += member * problem.columns
    return row


cdef void label(Problem* problem, Work* work, Index place, const double* labels) noexcept nogil:
    """A member, with its response and its row. One that is in no row matches no other."""
    cdef Kernel* kernel = problem.kernel
    cdef Index vector = problem.lanes * problem.size, q = kernel.responses
    cdef Index response = response_of(kernel, labels[0]), number, k
    cdef double* table
    work.indicators[response * vector + place] = 1
    work.row_numbers[place] = labels[1]
    for number in range(kernel.count + (labels[1] != 0)):
        table = kernel.terms[number].table if number < kernel.count else kernel.row_errors
        for k in range(q if table != NULL else 0):
            work.tables[(number * q + k) * vector + place] = table[response * q + k]


cdef void gather(Problem* problem, Work* work, Index first, Index count) noexcept nogil:
    """A missing member is a row whose error is too large for it to count."""
    cdef Index size = problem.size, lanes = problem.lanes, dimensions = problem.kernel.dimensions
    cdef Index lane, i, d, group, place
    cdef const int* members
    cdef double* data = entry(problem, work.matrix, size, 0)
    cdef Rows own, row
    memset(data, 0, (work.right - data) * sizeof(double))
    memset(work.row_numbers, 0, (work.pulls - work.row_numbers) * sizeof(double))
    for lane in range(lanes):
        group = first + min(lane, count - 1)
        members = problem.members + group * size
        own = row_at(problem, members[problem.given])
        for i in range(size):
            place = lanes * i + lane
            if members[i] < 0 or lane >= count:
                work.errors[place] = ABSENT * problem.variance
                for d in range(dimensions):
                    work.offsets[d * lanes * size + place] = 0
                continue
            row = row_at(problem, members[i])
            work.errors[place] = row.errors[0]
            if problem.inflation != NULL:
                work.errors[place] += problem.inflation[group * size + i]
            for d in range(dimensions):
                work.offsets[d * lanes * size + place] = row.points[d] - own.points[d]
            if problem.kernel.responses:
                label(problem, work, place, row.points + problem.measured)
            for d in range(problem.columns):
                entry(problem, work.matrix, size + d, i)[lane] = row.data[d]
    for i in range(problem.kernel.count):
        problem.transform(dimensions, size, problem.kernel.terms[i].metric, work.offsets,
                          work.points + i * dimensions * lanes * size)


cdef struct Piece:  # some tiles of a block of rows
    Index block, tile, tiles
    Index place, size  # in a matrix, in doubles


cdef inline double* find_squares(Problem* problem, Work* work, Piece piece, Index number) noexcept nogil:
    cdef Index lanes = problem.lanes, d = problem.kernel.dimensions
    cdef double* points = work.points + number * d * lanes * problem.size
    problem.squares(problem.measured, problem.size, points + 4 * lanes * piece.block, points + 4 * lanes * piece.tile,
                    piece.tiles, work.piece[0])
    return work.piece[0]


cdef inline void find_values(
    Problem* problem, Work* work, Piece piece, Index first, Index last, double* out
) noexcept nogil:
    """A product's covariances."""
    cdef Term* term = problem.kernel.terms + first
    cdef double* squared
    cdef Index number
    term.values(term.parameters, term.variance, piece.size, find_squares(problem, work, piece, first), out)
    for number in range(first + 1, last):
        term, squared = problem.kernel.terms + number, find_squares(problem, work, piece, number)
        term.values(term.parameters, 1, piece.size, squared, squared)
        scale_by(out, squared, piece.size)


cdef inline double* result_of(Problem* problem, Work* work, Piece piece, Index number, Index result) noexcept nogil:
    """A profile's. Those that the gradient does not read are not kept."""
    if result == 0 and number == 0 and not problem.kernel.responses:
        return work.piece[1]
    if result == 2 and not problem.kernel.terms[number].shaped:
        return work.piece[2]
    return profile(problem, work, number, result) + piece.place


cdef inline double* find_slopes(Problem* problem, Work* work, Piece piece, Index first, Index last) noexcept nogil:
    """The three results of each factor of a product. Returns the product's correlations."""
    cdef Index number, other, result
    cdef double* squared
    cdef double* slope
    cdef Term* term
    for number in range(first, last):
        term, squared = problem.kernel.terms + number, find_squares(problem, work, piece, number)
        slope = result_of(problem, work, piece, number, 1)
        term.slopes(term.parameters, piece.size, squared, result_of(problem, work, piece, number, 0), slope,
                    result_of(problem, work, piece, number, 2))
        if term.directional:
            problem.divide(TILE * piece.tiles, squared, slope)
    for number in range(first, last):
        for other in range(first, last):
            for result in range(1, 2 + problem.kernel.terms[number].shaped if other != number else 0):
                scale_by(result_of(problem, work, piece, number, result), result_of(problem, work, piece, other, 0),
                         piece.size)
    for other in range(first + 1, last):
        scale_by(result_of(problem, work, piece, first, 0), result_of(problem, work, piece, other, 0), piece.size)
    return result_of(problem, work, piece, first, 0)


cdef inline void couple(
    Problem* problem, Work* work, Piece piece, Index number, double* values, bint adds, double* out
) noexcept nogil:
    """Multiplies by one of the tables."""
    cdef Index lanes = problem.lanes, q = problem.kernel.responses
    problem.couple(q, problem.size, work.tables + lanes * (number * q * problem.size + 4 * piece.block),
                   work.indicators + 4 * lanes * piece.tile, piece.tiles, values, adds, out)


cdef inline double* find_matches(Problem* problem, Work* work, Piece piece) noexcept nogil:
    """The pairs of members that share a row."""
    problem.match(work.row_numbers + 4 * problem.lanes * piece.block,
                  work.row_numbers + 4 * problem.lanes * piece.tile, piece.tiles, work.piece[1])
    return work.piece[1]


cdef void fill_responses(Problem* problem, Work* work, Piece piece, double* out) noexcept nogil:
    cdef Index first = 0, last, number, result
    cdef double* slopes
    while first < problem.kernel.count:
        last = end_of_product(problem.kernel, first)
        if problem.task == DIFFERENTIATE:
            problem.combine(TILE * piece.tiles, problem.kernel.terms[first].variance,
                            find_slopes(problem, work, piece, first, last), False, work.piece[1])
            for number in range(first, last):
                for result in range(1, 2 + problem.kernel.terms[number].shaped):
                    slopes = result_of(problem, work, piece, number, result)
                    couple(problem, work, piece, first, slopes, False, slopes)
        else:
            find_values(problem, work, piece, first, last, work.piece[1])
        couple(problem, work, piece, first, work.piece[1], first > 0, out)
        first = last
    couple(problem, work, piece, problem.kernel.count, find_matches(problem, work, piece), True, out)


cdef void fill_piece(Problem* problem, Work* work, Index block, Index tile, Index tiles) noexcept nogil:
    """Of Σ, and for a gradient, of the profiles' results that it needs."""
    cdef Index entries = TILE * tiles, place = triangle(problem, block) + problem.lanes * TILE * tile
    cdef Piece piece = Piece(block, tile, tiles, place, problem.lanes * entries)
    cdef double* out = work.matrix + place
    cdef Index first = 0, last
    if problem.kernel.responses:
        fill_responses(problem, work, piece, out)
        return
    while first < problem.kernel.count:
        last = end_of_product(problem.kernel, first)
        if problem.task == DIFFERENTIATE:
            problem.combine(entries, problem.kernel.terms[first].variance,
                            find_slopes(problem, work, piece, first, last), first, out)
        elif first:
            find_values(problem, work, piece, first, last, work.piece[1])
            problem.combine(entries, 1, work.piece[1], True, out)
        else:
            find_values(problem, work, piece, first, last, out)
        first = last


cdef void factorise(Problem* problem, Work* work) noexcept nogil:
    cdef Index blocks = problem.blocks, total = blocks + (problem.columns + 3) // 4
    cdef Index first = 0, last, block, piece, i
    while first < total:
        last = total if total - first < 2 * PANEL else first + PANEL
        for block in range(first, min(last, blocks)):
            for piece in range(block // PIECE + 1):
                fill_piece(problem, work, block, piece * PIECE, min(PIECE, block + 1 - piece * PIECE))
            for i in range(4 * block, 4 * block + 4):
                problem.combine(1, 1, work.errors + problem.lanes * i, True, entry(problem, work.matrix, i, i))
        problem.eliminate(blocks, first, last, problem.floor, work.matrix)
        first = last


cdef bint report_errors(Problem* problem, Work* work, Index first, Index count) noexcept nogil:
    """Returns whether a pivot was at its floor."""
    cdef Index own = problem.size - problem.given, q = problem.columns, lane, i, column, place
    cdef double largest = 0
    cdef double* source
    for i in range(problem.size):
        source = entry(problem, work.matrix, i, i)
        for lane in range(count):
            largest = max(largest, source[lane])
    for i in range(problem.given, problem.size):
        place = first * own + i - problem.given
        source = entry(problem, work.matrix, i, i)
        for lane in range(count):
            problem.scales[place + lane * own] = source[lane]
        for column in range(q):
            source = entry(problem, work.matrix, problem.size + column, i)
            for lane in range(count):
                problem.whitened[(place + lane * own) * q + column] = source[lane]
    return largest >= 1 / sqrt(problem.floor)


cdef void substitute(Problem* problem, Work* work) noexcept nogil:
    """Finds U, a and c, as far as the task needs them."""
    cdef Index lanes = problem.lanes, step = 1 + (problem.task == DIFFERENTIATE), i, column, lane
    cdef double* z
    cdef double* out
    memset(work.right, 0, (work.profiles - work.right) * sizeof(double))
    for i in range(4 * problem.units):
        out = side(problem, work, i) + 4 * lanes * (problem.given + i)
        for lane in range(lanes):
            out[lane] = 1
    for column in range(problem.columns):
        z = entry(problem, work.matrix, problem.size + column, 0)
        out = side(problem, work, 4 * problem.units + step * column)
        for i in range(problem.size):
            if i >= problem.given:
                problem.combine(1, 1, z + 4 * lanes * i, False, out + 4 * lanes * i)
            if step == 2:
                problem.combine(1, 0.5 if i >= problem.given else 1, z + 4 * lanes * i, False,
                                out + 4 * lanes * i + lanes)
    problem.substitute(problem.blocks, problem.units, problem.sides, problem.stride, work.matrix, work.right)


cdef void tally_piece(Problem* problem, Work* work, Piece piece, double* weights) noexcept nogil:
    cdef Index lanes = problem.lanes, q = problem.kernel.responses, number
    cdef double* values
    for number in range(problem.kernel.count + 1):
        if number == problem.kernel.count:
            values = find_matches(problem, work, piece)
        elif number and problem.kernel.terms[number].multiplies:
            continue
        else:
            values = profile(problem, work, number, 0) + piece.place
        problem.tally(q, problem.size, work.indicators + 4 * lanes * piece.tile, piece.tiles, weights, values,
                      work.tallies + lanes * (number * q * problem.size + 4 * piece.block))


cdef void contract_tables(Problem* problem, Work* work, double* sums) noexcept nogil:
    cdef Kernel* kernel = problem.kernel
    cdef Index vector = problem.lanes * problem.size, q = kernel.responses, number, a, b
    for number in range(kernel.count + 1):
        for a in range(q):
            for b in range(q):
                kernel.inner(vector, kernel.terms[number].variance if number < kernel.count else 1,
                             work.indicators + a * vector, work.tallies + (number * q + b) * vector,
                             sums + (number * q + a) * q + b)


cdef void contract_piece(
    Problem* problem, Work* work, Part part, Index block, Index tile, Index tiles, double* sums
) noexcept nogil:
    """Adds to the sums of terms.pyx, but for the first term's value and the moments."""
    cdef Index lanes = problem.lanes, size = lanes * TILE * tiles, d = problem.kernel.dimensions
    cdef Index place = triangle(problem, block) + lanes * TILE * tile, number, i, cloud
    # Some of U's rows end before the block.
    cdef Index skipped = max(0, block - problem.given // 4) if part.has_factor else problem.units
    cdef double* right = side(problem, work, 4 * skipped)
    cdef double* weights = work.piece[0]
    cdef double* corner = weights + size - lanes * TILE
    cdef Term* term
    problem.weigh(problem.units - skipped, part.first_side, part.last_side, part.pairing, problem.stride,
                  right + lanes * TILE * block, right + lanes * TILE * tile, tiles, weights)
    if tile + tiles > block:  # the last tile has both of its triangles
        problem.combine(TILE, 0.5, corner, False, corner)
        for i in range(4):
            problem.combine(1, 1, corner + 5 * i * lanes, False, work.diagonal + lanes * (4 * block + i))
    if problem.kernel.responses:
        tally_piece(problem, work, Piece(block, tile, tiles, place, size), weights)
    for number in range(problem.kernel.count):
        term = problem.kernel.terms + number
        if number and not (term.multiplies or problem.kernel.responses):
            problem.kernel.inner(size, term.variance, weights, profile(problem, work, number, 0) + place, sums)
        if term.shaped:
            problem.kernel.inner(size, term.variance, weights, profile(problem, work, number, 2) + place, sums + 2)
        if term.directional:
            cloud = number * d * lanes * problem.size
            problem.pull(problem.measured, problem.size, work.points + cloud + 4 * lanes * block,
                         work.points + cloud + 4 * lanes * tile, tiles, weights,
                         profile(problem, work, number, 1) + place, work.piece[1],
                         work.pulls + cloud + 4 * lanes * block, work.pulls + cloud + 4 * lanes * tile)
        else:
            problem.kernel.inner(size, term.variance, weights, profile(problem, work, number, 1) + place, sums + 1)
        sums += 3 + term.directional * d * d


cdef void contract(Problem* problem, Work* work, Part part, Index count, double* sums) noexcept nogil:
    """`sums` has the derivative by all errors together, and then those of terms.pyx."""
    cdef Index d = problem.kernel.dimensions, lanes = problem.lanes, vector = lanes * problem.size
    cdef Index block, piece, number, i, p, q
    cdef double* first_value = sums + 1
    cdef double* z
    cdef double* partner
    cdef Term* term
    memset(work.pulls, 0, (work.piece[0] - work.pulls) * sizeof(double))
    for block in range(problem.blocks):
        for piece in range(block // PIECE + 1):
            contract_piece(problem, work, part, block, piece * PIECE,
                           min(PIECE, block + 1 - piece * PIECE), sums + 1)
    # ⟨W, Σ⟩ is |Z's own rows|² less their number. What the errors and the other terms leave of it
    # is the first term's, whose values then need not be kept.
    first_value[0] -= 0.5 * lanes * (problem.size - problem.given) * part.has_factor
    for p in range(part.first_side, part.last_side, 2):
        for i in range(problem.given, problem.size):
            z = entry(problem, work.matrix, problem.size + p // 2, i)
            partner = entry(problem, work.matrix, problem.size + (p ^ part.pairing) // 2, i)
            for q in range(count):
                first_value[0] += 0.5 * z[q] * partner[q]
    problem.kernel.inner(vector, -1, work.diagonal, work.errors, first_value)
    for i in range(vector):
        sums[0] += work.diagonal[i]
    sums += 1
    for number in range(problem.kernel.count):
        term = problem.kernel.terms + number
        if number:
            first_value[0] -= sums[0]
        for p in range(d if term.directional else 0):
            for q in range(p + 1):
                problem.kernel.inner(vector, term.variance, work.points + (number * d + p) * vector,
                                     work.pulls + (number * d + q) * vector, sums + 3 + p * d + q)
            sums[1] += sums[3 + p * d + p]
        sums += 3 + term.directional * d * d
    contract_tables(problem, work, sums)


cdef void report_members(Problem* problem, Work* work, Index first, Index count) noexcept nogil:
    cdef Index lanes = problem.lanes, step = 1 + (problem.task == DIFFERENTIATE)
    cdef Index q = problem.columns, width = q + problem.task - SOLVE, lane, i, k
    cdef double* out
    cdef double* source
    cdef double squares[8]
    for i in range(problem.size):
        for lane in range(lanes):
            squares[lane] = 0
        for k in range(4 * problem.units):
            source = side(problem, work, k) + 4 * lanes * i
            for lane in range(lanes):
                squares[lane] += source[lane] * source[lane]
        for lane in range(count):
            out = problem.by_member + ((first + lane) * problem.size + i) * width
            for k in range(q):
                out[k] = side(problem, work, 4 * problem.units + step * k)[4 * lanes * i + lane]
            if problem.task >= INVERT:
                out[q] = squares[lane]
            if problem.task == DIFFERENTIATE:
                out[q + 1] = work.diagonal[lanes * i + lane]


cdef void report_factor(Problem* problem, Work* work, Index first, Index count) noexcept nogil:
    cdef Index size = problem.size, own = size - problem.given, lane, i, k
    cdef double* source
    cdef double* out
    for k in range(own):
        for lane in range(count):
            source, out = side(problem, work, k) + lane, problem.factor + ((first + lane) * own + k) * size
            for i in range(size):
                out[i] = source[4 * problem.lanes * i]


cdef bint run_batch(Problem* problem, double* memory, Index batch, double* sums) noexcept nogil:
    cdef Index first = batch * problem.lanes, count = min(problem.lanes, problem.count - first), i
    cdef Work work
    lay_out(problem, &work, memory)
    gather(problem, &work, first, count)
    factorise(problem, &work)
    if problem.task >= SOLVE:
        substitute(problem, &work)
    for i in range(problem.part_count):
        contract(problem, &work, problem.parts[i], count, sums + i * problem.sum_count)
    if problem.by_member != NULL:
        report_members(problem, &work, first, count)
    if problem.factor != NULL:
        report_factor(problem, &work, first, count)
    return report_errors(problem, &work, first, count)


cdef Rows rows_of(const double[:, ::1] points, const double[::1] errors, const double[:, ::1] data):
    with cython.boundscheck(False):  # any of them may be empty
        return Rows(&points[0, 0], &errors[0], &data[0, 0])


@cython.auto_pickle(False)
cdef class Batches:
    """Some groups, ready for one task. Afterwards it has their `scales` and `whitened` data."""

    cdef Problem problem
    cdef object kept
    cdef readonly object scales, whitened
    cdef readonly bint is_singular

    def __cinit__(
        self, Terms terms, callbacks, Index lanes, rows, const int[:, ::1] members, Index given,
        double variance, double floor, targets=None, const double[:, ::1] inflation=None,
    ):
        """`rows` and `targets` are points, error variances and data. Four divides a group's size."""
        cdef Problem* problem = &self.problem
        self.kept = terms, callbacks, rows, members, targets, inflation
        problem.sum_count = 1 + terms.sum_count
        problem.kernel, problem.variance, problem.floor = &terms.kernel, variance, floor
        problem.lanes, problem.count, problem.size = lanes, members.shape[0], members.shape[1]
        problem.given, problem.blocks = given, problem.size // 4
        problem.stride = TILE * (problem.blocks + 1)  # the spare tile spreads the sides over the cache
        problem.observed, problem.columns = rows[2].shape
        problem.rows = rows_of(rows[0], rows[1], rows[2])
        if targets is not None:
            problem.targets = rows_of(targets[0], targets[1], targets[2])
        problem.members = &members[0, 0]
        if inflation is not None:
            problem.inflation = &inflation[0, 0]
        problem.transform = <Transform><size_t>callbacks[0].address
        problem.squares = <Squares><size_t>callbacks[1].address
        problem.combine = <Combine><size_t>callbacks[2].address
        problem.divide = <Divide><size_t>callbacks[3].address
        problem.eliminate = <Eliminate><size_t>callbacks[4].address
        problem.substitute = <Substitute><size_t>callbacks[5].address
        problem.weigh = <Weigh><size_t>callbacks[6].address
        problem.pull = <Pull><size_t>callbacks[7].address
        problem.measured = terms.kernel.dimensions
        if terms.kernel.responses:
            problem.measured -= 2
            problem.couple = <Couple><size_t>callbacks[8].address
            problem.tally = <Tally><size_t>callbacks[9].address
            problem.match = <Match><size_t>callbacks[10].address

    cdef run(self, Task task, bint by_members, int threads, parts=()):
        """Each batch has its own sums, so that the threads' timing changes nothing."""
        cdef Problem* problem = &self.problem
        cdef Index own = problem.size - problem.given, q = problem.columns, batch, number, failures = 0
        cdef Index batches = (problem.count + problem.lanes - 1) // problem.lanes
        cdef Work work
        problem.task = task
        problem.part_count = len(parts)
        for number, part in enumerate(parts):
            problem.parts[number] = Part(part[0], part[1], part[2], part[3])
        problem.units = own // 4 if task >= INVERT else 0
        problem.sides = problem.units + (q * (1 + (task == DIFFERENTIATE)) + 3) // 4 if task else 0
        self.scales = np.empty((problem.count, own))
        self.whitened = np.empty((problem.count, own, q))
        by_member = np.empty((problem.count, problem.size, q + task - SOLVE)) if by_members else None
        problem.scales = <double*><size_t>self.scales.ctypes.data
        problem.whitened = <double*><size_t>self.whitened.ctypes.data
        problem.by_member = <double*><size_t>(by_member.ctypes.data if by_members else 0)
        threads = max(1, min(threads, batches))
        cdef Index sum_count = problem.part_count * problem.sum_count
        cdef double[:, ::1] sums = np.zeros((batches, sum_count + 8 if sum_count else 1))
        cdef double[:, ::1] memory = np.empty((threads, (lay_out(problem, &work, NULL) + 15) // 8 * 8))
        cdef Index skip = -<size_t>&memory[0, 0] % 64 // sizeof(double)  # to a cache line's start
        for batch in prange(batches, nogil=True, schedule="dynamic", num_threads=threads):
            failures += run_batch(problem, &memory[threadid(), skip], batch, &sums[batch, 0])
        self.is_singular = failures > 0
        return np.asarray(sums).sum(axis=0)[:sum_count].reshape(-1, problem.sum_count), by_member

    def whiten(self, int threads):
        self.run(WHITEN, False, threads)

    def solve(self, int threads):
        """Groups x members x columns: each a."""
        return self.run(SOLVE, True, threads)[1]

    def invert(self, int threads):
        """The same, and then the diagonal of Uᵀ U. Four must divide the number of given rows."""
        return self.run(INVERT, True, threads)[1]

    def factor(self, int threads):
        """Groups x own x members: U. Four must divide the number of given rows."""
        cdef Problem* problem = &self.problem
        factor = np.empty((problem.count, problem.size - problem.given, problem.size))
        problem.factor = <double*><size_t>factor.ctypes.data
        self.run(INVERT, False, threads)
        problem.factor = NULL
        return factor

    def differentiate(self, bint by_members, int threads):
        """A row with the sums of `contract`; and perhaps the results of `invert`, then the diagonal of W / 2."""
        return self.run(DIFFERENTIATE, by_members, threads, [(True, 0, 2 * self.problem.columns, 1)])

    def differentiate_in_parts(self, int threads):
        """For the columns x and y: the sums that 1, -β and β² multiply."""
        return self.run(DIFFERENTIATE, False, threads, [(True, 2, 4, 1), (False, 0, 4, 3), (False, 0, 2, 1)])[0]


def add_to_rows(const int[:, ::1] members, const double[:, :, ::1] by_member, double[:, ::1] totals):
    cdef Index group, i, column
    with nogil:
        for group in range(members.shape[0]):
            for i in range(members.shape[1]):
                if members[group, i] >= 0:
                    for column in range(totals.shape[1]):
                        totals[members[group, i], column] += by_member[group, i, column]
