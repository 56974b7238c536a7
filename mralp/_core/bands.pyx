"""The normal equations of two spline surfaces, in LAPACK's lower band storage."""

from mralp._core.linalg cimport Index


def add_grams(
    double[::1, :] band,
    const Index[::1] starts,
    const Index[::1] nodes,
    const double[::1] weights,
    const double[:, :] information,
):
    """The splines at the points are a CSR matrix, and each point has a 2 x 2 lower triangle.

    The unknowns are the two coefficients of each node in turn.
    """
    cdef Index point, i, j, column, below
    cdef double product
    with nogil:
        for point in range(information.shape[0]):
            for j in range(starts[point], starts[point + 1]):
                column = 2 * nodes[j]
                for i in range(starts[point], starts[point + 1]):
                    below = 2 * nodes[i] - column
                    if below < 0:
                        continue
                    product = weights[i] * weights[j]
                    band[below, column] += product * information[point, 0]
                    band[below + 1, column] += product * information[point, 1]
                    band[below, column + 1] += product * information[point, 2]
                    if below:
                        band[below - 1, column + 1] += product * information[point, 1]
