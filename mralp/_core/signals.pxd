from cpython.exc cimport PyErr_Occurred

cdef extern from "Python.h":
    int PyErr_CheckSignals() noexcept


cdef inline bint interrupted() noexcept nogil:
    """Run Python's signal handlers. What one raises stays pending, for `State.run` to pass on."""
    with gil:
        return PyErr_Occurred() != NULL or PyErr_CheckSignals() < 0
