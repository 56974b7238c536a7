"""For some of a tree's own points, the few nearest among those that come earlier in an order.

So few are kept sorted all the time. nearest.pyx is quicker for many.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY

from mralp._core.kdtree cimport LARGEST_LEAF, Boxes, is_leaf, square_to_node, squares_to_leaf
from mralp._core.linalg cimport Index
from mralp._core.nearest cimport RankedTree

import numpy as np


cdef struct Search:
    Boxes* boxes
    const Index* rank
    const Index* lowest
    Index wanted, query
    Index limit  # of the rank
    Index visits  # the leaves that it may still visit, once it has enough points
    double* squares  # of the nearest so far, the farthest first
    int* nearest


cdef inline double square_to(Search* search, Index node) noexcept nogil:
    if search.lowest[node] >= search.limit:
        return INFINITY
    return square_to_node(search.boxes, node, search.boxes.points + search.query)


cdef inline void insert(Search* search, Index point, double square) noexcept nogil:
    cdef double* squares = search.squares
    cdef int* nearest = search.nearest
    cdef Index place = 0
    while square < squares[place + 1]:
        squares[place] = squares[place + 1]
        nearest[place] = nearest[place + 1]
        place += 1
    squares[place] = square
    nearest[place] = point


cdef void visit_leaf(Search* search, Index node) noexcept nogil:
    cdef Boxes* boxes = search.boxes
    cdef Index first = boxes.first[node], count = 0, i
    cdef double squares[LARGEST_LEAF]
    cdef Index nearer[LARGEST_LEAF]
    squares_to_leaf(boxes, node, boxes.points + search.query, boxes.size, squares)
    for i in range(boxes.last[node] - first):
        nearer[count] = i
        count += (squares[i] < search.squares[0]) & (search.rank[first + i] < search.limit)
    for i in range(count):
        if squares[nearer[i]] < search.squares[0] and first + nearer[i] != search.query:
            insert(search, first + nearer[i], squares[nearer[i]])
    search.visits -= 1


cdef void visit(Search* search, Index node) noexcept nogil:
    if is_leaf(search.boxes, node):
        visit_leaf(search, node)
        return
    cdef Index near = 2 * node + 1, far = near + 1
    cdef double to_near = square_to(search, near), to_far = square_to(search, far)
    if to_far < to_near:
        near, far, to_near, to_far = far, near, to_far, to_near
    if to_near < search.squares[0]:
        visit(search, near)
    if to_far < search.squares[0] and (search.visits > 0 or search.squares[0] == INFINITY):
        visit(search, far)


cdef void answer(Search search, Index query, bint later_too, double* squares, int* nearest) noexcept nogil:
    """From the point's own leaf upwards, each time into the other half."""
    cdef Boxes* boxes = search.boxes
    cdef Index node = 0, other, i
    search.query, search.squares, search.nearest = query, squares, nearest
    search.limit = boxes.size if later_too else search.rank[query]
    for i in range(search.wanted):
        squares[i], nearest[i] = INFINITY, -1
    squares[search.wanted], nearest[search.wanted] = 0, query
    while not is_leaf(boxes, node):
        node = 2 * node + 1 + (query >= boxes.first[2 * node + 2])
    visit_leaf(&search, node)
    while node:
        other = node + 1 if node & 1 else node - 1
        if square_to(&search, other) < squares[0]:
            visit(&search, other)
        node = (node - 1) >> 1


def earlier(
    RankedTree ranked, const Index[::1] queries, Index wanted, bint later_too, Index visits, int threads
):
    """For each place in the tree's order: its neighbours, the farthest first or -1, and then itself.

    The ranks must be below the number of points.
    """
    result = np.empty((queries.shape[0], wanted + 1), np.intc)
    cdef int[:, ::1] nearest = result
    cdef double[:, ::1] squares = np.empty((threads, wanted + 16))
    cdef Search search = Search(
        &ranked.tree.boxes, &ranked.rank[0], &ranked.lowest[0], wanted, 0, 0, visits, NULL, NULL
    )
    cdef Index i
    for i in prange(queries.shape[0], nogil=True, schedule="guided", num_threads=threads):
        answer(search, queries[i], later_too, &squares[threadid(), 0], &nearest[i, 0])
    return result
