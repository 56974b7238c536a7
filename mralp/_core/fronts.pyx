"""Covariances of a front's features, their adjoints, and the traffic between parent and child.

The functions that take scratch space do nothing once it is exhausted; the caller checks.
"""

from libc.string cimport memcpy

from mralp._core.linalg cimport (
    ADD, TRANSPOSED, add_scaled, at, block, columns_of, multiply, packed, rows_of, transpose,
)
from mralp._core.state cimport subset, take

cdef enum:
    TILE_ROWS = 192
    TILE_KNOTS = 40


cdef inline Points knots_of(Model* model, Index first_panel, Index panels) noexcept nogil:
    cdef Index first = model.knot_start[first_panel]
    return subset(model.knots, first, model.knot_start[first_panel + panels] - first)


cdef inline Matrix phi_of(Model* model, Index panel) noexcept nogil:
    """rank x knots."""
    return packed(model.phi + model.phi_start[panel], model.rank[panel],
                  model.knot_start[panel + 1] - model.knot_start[panel])


cdef void tile_panels(
    Model* model, Region* adjoint, Matrix matrix, Points points, Index* panels, Index count,
    Scratch* scratch,
) noexcept nogil:
    """Visit C(points, knots) tile by tile, for `project` or, given a region, for its adjoint.

    A tile takes a range of knots, which may span several small panels or part of a large one.
    """
    cdef double* tile = take(scratch, TILE_ROWS, TILE_KNOTS).data
    cdef Index row = 0, rows, column, first, last, knot, width, i, j
    cdef Matrix phi, part, piece
    cdef Points a
    while row < points.count and not scratch.exhausted:
        rows, column, i, last = min(TILE_ROWS, points.count - row), 0, 0, 0
        a = subset(points, row, rows)
        while i < count:
            first, j = max(last, model.knot_start[panels[i]]), i + 1
            while (j < count and panels[j] == panels[j - 1] + 1
                   and model.knot_start[panels[j] + 1] - first <= TILE_KNOTS):
                j += 1
            last = min(model.knot_start[panels[j - 1] + 1], first + TILE_KNOTS)
            if adjoint == NULL:
                fill(model, tile, a, subset(model.knots, first, last - first))
            knot = first
            while knot < last:
                phi, j = phi_of(model, panels[i]), knot - model.knot_start[panels[i]]
                width = min(phi.columns - j, last - knot)
                part = block(matrix, row, column, rows, phi.rows)
                piece = packed(tile + (knot - first) * rows, rows, width)
                if adjoint == NULL:
                    multiply(part, 1, piece, columns_of(phi, j, width), TRANSPOSED | (ADD if j else 0))
                else:
                    multiply(piece, 1, part, columns_of(phi, j, width), 0)
                knot += width
                if j + width == phi.columns:
                    i, column = i + 1, column + phi.rows
            if adjoint != NULL:
                contract(model, adjoint, tile, a, subset(model.knots, first, last - first))
        row += rows
    scratch.used -= 1


cdef void project(
    Model* model, Matrix out, Points points, Index* panels, Index count, Scratch* scratch
) noexcept nogil:
    """out = C(points, knots) Φᵀ, over a list of panels."""
    tile_panels(model, NULL, out, points, panels, count, scratch)


cdef void contract_projected(
    Model* model, Region* region, Matrix weights, Points points, Index count, Scratch* scratch
) noexcept nogil:
    """Add ⟨weights, ∂C(points, knots) Φᵀ⟩, over the front's first panels, to the totals."""
    tile_panels(model, region, weights, points, region.panels, count, scratch)


cdef void visit_own_features(
    Model* model, Region* region, Matrix matrix, bint adjoint, Scratch* scratch
) noexcept nogil:
    """Visit the own panels in groups of about one tile of knots, which bounds the work space."""
    cdef Index* own = region.panels + region.inherited_panels
    cdef Index first = 0, last, row = 0, knot, i, rows, columns, panels
    cdef Matrix raw, phi, turned, part
    cdef Points knots
    while first < region.own_panels and not scratch.exhausted:
        last, rows = first + 1, model.rank[own[first]]
        while (last < region.own_panels
               and knots_of(model, own[first], last + 1 - first).count <= TILE_ROWS):
            rows += model.rank[own[last]]
            last += 1
        knots = knots_of(model, own[first], last - first)
        panels, columns = region.inherited_panels + last, region.inherited + row + rows
        raw = take(scratch, knots.count, columns)
        if not adjoint:
            project(model, raw, knots, region.panels, panels, scratch)
        knot = 0
        for i in range(first, last):
            phi = phi_of(model, own[i])
            turned = take(scratch, phi.columns, phi.rows if adjoint else 0)
            if scratch.exhausted:
                return
            part = block(matrix, row, 0, phi.rows, columns)
            if adjoint:
                transpose(turned, phi)
                multiply(rows_of(raw, knot, phi.columns), 1, turned, part, 0)
            else:
                multiply(part, 1, phi, rows_of(raw, knot, phi.columns), 0)
            row, knot = row + phi.rows, knot + phi.columns
            scratch.used -= 1
        if adjoint:
            contract_projected(model, region, raw, knots, panels, scratch)
        scratch.used -= 1
        first = last


cdef void fill_own_features(Model* model, Region* region, Matrix out, Scratch* scratch) noexcept nogil:
    """out (r x f) = Cov(own features, front), at least up to the diagonal."""
    visit_own_features(model, region, out, False, scratch)


cdef void contract_own_features(
    Model* model, Region* region, Matrix weights, Scratch* scratch
) noexcept nogil:
    """The adjoint of `fill_own_features`. The weights must be zero above the diagonal."""
    visit_own_features(model, region, weights, True, scratch)


cdef inline Index run_first(Region* region, Index run, Index lead) noexcept nogil:
    """Run -1 stands for the `lead` data coefficients, which parent and child both start with."""
    return 0 if run < 0 else lead + region.runs[2 * run]


cdef inline Index run_size(Region* region, Index run, Index lead) noexcept nogil:
    return lead if run < 0 else region.runs[2 * run + 1]


cdef void exchange(Region* region, Matrix child, double* parent, bint up) noexcept nogil:
    """Copy the inherited part of the parent's lower triangle down, or add the child's up.

    The parent's is a packed triangle on the way down, and a packed square on the way up.
    """
    cdef Index run, other, j, skip, size, place, column = 0
    cdef Index side = region.parent.inherited + region.parent.own
    cdef double* mine
    cdef double* theirs
    for run in range(region.run_count):
        for j in range(run_size(region, run, 0)):
            mine, skip, place = at(child, column, column), j, run_first(region, run, 0) + j
            theirs = parent + place * side - (0 if up else place * (place + 1) // 2)
            for other in range(run, region.run_count):
                place, size = run_first(region, other, 0) + skip, run_size(region, other, 0) - skip
                if up:
                    add_scaled(theirs + place, 1, mine, size)
                else:
                    memcpy(mine, theirs + place, size * sizeof(double))
                mine, skip = mine + size, 0
            column += 1


cdef void gather_covariance(Region* region, Matrix out) noexcept nogil:
    """The lower triangle of out = K₁₁, from the parent."""
    if region.inherited:
        exchange(region, out, region.parent.covariance.data, False)


cdef void gather_whole(Region* region, Matrix out, Matrix parent, Index lead) noexcept nogil:
    """out = the parent's matrix at the rows and columns [lead, inherited]."""
    cdef Index run, j, column = 0
    for run in range(-1, region.run_count):
        for j in range(run_size(region, run, lead)):
            gather_columns(region, packed(at(out, 0, column), 1, out.rows),
                           packed(at(parent, 0, run_first(region, run, lead) + j), 1, parent.rows), lead)
            column += 1


cdef void exchange_columns(
    Region* region, Matrix child, Matrix parent, Index lead, bint up
) noexcept nogil:
    """Copy the columns [lead, inherited] of a packed matrix down, or add the child's up."""
    cdef Index run, size
    cdef double* mine = child.data
    cdef double* theirs
    for run in range(-1, region.run_count):
        size = child.rows * run_size(region, run, lead)
        theirs = at(parent, 0, run_first(region, run, lead))
        if up:
            add_scaled(theirs, 1, mine, size)
        else:
            memcpy(mine, theirs, size * sizeof(double))
        mine += size


cdef void gather_columns(Region* region, Matrix out, Matrix parent, Index lead) noexcept nogil:
    exchange_columns(region, out, parent, lead, False)


cdef void add_messages(Region* region, Matrix out) noexcept nogil:
    """Add the children's messages to the lower triangle of a packed f x f, in a fixed order."""
    cdef Index i
    for i in range(region.child_count):
        exchange(region.children + i, region.children[i].message, out.data, True)


cdef void add_data_messages(Region* region, Matrix out) noexcept nogil:
    cdef Index i
    for i in range(region.child_count):
        exchange_columns(region.children + i, region.children[i].data_message, out, out.rows, True)


cdef Points gather_points(Model* model, int* rows, Index count, Points points, double* out) noexcept nogil:
    """Copy the chosen points into `out`."""
    cdef Index d, i
    for d in range(model.dimensions):
        for i in range(count):
            out[d * count + i] = points.data[d * points.stride + rows[i]]
    return Points(out, count, count)
