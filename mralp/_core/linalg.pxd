ctypedef Py_ssize_t Index

cdef struct Matrix:  # a column-major view
    double* data
    Index rows, columns, stride

cdef enum:  # flags of `multiply`
    ADD = 1  # add to the result instead of replacing it
    TRANSPOSED = 2  # use the transpose of the right factor
    LOWER = 4  # the result is square, and its upper triangle is left undefined


cdef inline Matrix packed(double* data, Index rows, Index columns) noexcept nogil:
    cdef Matrix view
    view.data, view.rows, view.columns, view.stride = data, rows, columns, rows
    return view


cdef inline Matrix block(Matrix m, Index row, Index column, Index rows, Index columns) noexcept nogil:
    m.data += row + column * m.stride
    m.rows, m.columns = rows, columns
    return m


cdef inline Matrix square(Matrix m, Index first, Index size) noexcept nogil:
    return block(m, first, first, size, size)


cdef inline Matrix columns_of(Matrix m, Index first, Index count) noexcept nogil:
    return block(m, 0, first, m.rows, count)


cdef inline Matrix rows_of(Matrix m, Index first, Index count) noexcept nogil:
    return block(m, first, 0, count, m.columns)


cdef inline double* at(Matrix m, Index row, Index column) noexcept nogil:
    return m.data + row + column * m.stride


cdef inline void add_scaled(double* out, double scale, const double* x, Index size) noexcept nogil:
    cdef Index i
    for i in range(size):
        out[i] += scale * x[i]


cdef inline double dot(const double* x, const double* y, Index size) noexcept nogil:
    cdef double even = 0, odd = 0
    cdef Index i
    for i in range(size // 2):
        even += x[2 * i] * y[2 * i]
        odd += x[2 * i + 1] * y[2 * i + 1]
    return even + odd + (x[size - 1] * y[size - 1] if size % 2 else 0)


cdef void multiply(Matrix out, double scale, Matrix left, Matrix right, int flags) noexcept nogil
cdef void solve(Matrix out, Matrix factor, bint transposed) noexcept nogil
cdef bint cholesky(Matrix matrix, double floor) noexcept nogil
cdef void invert(Matrix out, Matrix root, Matrix factor) noexcept nogil
cdef double log_determinant(Matrix factor) noexcept nogil
cdef void clear(Matrix out) noexcept nogil
cdef void clear_lower(Matrix out) noexcept nogil
cdef void clear_upper(Matrix out) noexcept nogil
cdef void copy(Matrix out, Matrix source) noexcept nogil
cdef void negate(Matrix out, Matrix source) noexcept nogil
cdef void copy_lower(Matrix out, Matrix source) noexcept nogil
cdef void pack(double* out, Matrix source) noexcept nogil
cdef void unpack(Matrix out, double* source) noexcept nogil
cdef void transpose(Matrix out, Matrix source) noexcept nogil
cdef void mirror(Matrix matrix) noexcept nogil
cdef void add_diagonal(Matrix matrix, double value) noexcept nogil
