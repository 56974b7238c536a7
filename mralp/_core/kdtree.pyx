"""A KD-tree whose leaves are all full but the last, so that they can also serve as groups."""

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.string cimport memcpy

import numpy as np

cdef enum:
    SUBTREE = 4096  # points, which one thread takes all the way down


cdef inline Index move_below(
    double* keys, Index* items, Index first, Index last, double pivot, bint equal_too
) noexcept nogil:
    """Lomuto's partition, without a branch that depends on the keys."""
    cdef Index i, item
    cdef double key
    for i in range(first, last):
        key, item = keys[i], items[i]
        keys[i], items[i] = keys[first], items[first]
        keys[first], items[first] = key, item
        first += key <= pivot if equal_too else key < pivot
    return first


cdef void select(double* keys, Index* items, Index first, Index last, Index position) noexcept nogil:
    """Afterwards no key before `position` is larger than the one there, and none after smaller."""
    cdef size_t seed = 1
    cdef Index middle, i
    cdef double drawn[3]
    cdef double pivot
    while last - first > 1:
        for i in range(3):
            seed = seed * 1103515245 + 12345
            drawn[i] = keys[first + <Index>(((seed >> 8) & 0xFFFFFF) * <size_t>(last - first) >> 24)]
        pivot = max(min(drawn[0], drawn[1]), min(max(drawn[0], drawn[1]), drawn[2]))
        middle = move_below(keys, items, first, last, pivot, False)
        if position < middle:
            last = middle
        elif middle > first:
            first = middle
        else:
            middle = move_below(keys, items, first, last, pivot, True)
            if position < middle or middle == first:
                return
            first = middle


cdef void enclose(Boxes* boxes, Index node) noexcept nogil:
    cdef Index d, i, j, last = boxes.last[node] - 1
    cdef double* corners = boxes.corners + 2 * boxes.dimensions * node
    cdef double* x
    cdef double low[4]
    cdef double high[4]
    for d in range(boxes.dimensions):
        x = boxes.points + d * boxes.size
        for j in range(4):
            low[j], high[j] = INFINITY, -INFINITY
        for i in range(boxes.first[node], last + 1, 4):
            for j in range(4):
                low[j], high[j] = min(low[j], x[min(i + j, last)]), max(high[j], x[min(i + j, last)])
        corners[d] = min(low[0], low[1], low[2], low[3])
        corners[boxes.dimensions + d] = max(high[0], high[1], high[2], high[3])


cdef void split(Boxes* boxes, Index node, double* keys, Index* items) noexcept nogil:
    """Across the longest side. The second longest decides ties, so that the parts stay compact."""
    cdef Index first = boxes.first[node], last = boxes.last[node], axis = 0, other = 0, d, i
    cdef Index middle = first + (last - first + boxes.leaf_size - 1) // boxes.leaf_size // 2 * boxes.leaf_size
    cdef double* lower = boxes.corners + 2 * boxes.dimensions * node
    cdef double* upper = lower + boxes.dimensions
    cdef double* x
    cdef double* y
    for d in range(1, boxes.dimensions):
        if upper[d] - lower[d] > (upper[axis] - lower[axis]) * (1 + 1e-7):
            other, axis = axis, d
        elif other == axis or upper[d] - lower[d] > (upper[other] - lower[other]) * (1 + 1e-7):
            other = d
    x, y = boxes.points + axis * boxes.size, boxes.points + other * boxes.size
    for i in range(first, last):
        keys[i], items[i] = x[i] - lower[axis] + 1e-9 * (y[i] - lower[other]), i
    select(keys, items, first, last, middle)
    for d in range(boxes.dimensions):
        x = boxes.points + d * boxes.size
        for i in range(first, last):
            keys[i] = x[items[i]]
        memcpy(x + first, keys + first, (last - first) * sizeof(double))
    for i in range(first, last):
        items[i] = boxes.order[items[i]]
    memcpy(boxes.order + first, items + first, (last - first) * sizeof(Index))
    boxes.first[2 * node + 1], boxes.last[2 * node + 1] = first, middle
    boxes.first[2 * node + 2], boxes.last[2 * node + 2] = middle, last


cdef void grow(Boxes* boxes, Index node, bint to_leaves, double* keys, Index* items) noexcept nogil:
    enclose(boxes, node)
    if is_leaf(boxes, node):
        return
    split(boxes, node, keys, items)
    if to_leaves:
        grow(boxes, 2 * node + 1, True, keys, items)
        grow(boxes, 2 * node + 2, True, keys, items)


@cython.auto_pickle(False)
cdef class KDTree:
    """`points` become d x n, in the `order` of the leaves. A node that is not used has no points."""

    def __cinit__(self, points, Index leaf_size, int threads):
        cdef Boxes* boxes = &self.boxes
        cdef Index node, level = 0
        cdef bint to_leaves = False
        boxes.size, boxes.dimensions = points.shape
        boxes.leaf_size = leaf_size
        boxes.nodes = (2 << int(max(boxes.size - 1, 0) // leaf_size).bit_length()) - 1
        self.points = np.array(points.T, np.float64, order="C")
        self.order = np.arange(boxes.size, dtype=np.intp)
        self.first, self.last = np.zeros((2, boxes.nodes), np.intp)
        self.corners = np.zeros((boxes.nodes, 2, boxes.dimensions))
        boxes.points = <double*><size_t>self.points.ctypes.data
        boxes.order = <Index*><size_t>self.order.ctypes.data
        boxes.first = <Index*><size_t>self.first.ctypes.data
        boxes.last = <Index*><size_t>self.last.ctypes.data
        boxes.corners = <double*><size_t>self.corners.ctypes.data
        boxes.last[0] = boxes.size
        cdef double[::1] keys = np.empty(boxes.size + 1)
        cdef Index[::1] items = np.empty(boxes.size + 1, np.intp)
        while not to_leaves:
            to_leaves = boxes.size >> level <= max(SUBTREE, 4 * leaf_size)
            for node in prange((1 << level) - 1, (2 << level) - 1, nogil=True, schedule="dynamic",
                               num_threads=min(threads, 1 << level)):
                grow(boxes, node, to_leaves, &keys[0], &items[0])
            level += 1
