"""Blocks of covariances for the planners."""

from cython.parallel cimport prange

from mralp._core.linalg cimport Index
from mralp._core.state cimport Fill


def fill_blocks(
    size_t callback, const double[::1] kernel, const double[:, :, ::1] a, const double[:, :, ::1] b,
    double[:, :, ::1] out, int threads,
):
    """out[p, i, j] = C(a[p, :, i], b[p, :, j])."""
    cdef Fill fill = <Fill>callback
    cdef Index p, rows = a.shape[2], columns = b.shape[2]
    if rows and columns:
        for p in prange(a.shape[0], nogil=True, num_threads=threads):
            fill(<double*>&kernel[0], a.shape[1], <double*>&b[p, 0, 0], columns, columns,
                 <double*>&a[p, 0, 0], rows, rows, &out[p, 0, 0])
