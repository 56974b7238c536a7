from mralp._core.linalg cimport Index

cdef enum:
    LARGEST_LEAF = 64  # of a tree that is searched

cdef struct Boxes:  # node k has the children 2 k + 1 and 2 k + 2
    Index dimensions, size, leaf_size, nodes
    double* points  # d x n
    Index* order
    Index* first  # of each node's points
    Index* last
    double* corners  # of each node: the lower one, and then the upper


cdef class KDTree:
    cdef Boxes boxes
    cdef readonly object points, order, first, last, corners


cdef inline bint is_leaf(Boxes* boxes, Index node) noexcept nogil:
    return boxes.last[node] - boxes.first[node] <= boxes.leaf_size


cdef inline double square_to_node(Boxes* boxes, Index node, const double* point) noexcept nogil:
    """From one of the tree's own points."""
    cdef const double* lower = boxes.corners + 2 * boxes.dimensions * node
    cdef double total = 0, x, gap
    cdef Index d
    for d in range(boxes.dimensions):
        x = point[d * boxes.size]
        gap = x - min(max(x, lower[d]), lower[boxes.dimensions + d])
        total += gap * gap
    return total


cdef inline void squares_to_leaf(
    Boxes* boxes, Index node, const double* point, Index stride, double* out
) noexcept nogil:
    cdef Index count = boxes.last[node] - boxes.first[node], d, i
    cdef const double* x = boxes.points + boxes.first[node]
    cdef double own = point[0]
    for i in range(count):
        out[i] = (x[i] - own) * (x[i] - own)
    for d in range(1, boxes.dimensions):
        x += boxes.size
        own = point[d * stride]
        for i in range(count):
            out[i] += (x[i] - own) * (x[i] - own)


cdef void select(double* keys, Index* items, Index first, Index last, Index position) noexcept nogil
