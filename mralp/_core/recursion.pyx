"""Triangular solves with I - B, where row t of B has `weights` on some `earlier` rows, or on -1."""

from mralp._core.linalg cimport Index


def forward(const int[:, ::1] earlier, const double[:, ::1] weights, double[:, ::1] x):
    """x becomes (I - B)⁻¹ x."""
    cdef Index t, i, column
    with nogil:
        for t in range(earlier.shape[0]):
            for i in range(earlier.shape[1]):
                for column in range(x.shape[1] if earlier[t, i] >= 0 else 0):
                    x[t, column] += weights[t, i] * x[earlier[t, i], column]


def backward(const int[:, ::1] earlier, const double[:, ::1] weights, double[::1] x):
    """x becomes (I - B)⁻ᵀ x."""
    cdef Index t, i
    with nogil:
        for t in range(earlier.shape[0] - 1, -1, -1):
            for i in range(earlier.shape[1]):
                if earlier[t, i] >= 0:
                    x[earlier[t, i]] += weights[t, i] * x[t]
