from mralp._core.linalg cimport Index, Matrix
from mralp._core.state cimport Model, Region, Scratch


cdef inline Index block_size(Region* region) noexcept nogil:
    """Targets handled at once: few in a sparse leaf, where their paths through the factor differ."""
    return 8 if region.sparse else 96


cdef void load(
    Model* model, Region* region, Index first, Matrix loading, Matrix whitened, Matrix residual,
    Scratch* scratch,
) noexcept nogil
