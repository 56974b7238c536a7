from mralp._core.kdtree cimport KDTree
from mralp._core.linalg cimport Index


cdef class RankedTree:
    cdef KDTree tree
    cdef const Index[::1] rank  # of each point, in the tree's order
    cdef Index[::1] lowest  # in each node

    cdef search(
        self, const double[:, ::1] queries, const int[:, ::1] groups, const Index[::1] limits,
        Index seats, Index wanted, const double[::1] votes, Index visits, int threads,
    )
