from mralp._core.linalg cimport Index, Matrix
from mralp._core.terms cimport Kernel, Points

# Notation, for one region: k inherited features, r own ones (a leaf's are its observations),
# f = k + r, q data columns, t = q + k, and s posterior means. Vectors over a region are ordered
# [data coefficients, inherited, own]; the first two parts are what the region is "given".

cdef struct Pattern:  # a compressed sparse matrix; `start` may be a window into a longer array
    Index* start
    int* index
    double* value

cdef struct Region:
    Region* parent
    Region* children
    Index child_count, inherited, own, first_row
    Index* runs  # (first, count) pairs: the parts of the parent's front that are inherited
    Index run_count
    Index* panels  # the inherited panels, then the region's own
    Index inherited_panels, own_panels
    Index first_target, target_count, first_cell, cell_count
    Index first_draw  # its place in a list of all observations and then all features
    bint active, leaf, sparse
    bint borrows, lends  # whether it, or a child, inherits just the start of the parent's front
    double* totals  # the region's share of the log-determinant and of each derivative
    # The prior: own = B inherited + L₂₂ u, with u standard normal. It knows no data or errors.
    Matrix covariance  # a packed triangle of side f; only while the children's priors are computed
    Matrix inherited_factor, cross  # L₁₁ and L₂₁ of its Cholesky factor, in a leaf or if it lends
    Matrix packed_factor  # L₁₁ above the leaves, as a triangle, for the gradient
    Matrix basis  # k x r, Bᵀ
    Matrix residual  # in a leaf, the covariance of own given inherited: r x r, or on a pattern
    Matrix own_factor  # r x r, L₂₂. A leaf's includes the errors, and may be on a pattern
    # Given the rows below a region: u = M⁻ᵀ (noise - g coefficients - G inherited).
    # A leaf has no M or noise, and there g = L₂₂⁻¹ data and G = L₂₂⁻¹ B.
    Matrix gain, precision  # k x r and r x r, Gᵀ and M. They depend on the errors, not on the data
    Matrix whitened_data  # q x r, gᵀ
    Matrix message, data_message  # for the parent: k x k, lower, and q x t
    # Given all rows. In a leaf "own" stands for Σ⁻¹ residuals, and there is no spread.
    Matrix mean  # s x (t + r)
    Matrix regression, spread  # t x r and r x r: own = regressionᵀ given + spread @ noise
    Matrix variance  # (t + r) x (t + r), or t x t in a leaf; no rows when not wanted
    Matrix loadings  # targets x (t + f), or cells x (t + 1): see DESCRIBE and AVERAGE

cdef struct Model:
    Index dimensions, columns
    Points points, knots
    Index* knot_start
    Index* rank
    Index* phi_start
    double* phi
    Pattern pairs, fill_in  # by row of the plan; indices count from the leaf's first row
    Kernel* kernel
    double variance, feature_jitter, feature_floor, pivot_floor, nugget
    bint in_place  # no prior is kept, so a leaf's factor overwrites `residual`
    bint packs_factors
    double* noise  # known error variances, or NULL
    Matrix data  # q x n
    Matrix root_mean, root_variance  # s x q and q x q, of the data coefficients
    Points targets
    Matrix target_data  # targets x q
    Pattern neighbours  # of each target, in a sparse leaf
    Index* cell_start  # a cell is the targets of one leaf that are averaged together
    double* target_weights
    Pattern cell_pairs  # with a taper: for each target, itself and those near it later in its cell
    Matrix results

cdef enum:
    SCRATCH_SLOTS = 16

cdef struct Scratch:  # one thread's temporary matrices, handed out and returned like a stack
    double* slots[SCRATCH_SLOTS]
    Index capacity[SCRATCH_SLOTS]
    Index used
    bint exhausted
    char padding[64]

cdef enum:  # what a step returns
    DONE = 0
    SINGULAR = 1
    NO_MEMORY = 2

cdef enum:  # positions in Region.totals
    LOG_DETERMINANT = 0
    NOISE_WEIGHT = 1
    JITTER_WEIGHT = 2
    KERNEL_WEIGHTS = 3

ctypedef int (*RegionFunction)(Model*, Region*, Scratch*) noexcept nogil


cdef class Step:
    cdef RegionFunction function


cdef Step as_step(RegionFunction function)
cdef Matrix take(Scratch* scratch, Index rows, Index columns) noexcept nogil


cdef inline Points subset(Points points, Index first, Index count) noexcept nogil:
    points.data += first
    points.count = count
    return points


cdef inline Pattern window(Pattern pattern, Index first) noexcept nogil:
    pattern.start += first
    return pattern


cdef class State:
    cdef Model model
    cdef Region* regions
    cdef Scratch* scratch
    cdef Index region_count
    cdef int thread_count
    cdef list kept
    cdef object totals

    cdef void* hold(self, array, dtype) except? NULL
    cdef Matrix hold_matrix(self, array) except *
    cdef Points hold_points(self, array) except *
    cdef Pattern hold_pattern(self, pattern) except *
    cdef Index lay_out(self, int part, Index first, Index last, double* base)
    cdef Index run_steps(self, list steps, Index first, Index last, int threads) except -2
