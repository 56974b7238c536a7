"""One evaluation's view of a plan: where every matrix lives, and the loop over a band of regions.

The passes trust the indices in the plan. Storage is lent by the caller, band by band.
"""

cimport cython
from cpython.exc cimport PyErr_Occurred
from cython.parallel cimport prange, threadid
from libc.stdlib cimport calloc, free, malloc

from mralp._core.linalg cimport at, copy, packed
from mralp._core.terms cimport Terms

import numpy as np

cdef enum:
    RETAINED_ENTRIES = 1 << 21  # a larger scratch matrix is freed after each band
    SORTED_REGIONS = 256  # in a longer band the order hardly matters
    MOST_STEPS = 8

cpdef enum Part:  # the groups of a region's matrices that are stored together
    COVARIANCE, PRIOR, LEAF_FACTOR, CONDITIONAL, WHITENED_DATA, MESSAGES, DATA_MESSAGES
    MEANS, REGRESSIONS, VARIANCES, TARGET_LOADINGS, CELL_LOADINGS

cpdef enum Field:  # the matrices of a region that Python reads or writes
    BASIS, RESIDUAL, OWN_FACTOR, MESSAGE, DATA_MESSAGE, MEAN, REGRESSION, SPREAD, VARIANCE, LOADINGS


@cython.auto_pickle(False)
cdef class Step:
    """Something to compute in one region, for `State.run`."""


cdef Step as_step(RegionFunction function):
    cdef Step step = Step()
    step.function = function
    return step


cdef Matrix take(Scratch* scratch, Index rows, Index columns) noexcept nogil:
    """An uninitialised matrix. Check `scratch.exhausted` before touching it."""
    cdef Index slot = scratch.used, size = rows * columns + 1
    if slot == SCRATCH_SLOTS:
        scratch.exhausted = True
        return packed(NULL, rows, columns)
    scratch.used += 1
    if scratch.capacity[slot] < size:
        free(scratch.slots[slot])
        size += size // 4
        scratch.slots[slot] = <double*>malloc(size * sizeof(double))
        scratch.capacity[slot] = size if scratch.slots[slot] != NULL else 0
        scratch.exhausted |= scratch.slots[slot] == NULL
    return packed(scratch.slots[slot], rows, columns)


cdef void trim(Scratch* scratch, Index retained) noexcept nogil:
    cdef Index slot
    for slot in range(SCRATCH_SLOTS):
        if scratch.capacity[slot] > retained:
            free(scratch.slots[slot])
            scratch.slots[slot], scratch.capacity[slot] = NULL, 0


cdef inline Index size_of(Region* region) noexcept nogil:
    return region.inherited + 2 * region.own


cdef void largest_first(Region* regions, Index count, Index* order) noexcept nogil:
    """Threads that take the regions in this order finish nearly together."""
    cdef Index i, j
    for i in range(count):
        j = i
        while j and size_of(regions + order[j - 1]) < size_of(regions + i):
            order[j], j = order[j - 1], j - 1
        order[j] = i


cdef struct Layout:
    double* base  # NULL when only measuring
    Index used


cdef inline void place(Layout* layout, Matrix* matrix, Index rows, Index columns) noexcept nogil:
    if layout.base != NULL:
        matrix[0] = packed(layout.base + layout.used, rows, columns)
    layout.used += rows * columns


cdef Index pattern_size(Pattern pattern, Region* region) noexcept nogil:
    return pattern.start[region.first_row + region.own] - pattern.start[region.first_row]


cdef void place_part(Model* model, Region* region, int part, Layout* layout) noexcept nogil:
    cdef Index k = region.inherited, r = region.own, f = k + r, q = model.columns, t = q + k
    if part == COVARIANCE and not region.leaf:
        place(layout, &region.covariance, f * (f + 1) // 2, 1)
        if region.lends:
            place(layout, &region.inherited_factor, k, k)
            place(layout, &region.cross, r, k)
    elif part == PRIOR:
        place(layout, &region.basis, k, r)
        if region.leaf:
            place(layout, &region.inherited_factor, k, k)
            place(layout, &region.cross, r, k)
        elif model.packs_factors:
            place(layout, &region.packed_factor, k * (k + 1) // 2, 1)
        if region.sparse:
            place(layout, &region.residual, pattern_size(model.pairs, region), 1)
        else:
            place(layout, &region.residual if region.leaf else &region.own_factor, r, r)
    elif part == LEAF_FACTOR and region.leaf:
        place(layout, &region.gain, k, r)
        if region.sparse:
            place(layout, &region.own_factor, pattern_size(model.fill_in, region), 1)
        elif model.in_place:
            region.own_factor = region.residual
        else:
            place(layout, &region.own_factor, r, r)
    elif part == CONDITIONAL and not region.leaf:
        place(layout, &region.gain, k, r)
        place(layout, &region.precision, r, r)
    elif part == WHITENED_DATA:
        place(layout, &region.whitened_data, q, r)
    elif part == MESSAGES:
        place(layout, &region.message, k, k)
    elif part == DATA_MESSAGES:
        place(layout, &region.data_message, q, t)
    elif part == MEANS:
        place(layout, &region.mean, model.root_mean.rows, t + r)
    elif part == REGRESSIONS:
        place(layout, &region.regression, t, r)
        if not region.leaf:
            place(layout, &region.spread, r, r)
    elif part == VARIANCES:
        place(layout, &region.variance, t if region.leaf else t + r, t if region.leaf else t + r)
    elif part == TARGET_LOADINGS and region.leaf:
        place(layout, &region.loadings, region.target_count, t + f)
    elif part == CELL_LOADINGS and region.leaf:
        place(layout, &region.loadings, region.cell_count, t + 1)


cdef Matrix matrix_of(Region* region, Field field):
    cdef Matrix[10] in_order = [
        region.basis, region.residual, region.own_factor, region.message, region.data_message,
        region.mean, region.regression, region.spread, region.variance, region.loadings,
    ]
    return in_order[<int>field]


cdef int apply(
    RegionFunction* functions, Index count, Model* model, Region* region, Scratch* scratch
) noexcept nogil:
    cdef Index i
    cdef int status
    for i in range(count):
        scratch.used, scratch.exhausted = 0, False
        status = functions[i](model, region, scratch)
        if status != DONE:
            return status
    return DONE


@cython.auto_pickle(False)
cdef class State:
    """Binds a plan's arrays and a kernel, for a number of data columns.

    With None for that number the leaves have no observations, and only the features remain.
    """

    def __cinit__(self, plan, Terms terms, columns, int threads):
        cdef Model* model = &self.model
        cdef Region* region
        cdef Index i, child, feature = plan.size
        self.kept = [terms]
        self.region_count, self.thread_count = len(plan.inherited), threads
        self.regions = <Region*>calloc(self.region_count, sizeof(Region))
        self.scratch = <Scratch*>calloc(threads, sizeof(Scratch))
        if self.regions == NULL or self.scratch == NULL:
            raise MemoryError
        model.dimensions = len(plan.tree.points)
        model.points = self.hold_points(plan.tree.points)
        model.knots = self.hold_points(plan.panels.knots)
        model.knot_start = <Index*>self.hold(plan.panels.knot_start, np.intp)
        model.rank = <Index*>self.hold(plan.panels.rank, np.intp)
        model.phi_start = <Index*>self.hold(plan.panels.phi_start, np.intp)
        model.phi = <double*>self.hold(plan.panels.phi, np.float64)
        model.kernel = &terms.kernel
        if model.kernel.dimensions != model.dimensions:
            raise ValueError("the kernel and the plan differ in their dimensions")
        cdef bint observed = columns is not None, sparse = observed and plan.sparsity is not None
        model.columns, model.packs_factors = columns if observed else 0, True
        if sparse:
            model.pairs = self.hold_pattern(plan.sparsity.pairs)
            model.fill_in = self.hold_pattern(plan.sparsity.fill_in)

        self.totals = np.zeros((self.region_count, KERNEL_WEIGHTS + terms.sum_count))
        cdef Matrix totals = self.hold_matrix(self.totals)
        cdef Index* child_start = <Index*>self.hold(plan.tree.child_start, np.intp)
        cdef Index* first_row = <Index*>self.hold(plan.tree.first_row, np.intp)
        cdef Index* inherited = <Index*>self.hold(plan.inherited, np.intp)
        cdef Index* own = <Index*>self.hold(plan.own, np.intp)
        cdef Index* run_start = <Index*>self.hold(plan.run_start, np.intp)
        cdef Index* runs = <Index*>self.hold(plan.runs, np.intp)
        cdef Index* front_start = <Index*>self.hold(plan.front_start, np.intp)
        cdef Index* fronts = <Index*>self.hold(plan.fronts, np.intp)
        cdef Index* panel_start = <Index*>self.hold(plan.panels.region_start, np.intp)
        for i in range(self.region_count):
            region = self.regions + i
            region.children = self.regions + child_start[i]
            region.child_count = child_start[i + 1] - child_start[i]
            for child in range(region.child_count):
                region.children[child].parent = region
            region.active, region.leaf = True, region.child_count == 0
            region.inherited, region.first_row = inherited[i], first_row[i]
            region.own = own[i] if observed or not region.leaf else 0
            region.sparse = sparse and region.leaf and region.own > 0
            region.runs, region.run_count = runs + 2 * run_start[i], run_start[i + 1] - run_start[i]
            region.borrows = region.run_count == 1 and region.runs[0] == 0
            if region.borrows:
                region.parent.lends = True
            region.panels = fronts + front_start[i]
            region.own_panels = panel_start[i + 1] - panel_start[i]
            region.inherited_panels = front_start[i + 1] - front_start[i] - region.own_panels
            region.totals = at(totals, 0, i)
            region.first_draw = region.first_row if region.leaf else feature
            feature += 0 if region.leaf else region.own

    def __dealloc__(self):
        cdef int thread
        if self.scratch != NULL:
            for thread in range(self.thread_count):
                trim(self.scratch + thread, 0)
        free(self.scratch)
        free(self.regions)

    cdef void* hold(self, array, dtype) except? NULL:
        """The memory of a C-contiguous array, which then lives as long as the state."""
        array = np.ascontiguousarray(array, dtype=dtype)
        self.kept.append(array)
        return <void*><size_t>array.__array_interface__["data"][0]

    cdef Matrix hold_matrix(self, array) except *:
        """The transpose of a C-ordered array, which is the same memory read by columns."""
        return packed(<double*>self.hold(array, np.float64), array.shape[1], array.shape[0])

    cdef Points hold_points(self, array) except *:
        cdef Matrix matrix = self.hold_matrix(array)
        return Points(matrix.data, matrix.rows, matrix.rows)

    cdef Pattern hold_pattern(self, pattern) except *:
        return Pattern(
            <Index*>self.hold(pattern.start, np.intp),
            <int*>self.hold(pattern.index, np.intc),
            <double*>self.hold(pattern.value, np.float64),
        )

    def set_jitter(self, variance, feature_jitter, feature_floor, pivot_floor):
        self.model.variance, self.model.feature_jitter = variance, feature_jitter
        self.model.feature_floor, self.model.pivot_floor = feature_floor, pivot_floor

    def set_in_place(self):
        """For a walk that keeps no prior."""
        self.model.in_place, self.model.packs_factors = True, False

    def pack_factors(self):
        """For the gradient, which needs them on the way up even if no prior is kept."""
        self.model.packs_factors = True

    def set_errors(self, nugget, noise):
        self.model.nugget = nugget
        self.model.noise = NULL if noise is None else <double*>self.hold(noise, np.float64)

    def set_data(self, data):
        """n x q, in the plan's order."""
        self.model.data = self.hold_matrix(data)

    def set_root(self, mean, variance):
        """The data coefficients' posterior: q x s means and their q x q covariance."""
        self.model.root_mean = self.hold_matrix(mean)
        self.model.root_variance = self.hold_matrix(variance)

    def set_results(self, results):
        self.model.results = self.hold_matrix(results)

    def set_targets(self, points, data, first, count, neighbours):
        """Targets (d x m, sorted by leaf), their q x m data columns, and each region's range."""
        cdef Index* first_target = <Index*>self.hold(first, np.intp)
        cdef Index* target_count = <Index*>self.hold(count, np.intp)
        cdef Index i
        self.model.targets = self.hold_points(points)
        self.model.target_data = self.hold_matrix(data)
        if neighbours is not None:
            self.model.neighbours = self.hold_pattern(neighbours)
        for i in range(self.region_count):
            self.regions[i].first_target = first_target[i]
            self.regions[i].target_count = target_count[i]
            self.regions[i].active = target_count[i] > 0

    def set_cells(self, first, count, start, weights, pairs):
        """Each leaf's range of cells, each cell's range of targets, and the targets' weights."""
        cdef Index* first_cell = <Index*>self.hold(first, np.intp)
        cdef Index* cell_count = <Index*>self.hold(count, np.intp)
        cdef Index i
        self.model.cell_start = <Index*>self.hold(start, np.intp)
        self.model.target_weights = <double*>self.hold(weights, np.float64)
        if pairs is not None:
            self.model.cell_pairs = self.hold_pattern(pairs)
        for i in range(self.region_count):
            self.regions[i].first_cell, self.regions[i].cell_count = first_cell[i], cell_count[i]

    cdef Index lay_out(self, int part, Index first, Index last, double* base):
        cdef Layout layout = Layout(base, 0)
        cdef Index i
        for i in range(first, last):
            if self.regions[i].active:
                place_part(&self.model, self.regions + i, part, &layout)
        return layout.used + 1

    def measure(self, Part part, Index first, Index last):
        """How many numbers a part of a range's active regions takes."""
        return self.lay_out(part, first, last, NULL)

    def attach(self, Part part, Index first, Index last, const double[::1] storage):
        """Lay that part out in storage, which the caller keeps alive while the passes use it."""
        if storage.shape[0] < self.lay_out(part, first, last, NULL):
            raise ValueError("the storage is too small")
        self.lay_out(part, first, last, <double*>&storage[0])

    def log_determinant(self):
        return float(self.totals[:, LOG_DETERMINANT].sum())

    def derivatives(self):
        """By the nugget and by the features' jitter, and the sums of terms.pyx."""
        sums = self.totals.sum(axis=0)
        return sums[NOISE_WEIGHT], sums[JITTER_WEIGHT], sums[KERNEL_WEIGHTS:]

    def read(self, Index index, Field field):
        """A copy of one of a region's matrices."""
        cdef Matrix matrix = matrix_of(self.regions + index, field)
        result = np.empty(matrix.rows * matrix.columns + 1)
        cdef double[::1] view = result
        copy(packed(&view[0], matrix.rows, matrix.columns), matrix)
        return result[:view.shape[0] - 1].reshape(matrix.columns, matrix.rows).T

    def write(self, Index index, Field field, values):
        """Replace one of a region's matrices by what was computed elsewhere."""
        cdef Matrix matrix = matrix_of(self.regions + index, field)
        if values.shape != (matrix.rows, matrix.columns):
            raise ValueError("the matrix does not fit")
        cdef const double[::1] view = np.ravel(values, "F")
        if view.shape[0]:
            copy(matrix, packed(<double*>&view[0], matrix.rows, matrix.columns))

    def run(self, steps, Index first, Index last, int threads):
        """Take each active region of a band through the steps. Returns a singular one, or -1."""
        return self.run_steps(steps, first, last, threads)

    cdef Index run_steps(self, list steps, Index first, Index last, int threads) except -2:
        cdef Index i, turn, count = last - first, step_count = len(steps)
        cdef RegionFunction chosen[MOST_STEPS]
        cdef RegionFunction* functions = chosen
        cdef Index order[SORTED_REGIONS]
        cdef Index* turns = order
        cdef int thread, status
        cdef Index singular = -1
        cdef Index* singular_out = &singular
        cdef int exhausted = 0
        if step_count > MOST_STEPS:
            raise ValueError("too many steps")
        for i in range(step_count):
            functions[i] = (<Step?>steps[i]).function
        threads = max(1, min(threads, self.thread_count))
        if count <= SORTED_REGIONS:
            largest_first(self.regions + first, count, order)
        for turn in prange(count, nogil=True, schedule="dynamic", num_threads=threads):
            i = first + (turns[turn] if count <= SORTED_REGIONS else turn)
            if self.regions[i].active:
                status = apply(functions, step_count, &self.model, self.regions + i,
                               self.scratch + threadid())
                exhausted += status == NO_MEMORY
                if status == SINGULAR:
                    singular_out[0] = i
        for thread in range(threads):
            trim(self.scratch + thread, RETAINED_ENTRIES)
        if PyErr_Occurred() != NULL:  # a step was interrupted
            return -2
        if exhausted:
            raise MemoryError("no memory for a region's matrices: use a coarser approximation")
        return singular
