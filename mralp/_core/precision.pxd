from mralp._core.linalg cimport Matrix
from mralp._core.state cimport Model, Region


cdef void record_rows(Model* model, Region* region, Matrix inverse, Matrix covariance) noexcept nogil
