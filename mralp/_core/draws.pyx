"""Draws from the prior, on the way down: own = B inherited + L₂₂ noise."""

from mralp._core.fronts cimport gather_columns
from mralp._core.linalg cimport Matrix, columns_of, copy, multiply
from mralp._core.sparse cimport add_own
from mralp._core.state cimport DONE, Model, Region, Scratch, as_step


cdef int draw_region(Model* model, Region* region, Scratch* scratch) noexcept nogil:
    """Turn the standard normal results, (observations + features) x s, into draws.

    The state has no data columns.
    """
    cdef Matrix given = columns_of(region.mean, 0, region.inherited)
    cdef Matrix own = columns_of(region.mean, region.inherited, region.own)
    cdef Matrix noise = columns_of(model.results, region.first_draw, region.own)
    if region.parent != NULL:
        gather_columns(region, given, region.parent.mean, 0)
    multiply(own, 1, given, region.basis, 0)
    add_own(model, region, own, noise)
    copy(noise, own)
    return DONE


DRAW = as_step(draw_region)
