from mralp._core.linalg cimport Matrix
from mralp._core.state cimport Model, Region, Scratch

cdef void solve_own(Model* model, Region* region, Matrix out, bint transposed) noexcept nogil
cdef void add_own(Model* model, Region* region, Matrix out, Matrix noise) noexcept nogil
cdef double own_log_determinant(Model* model, Region* region) noexcept nogil
cdef void selected_inverse(Model* model, Region* region, double* out, Scratch* scratch) noexcept nogil
