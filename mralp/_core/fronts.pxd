from mralp._core.linalg cimport Index, Matrix
from mralp._core.state cimport KERNEL_WEIGHTS, Model, Region, Scratch
from mralp._core.terms cimport Points, contract_block, fill_block


cdef inline void fill(Model* model, double* out, Points a, Points b) noexcept nogil:
    fill_block(model.kernel, out, a, b)


cdef inline void contract(
    Model* model, Region* region, double* weights, Points a, Points b
) noexcept nogil:
    contract_block(model.kernel, weights, a, b, region.totals + KERNEL_WEIGHTS)


cdef void project(
    Model* model, Matrix out, Points points, Index* panels, Index count, Scratch* scratch
) noexcept nogil
cdef void contract_projected(
    Model* model, Region* region, Matrix weights, Points points, Index count, Scratch* scratch
) noexcept nogil
cdef void fill_own_features(Model* model, Region* region, Matrix out, Scratch* scratch) noexcept nogil
cdef void contract_own_features(
    Model* model, Region* region, Matrix weights, Scratch* scratch
) noexcept nogil
cdef void gather_covariance(Region* region, Matrix out) noexcept nogil
cdef void gather_whole(Region* region, Matrix out, Matrix parent, Index lead) noexcept nogil
cdef void gather_columns(Region* region, Matrix out, Matrix parent, Index lead) noexcept nogil
cdef void add_messages(Region* region, Matrix out) noexcept nogil
cdef void add_data_messages(Region* region, Matrix out) noexcept nogil
cdef Points gather_points(Model* model, int* rows, Index count, Points points, double* out) noexcept nogil
