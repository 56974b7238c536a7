"""The nearest among the points that come earlier in an order, from a binary tree with boxes.

Points are (d + 1) x n, and the last coordinate is the rank in that order. So a box also knows its
earliest point, and one that has none early enough is skipped.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY

from mralp._core.linalg cimport Index

import numpy as np


cdef struct Search:
    Index dimensions, stride, wanted, query
    const double* points
    const Index* child_start
    const Index* first
    const Index* last
    const double* lower
    const double* upper
    double* squares  # of those found, the farthest first
    int* found
    double limit  # of the rank


cdef inline double coordinate(Search* search, Index d, Index point) noexcept nogil:
    return search.points[d * search.stride + point]


cdef double square_to_box(Search* search, Index region) noexcept nogil:
    cdef Index d, start = region * (search.dimensions + 1)
    cdef double total = 0, x, gap
    if search.lower[start + search.dimensions] >= search.limit:
        return INFINITY
    for d in range(search.dimensions):
        x = coordinate(search, d, search.query)
        gap = max(search.lower[start + d] - x, x - search.upper[start + d], 0)
        total += gap * gap
    return total


cdef void visit_leaf(Search* search, Index region) noexcept nogil:
    cdef double total, gap
    cdef Index point, d, place
    for point in range(search.first[region], search.last[region]):
        if coordinate(search, search.dimensions, point) >= search.limit or point == search.query:
            continue
        total = 0
        for d in range(search.dimensions):
            gap = coordinate(search, d, point) - coordinate(search, d, search.query)
            total += gap * gap
        if total < search.squares[0]:
            place = 0
            while place + 1 < search.wanted and total < search.squares[place + 1]:
                search.squares[place], search.found[place] = search.squares[place + 1], search.found[place + 1]
                place += 1
            search.squares[place], search.found[place] = total, point


cdef void visit(Search* search, Index region) noexcept nogil:
    cdef Index near = search.child_start[region], far = near + 1
    if near == search.child_start[region + 1]:
        visit_leaf(search, region)
        return
    cdef double to_near = square_to_box(search, near), to_far = square_to_box(search, far)
    if to_far < to_near:
        near, far, to_near, to_far = far, near, to_far, to_near
    if to_near < search.squares[0]:
        visit(search, near)
    if to_far < search.squares[0]:
        visit(search, far)


cdef void answer(Search search, Index query, double* squares, int* found) noexcept nogil:
    cdef Index i
    search.query, search.squares, search.found = query, squares, found
    if search.limit < INFINITY:
        search.limit = coordinate(&search, search.dimensions, query)
    for i in range(search.wanted):
        squares[i], found[i] = INFINITY, -1
    found[search.wanted] = query
    visit(&search, 0)


def earlier(
    const double[:, ::1] points, const Index[::1] child_start, const Index[::1] first,
    const Index[::1] last, const double[:, ::1] lower, const double[:, ::1] upper,
    const Index[::1] queries, Index wanted, int threads, bint later_too=False,
):
    """For each of some points: its neighbours, the farthest first or -1, and then itself."""
    result = np.empty((queries.shape[0], wanted + 1), np.intc)
    cdef int[:, ::1] found = result
    cdef double[:, ::1] squares = np.empty((threads, wanted + 16))
    cdef Search search = Search(
        points.shape[0] - 1, points.shape[1], wanted, 0, &points[0, 0], &child_start[0], &first[0],
        &last[0], &lower[0, 0], &upper[0, 0], NULL, NULL, INFINITY if later_too else 0,
    )
    cdef Index i
    for i in prange(queries.shape[0], nogil=True, schedule="guided", num_threads=threads):
        answer(search, queries[i], &squares[threadid(), 0], &found[i, 0])
    return result
