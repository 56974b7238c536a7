"""The OpenMP runtime, or stand-ins where the core was built without one."""

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define HAS_OPENMP 1
    #else
    #define HAS_OPENMP 0
    #define omp_get_max_threads() 1
    #endif
    #if !defined(_OPENMP) || _OPENMP < 200805
    #define omp_get_max_active_levels() 0
    #define omp_set_max_active_levels(levels) ((void)(levels))
    #endif
    #if !defined(_OPENMP) || !defined(__GNUC__) || defined(__clang__)
    #define end_threads() 0 /* only GNU's runtime has to be told of a fork */
    #elif __GNUC__ >= 9
    #define end_threads() omp_pause_resource_all(omp_pause_soft)
    #else
    #define end_threads() (-1)
    #endif
    """
    bint HAS_OPENMP
    int omp_get_max_threads()
    int omp_get_max_active_levels()
    void omp_set_max_active_levels(int levels)
    int end_threads()

AVAILABLE = HAS_OPENMP


def default_threads():
    """As OMP_NUM_THREADS or threadpoolctl has set them."""
    return omp_get_max_threads()


def prepare_for_fork():
    """End this thread's idle workers, whichever library started them. False if that fails."""
    return end_threads() == 0


def swap_active_levels(int levels):
    """Set how deep this thread's parallel regions may nest, and return the old limit.

    Zero makes them serial even where they name their own number of threads, as CHOLMOD's do.
    """
    previous = omp_get_max_active_levels()
    omp_set_max_active_levels(levels)
    return previous
