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
    double variance  # in a product, each factor has that of the whole
    double* metric  # d x d, by rows
    double* parameters
    Values values
    Slopes slopes
    bint shaped, directional  # whether the derivatives by the shape and by the metric are wanted
    bint multiplies  # the term before it, and is not added
    Index by, classes  # -1, or the coordinate that it multiplies; and the one that must be equal
    double* table  # or NULL: responses x responses, by which a product's first factor multiplies it

cdef struct Kernel:
    Index dimensions, count
    Term* terms
    Index responses  # if any, a point's last two coordinates are its response and its row
    double* row_errors  # or NULL: their covariance within a row. The row 0 has none
    Distances distances
    Inner inner
    Moments moments


cdef inline Index end_of_product(Kernel* kernel, Index first) noexcept nogil:
    """The number after that of its last factor."""
    first += 1
    while first < kernel.count and kernel.terms[first].multiplies:
        first += 1
    return first


cdef inline void scale_by(double* out, const double* factors, Index count) noexcept nogil:
    cdef Index i
    for i in range(count):
        out[i] *= factors[i]


cdef inline Index response_of(Kernel* kernel, double label) noexcept nogil:
    return <Index>label if 0 <= label < kernel.responses else 0


cdef void fill_block(Kernel* kernel, double* out, Points a, Points b) noexcept nogil
cdef void contract_block(
    Kernel* kernel, double* weights, Points a, Points b, double* sums
) noexcept nogil


cdef class Terms:
    cdef Kernel kernel
    cdef list kept
    cdef readonly Index sum_count

    cdef double* hold(self, array) except NULL
