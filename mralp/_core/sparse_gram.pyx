"""The Gram matrix of U [S, D], for the sparse factor U of groups.pyx, a sparse S and a dense D.

A group's members touch few columns of S. So U S is small and dense on those, and its products are
added to their places in the whole.
"""

from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm, dsyrk

from mralp._core.linalg cimport Index, add_scaled

import numpy as np


cdef inline void product(
    char left_form, char right_form, int rows, int columns, int inner,
    const double* left, int left_stride, const double* right, int right_stride, double* out,
) noexcept nogil:
    cdef double one = 1, zero = 0
    dgemm(&left_form, &right_form, &rows, &columns, &inner, &one, <double*>left, &left_stride,
          <double*>right, &right_stride, &zero, out, &rows)


cdef inline void square(int size, int inner, const double* rows, double* out) noexcept nogil:
    """The lower triangle of rows @ rowsᵀ."""
    cdef double one = 1, zero = 0
    dsyrk(b"U", b"T", &size, &inner, &one, <double*>rows, &inner, &zero, out, &size)


def add_groups(
    const int[:, ::1] members, const double[:, :, ::1] factor, const Index[::1] starts,
    const Index[::1] columns, const double[::1] values, const double[:, ::1] dense, double[:, ::1] gram,
    double[:, :, ::1] whitened,
):
    """Adds to the rows of the Gram matrix that belong to S, which is compressed by rows, and finds U D.

    Each pair of columns of S is added once, on either side of the diagonal, and the diagonal is halved.
    So that corner still needs its transpose added.
    """
    cdef Index own = factor.shape[1], size = factor.shape[2], width = dense.shape[1], sparse = gram.shape[0]
    cdef Index most = min(sparse, size * np.diff(starts).max())
    cdef Index[::1] slot_of = np.full(sparse + 1, -1, np.intp), column_of = np.empty(most + 1, np.intp)
    cdef double[:, ::1] gathered = np.empty((size, width))
    cdef double[:, ::1] local = np.empty((most + 1, own))  # (U S)ᵀ
    cdef double[::1] products = np.empty(most * max(most, width) + 1)
    cdef Index group, member, entry, used, slot, i, k
    cdef double* row
    with nogil:
        for group in range(members.shape[0]):
            used = 0
            memset(&gathered[0, 0], 0, size * width * sizeof(double))
            for i in range(size):
                member = members[group, i]
                if member < 0:
                    continue
                add_scaled(&gathered[i, 0], 1, &dense[member, 0], width)
                for entry in range(starts[member], starts[member + 1]):
                    if slot_of[columns[entry]] < 0:
                        slot_of[columns[entry]], column_of[used] = used, columns[entry]
                        memset(&local[used, 0], 0, own * sizeof(double))
                        used += 1
                    row = &local[slot_of[columns[entry]], 0]
                    for k in range(own):
                        row[k] += values[entry] * factor[group, k, i]
            product(b"N", b"N", width, own, size, &gathered[0, 0], width, &factor[group, 0, 0], size, &whitened[group, 0, 0])
            if not used:
                continue
            square(used, own, &local[0, 0], &products[0])
            for slot in range(used):
                row = &gram[column_of[slot], 0]
                for k in range(slot):
                    row[column_of[k]] += products[slot * used + k]
                row[column_of[slot]] += products[slot * used + slot] / 2
            product(b"N", b"N", width, used, own, &whitened[group, 0, 0], width, &local[0, 0], own, &products[0])
            for slot in range(used):
                add_scaled(&gram[column_of[slot], sparse], 1, &products[slot * width], width)
                slot_of[column_of[slot]] = -1
