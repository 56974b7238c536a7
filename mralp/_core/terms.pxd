from mralp._core.linalg cimport Index

cdef struct Points:  # coordinate d of point i is data[d * stride + i]
    double* data
    Index count, stride

# The callbacks of profiles.py and distances.py.
ctypedef void (*Values)(double*, double, Index, double*, double*) noexcept nogil
ctypedef void (*Slopes)(double*, Index, double*, double*, double*, double*) noexcept nogil
ctypedef void (*Distances)(Index, Index, double*, Index, double*, Index, double*) noexcept nogil
ctypedef void (*Inner)(Index, double, double*, double*, double*) noexcept nogil
ctypedef void (*Moments)(
    Index, Index, double*, Index, double*, Index, double, double*, double*, double*, double*
) noexcept nogil

cdef struct Term:  # variance * profile(|u|²), with u = metric @ (a - b)
    double variance
    double* metric  # d x d, by rows
    double* parameters
    Values values
    Slopes slopes
    bint shaped, directional  # whether the derivatives by the shape and by the metric are wanted

cdef struct Kernel:
    Index dimensions, count
    Term* terms
    Distances distances
    Inner inner
    Moments moments

cdef void fill_block(Kernel* kernel, double* out, Points a, Points b) noexcept nogil
cdef void contract_block(
    Kernel* kernel, double* weights, Points a, Points b, double* sums
) noexcept nogil


cdef class Terms:
    cdef Kernel kernel
    cdef list kept
    cdef readonly Index sum_count

    cdef double* hold(self, array) except NULL
