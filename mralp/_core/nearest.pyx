"""The points that are nearest to a group of points, among those whose rank is below a limit.

The members of a group may also elect some of those: each gives 1 / k³ votes to its k-th nearest.
"""

cimport cython
from cython.parallel cimport prange, threadid
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from mralp._core.kdtree cimport LARGEST_LEAF, Boxes, KDTree, is_leaf, select, squares_to_leaf
from mralp._core.linalg cimport Index

import numpy as np

cdef enum:
    LARGEST_GROUP = 64
    BINS = 1024  # of squared distances, eight for each doubling

cdef struct Search:
    Boxes* boxes
    const Index* rank  # of each point, in the tree's order
    const Index* lowest  # in each node
    Index wanted, visits  # the leaves that it may still visit, once it has enough points
    Index limit, members, count
    double* group  # d x members
    double* squares  # of the `count` candidates, with room for 2 wanted and a leaf
    Index* places
    double reach  # the square beyond which no point is wanted
    Index seats  # the length of the answer
    const double* votes  # or NULL: for the places 1, 1.5, 2 and so on


cdef double square_to_box(Search* search, Index node, double* squares) noexcept nogil:
    """The least of each member's."""
    cdef Index dimensions = search.boxes.dimensions, members = search.members, d, i
    cdef const double* corners = search.boxes.corners + 2 * dimensions * node
    cdef const double* x
    cdef double least = INFINITY, lower, upper, gap
    if search.lowest[node] >= search.limit:
        return INFINITY
    for i in range(members):
        squares[i] = 0
    for d in range(dimensions):
        x, lower, upper = search.group + d * members, corners[d], corners[dimensions + d]
        for i in range(members):
            gap = x[i] - min(max(x[i], lower), upper)
            squares[i] += gap * gap
    for i in range(members):
        least = min(least, squares[i])
    return least


cdef void keep_nearest(Search* search) noexcept nogil:
    select(search.squares, search.places, 0, search.count, search.wanted - 1)
    search.count, search.reach = search.wanted, search.squares[search.wanted - 1]


cdef inline void lower_squares(
    Boxes* boxes, Index node, const double* point, Index stride, double* least
) noexcept nogil:
    """To those from a point to a leaf's, where they are less. Most of a search is spent here."""
    cdef Index size = boxes.last[node] - boxes.first[node], i
    cdef const double* x = boxes.points + boxes.first[node]
    cdef const double* y = x + boxes.size
    cdef const double* z = y + boxes.size
    cdef double squares[LARGEST_LEAF]
    cdef double a = point[0], b, c
    if boxes.dimensions == 2:
        b = point[stride]
        for i in range(size):
            least[i] = min(least[i], (x[i] - a) ** 2 + (y[i] - b) ** 2)
    elif boxes.dimensions == 3:
        b, c = point[stride], point[2 * stride]
        for i in range(size):
            least[i] = min(least[i], (x[i] - a) ** 2 + (y[i] - b) ** 2 + (z[i] - c) ** 2)
    else:
        squares_to_leaf(boxes, node, point, stride, squares)
        for i in range(size):
            least[i] = min(least[i], squares[i])


cdef void visit_leaf(Search* search, Index node, const double* to_box) noexcept nogil:
    cdef Boxes* boxes = search.boxes
    cdef Index first = boxes.first[node], size = boxes.last[node] - first, count = search.count, member, i
    cdef double least[LARGEST_LEAF]
    for i in range(size):
        least[i] = INFINITY
    for member in range(search.members):
        if to_box[member] < search.reach:
            lower_squares(boxes, node, search.group + member, search.members, least)
    for i in range(size):
        search.squares[count], search.places[count] = least[i], first + i
        count += (least[i] < search.reach) & (search.rank[first + i] < search.limit)
    search.count = count
    search.visits -= 1
    if count >= search.wanted + (search.wanted // 2 if search.reach < INFINITY else 0):
        keep_nearest(search)


cdef void visit(Search* search, Index node, const double* to_box) noexcept nogil:
    cdef double squares[2][LARGEST_GROUP]
    cdef double least[2]
    cdef Index child, turn
    if is_leaf(search.boxes, node):
        visit_leaf(search, node, to_box)
        return
    for child in range(2):
        least[child] = square_to_box(search, 2 * node + 1 + child, squares[child])
    for turn in range(2):
        child = turn ^ (least[1] < least[0])
        if least[child] < search.reach and (search.visits > 0 or search.reach == INFINITY):
            visit(search, 2 * node + 1 + child, squares[child])


cdef void sort(double* keys, Index* items, Index first, Index last) noexcept nogil:
    cdef Index middle = (first + last) // 2
    if last - first > 1:
        select(keys, items, first, last, middle)
        sort(keys, items, first, middle)
        sort(keys, items, middle + 1, last)


cdef void vote(Search* search, Index member, const double* x, double* squares, int* bins) noexcept nogil:
    """A histogram ranks the candidates, and those in one bin share their mean place."""
    cdef Index count = search.count, before = 0, d, i
    cdef int counts[BINS]
    cdef double votes[BINS]
    cdef int nearest = INT_MAX, farthest = 0
    cdef uint64_t bits
    cdef double own
    memset(squares, 0, count * sizeof(double))
    for d in range(search.boxes.dimensions):
        own = search.group[d * search.members + member]
        for i in range(count):
            squares[i] += (x[d * count + i] - own) * (x[d * count + i] - own)
    for i in range(count):
        memcpy(&bits, squares + i, sizeof(double))
        bins[i] = <int>(bits >> 49)
        nearest, farthest = min(nearest, bins[i]), max(farthest, bins[i])
    nearest = max(nearest, farthest - BINS + 1)
    for i in range(count):
        bins[i] = max(bins[i] - nearest, 0)
    memset(counts, 0, (farthest - nearest + 1) * sizeof(int))
    for i in range(count):
        counts[bins[i]] += 1
    for i in range(farthest - nearest + 1):
        votes[i] = search.votes[2 * before + max(counts[i] - 1, 0)]
        before += counts[i]
    for i in range(count):
        search.squares[i] -= votes[bins[i]]


cdef void elect(Search* search, double* memory) noexcept nogil:
    """Puts minus its votes in the place of each candidate's square."""
    cdef Boxes* boxes = search.boxes
    cdef Index count = search.count, d, i
    cdef double* x = memory + 2 * count
    for d in range(boxes.dimensions):
        for i in range(count):
            x[d * count + i] = boxes.points[d * boxes.size + search.places[i]]
    memset(search.squares, 0, count * sizeof(double))
    for i in range(search.members if count else 0):
        vote(search, i, x, memory, <int*>(memory + count))


cdef void answer(
    Search search, const double* queries, const int* group, Index size, Index limit,
    double* memory, Index* places, int* out, double* out_squares,
) noexcept nogil:
    cdef Index dimensions = search.boxes.dimensions, d, i
    cdef double to_box[LARGEST_GROUP]
    search.limit, search.places = limit, places
    search.group, search.squares = memory, memory + dimensions * size
    while search.members < size and group[search.members] >= 0:
        search.members += 1
    for d in range(dimensions):
        for i in range(search.members):
            search.group[d * search.members + i] = queries[group[i] * dimensions + d]
    if square_to_box(&search, 0, to_box) < INFINITY:
        visit(&search, 0, to_box)
    if search.count > search.wanted:
        keep_nearest(&search)
    if search.votes != NULL:
        elect(&search, search.squares + search.count)
        search.wanted = search.seats
        if search.count > search.wanted:
            keep_nearest(&search)
    else:
        sort(search.squares, places, 0, search.count)
    for i in range(search.seats):
        out[i] = search.boxes.order[places[i]] if i < search.count else -1
        out_squares[i] = search.squares[i] if i < search.count else INFINITY


@cython.auto_pickle(False)
cdef class RankedTree:
    def __cinit__(self, KDTree tree, rank):
        cdef Boxes* boxes = &tree.boxes
        cdef Index node, i
        self.tree, self.rank = tree, np.asarray(rank, np.intp)[tree.order]
        self.lowest = np.full(boxes.nodes, np.iinfo(np.intp).max, np.intp)
        for node in range(boxes.nodes - 1, -1, -1):
            if is_leaf(boxes, node):
                for i in range(boxes.first[node], boxes.last[node]):
                    self.lowest[node] = min(self.lowest[node], self.rank[i])
            else:
                self.lowest[node] = min(self.lowest[2 * node + 1], self.lowest[2 * node + 2])

    def nearest(self, queries, limits, Index wanted, Index visits, int threads):
        """For each query: the nearest points in order, or -1, and their squared distances."""
        alone = np.arange(len(queries), dtype=np.intc)[:, None]
        return self.search(queries, alone, limits, wanted, wanted, None, visits, threads)

    def elected(self, queries, groups, limits, Index seats, Index candidates, Index visits, int threads):
        """For each group of queries, which -1 fills up: the points with most votes, or -1."""
        votes = (1 + np.arange(2 * candidates + 1) / 2) ** -3
        return self.search(queries, groups, limits, seats, candidates, votes, visits, threads)[0]

    cdef search(
        self, const double[:, ::1] queries, const int[:, ::1] groups, const Index[::1] limits,
        Index seats, Index wanted, const double[::1] votes, Index visits, int threads,
    ):
        cdef Index count = groups.shape[0], size = groups.shape[1], dimensions = queries.shape[1], i
        cdef Index room = 2 * wanted + LARGEST_LEAF + 16
        if size > LARGEST_GROUP or self.tree.boxes.leaf_size > LARGEST_LEAF or seats > wanted:
            raise ValueError("the groups, the leaves or the answers are too large")
        results = np.empty((count, seats), np.intc), np.empty((count, seats))
        cdef int[:, ::1] out = results[0]
        cdef double[:, ::1] out_squares = results[1]
        cdef double[:, ::1] memory = np.empty((threads, dimensions * (size + wanted) + 2 * room))
        cdef Index[:, ::1] places = np.empty((threads, room), np.intp)
        cdef Search search = Search(
            &self.tree.boxes, &self.rank[0], &self.lowest[0], wanted, visits, 0, 0, 0, NULL, NULL, NULL,
            INFINITY, seats, NULL,
        )
        if votes is not None:
            search.votes = &votes[0]
        for i in prange(count, nogil=True, schedule="dynamic", chunksize=8, num_threads=threads):
            answer(search, &queries[0, 0], &groups[i, 0], size, limits[i], &memory[threadid(), 0],
                   &places[threadid(), 0], &out[i, 0], &out_squares[i, 0])
        return results
