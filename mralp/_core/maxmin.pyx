"""The max-min order: each point in turn is the farthest from all that came before it.

Each block of nearby points is ordered on its own, which threads can share and the cache can hold.
"""

from cython.parallel cimport prange
from libc.math cimport INFINITY

from mralp._core.kdtree cimport LARGEST_LEAF, Boxes, KDTree, is_leaf, square_to_node, squares_to_leaf
from mralp._core.linalg cimport Index

import numpy as np

cdef struct Gaps:  # squared distances to the nearest point that has been taken
    Boxes* boxes
    double* of_points  # -1 once it is taken
    double* largest  # in each node


cdef void narrow(Gaps* gaps, Index node, const double* taken) noexcept nogil:
    cdef Boxes* boxes = gaps.boxes
    cdef double* own = gaps.of_points + boxes.first[node]
    cdef double squares[LARGEST_LEAF]
    cdef double largest = -1
    cdef Index i, child
    if is_leaf(boxes, node):
        squares_to_leaf(boxes, node, taken, boxes.size, squares)
        for i in range(boxes.last[node] - boxes.first[node]):
            own[i] = min(own[i], squares[i])
            largest = max(largest, own[i])
    else:
        for child in range(2 * node + 1, 2 * node + 3):
            if square_to_node(boxes, child, taken) <= gaps.largest[child]:
                narrow(gaps, child, taken)
            largest = max(largest, gaps.largest[child])
    gaps.largest[node] = largest


cdef Index farthest(Gaps* gaps, Index node) noexcept nogil:
    cdef Index point
    while not is_leaf(gaps.boxes, node):
        node = 2 * node + 1 + (gaps.largest[2 * node + 2] > gaps.largest[2 * node + 1])
    point = gaps.boxes.first[node]
    while gaps.of_points[point] < gaps.largest[node]:
        point += 1
    return point


cdef void order_block(Gaps* gaps, Index root, double* out) noexcept nogil:
    cdef Boxes* boxes = gaps.boxes
    cdef Index point = (boxes.first[root] + boxes.last[root]) // 2
    for _ in range(boxes.last[root] - boxes.first[root]):
        out[point] = gaps.of_points[point]
        gaps.of_points[point] = -1
        narrow(gaps, root, boxes.points + point)
        point = farthest(gaps, root)


def separations(KDTree tree, Index block_size, int threads):
    """Each point's squared distance from those before it in its block, in the tree's order."""
    cdef Boxes* boxes = &tree.boxes
    cdef Index level = 0, root
    while boxes.size >> level > max(block_size, 4 * boxes.leaf_size):
        level += 1
    result = np.empty(boxes.size)
    cdef double[::1] out = result, of_points = np.full(boxes.size, INFINITY)
    cdef double[::1] largest = np.full(boxes.nodes, INFINITY)
    cdef Gaps gaps = Gaps(boxes, &of_points[0], &largest[0])
    for root in prange((1 << level) - 1, (2 << level) - 1, nogil=True, schedule="dynamic",
                       num_threads=min(threads, 1 << level)):
        order_block(&gaps, root, &out[0])
    return result
