"""What the OpenMP runtime allows, where the core was built with one."""

cdef extern from *:
    """
    #if defined(_OPENMP) && _OPENMP >= 200805
    #include <omp.h>
    #else
    #define omp_get_max_active_levels() 0
    #define omp_set_max_active_levels(levels) ((void)(levels))
    #endif
    """
    int omp_get_max_active_levels()
    void omp_set_max_active_levels(int levels)


def swap_active_levels(int levels):
    """Set how deep this thread's parallel regions may nest, and return the old limit.

    Zero makes them serial even where they name their own number of threads, as CHOLMOD's do.
    """
    previous = omp_get_max_active_levels()
    omp_set_max_active_levels(levels)
    return previous
