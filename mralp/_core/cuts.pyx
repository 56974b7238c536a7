"""Cutting sets of points in two, and finding the cell that a point falls in.

Points are d x n. A cell holds the columns first[i]:last[i]; reordering moves `order` along.
"""

from cython.parallel cimport prange
from libc.math cimport INFINITY, pow

from mralp._core.linalg cimport Index

import numpy as np

cdef enum:
    BINS = 32
    VOID_BINS = 26  # so many empty ones in a row part the points of a cell


cdef struct Cloud:
    double* data
    Index* order
    Index dimensions, stride


cdef inline void swap(Cloud cloud, Index i, Index j) noexcept nogil:
    cdef Index d
    cdef double* x
    cloud.order[i], cloud.order[j] = cloud.order[j], cloud.order[i]
    for d in range(cloud.dimensions):
        x = cloud.data + d * cloud.stride
        x[i], x[j] = x[j], x[i]


cdef Index move_below(Cloud cloud, double* x, Index first, Index last, double value) noexcept nogil:
    """Put the points with x < value first, and return where the others start."""
    while True:
        while first < last and x[first] < value:
            first += 1
        while first < last and x[last - 1] >= value:
            last -= 1
        if first >= last:
            return first
        swap(cloud, first, last - 1)


cdef void select(Cloud cloud, double* x, Index first, Index last, Index position) noexcept nogil:
    """Hoare's selection: nothing before `position` is larger, and nothing after it smaller."""
    cdef size_t seed = 1
    cdef Index i, j
    cdef double pivot
    while last - first > 1:
        seed = seed * 1103515245 + 12345
        pivot, i, j = x[first + <Index>((seed >> 8) % <size_t>(last - first))], first, last - 1
        while i <= j:
            while x[i] < pivot:
                i += 1
            while x[j] > pivot:
                j -= 1
            if i <= j:
                swap(cloud, i, j)
                i, j = i + 1, j - 1
        if position <= j:
            last = j + 1
        elif position >= i:
            first = i
        else:
            return


cdef double middle_of_void(double* x, Index first, Index last) noexcept nogil:
    """Of a gap that takes most of the points' extent, as a stray one leaves. Infinite if none."""
    cdef double lower = INFINITY, upper = -INFINITY
    cdef bint occupied[BINS + 1]
    cdef Index i, empty = 0
    for i in range(first, last):
        lower, upper = min(lower, x[i]), max(upper, x[i])
    if not upper - lower > 1e-12 * max(upper, -lower, 1e-280):
        return INFINITY
    for i in range(BINS + 1):
        occupied[i] = False
    for i in range(first, last):
        occupied[<Index>((x[i] - lower) / (upper - lower) * BINS)] = True
    for i in range(BINS + 1):
        if occupied[i] and empty >= VOID_BINS:
            return lower + (upper - lower) * (i - 0.5 * empty) / BINS
        empty = 0 if occupied[i] else empty + 1
    return INFINITY


cdef double spacing_at(Cloud cloud, double* x, Index first, Index last, double value) noexcept nogil:
    """Of the points with x = value, if they were spread evenly. Infinite if there is one place."""
    cdef Index d, i, count = 0, dimensions = 0
    cdef double volume = 1, lower, upper
    cdef double* other
    for d in range(cloud.dimensions):
        other, lower, upper, count = cloud.data + d * cloud.stride, INFINITY, -INFINITY, 0
        for i in range(first, last):
            if x[i] == value:
                lower, upper, count = min(lower, other[i]), max(upper, other[i]), count + 1
        if upper > lower:
            volume, dimensions = volume * (upper - lower), dimensions + 1
    return pow(volume / count, 1.0 / dimensions) if dimensions else INFINITY


cdef double balanced_cut(Cloud cloud, double* x, Index first, Index last, Index wanted,
                         bint to_data) noexcept nogil:
    """A value between two different coordinates, with about `wanted` points below it.

    It lies halfway between them. `to_data` puts it just beside the lower one, so that a grid has a
    row along it; but never beside a dense line that stands apart, such as a drill hole.
    """
    cdef Index i, below = 0, above = 0
    cdef double value, lower = -INFINITY, upper = INFINITY, middle, offset = 0.5
    select(cloud, x, first, last, first + wanted)
    value = x[first + wanted]
    for i in range(first, last):
        if x[i] < value:
            below, lower = below + 1, max(lower, x[i])
        elif x[i] > value:
            above, upper = above + 1, min(upper, x[i])
    if above and (not below or last - first - above - wanted < wanted - below):
        lower = value
    elif below:
        upper = value
    else:
        return value
    if to_data and upper - lower < 3 * spacing_at(cloud, x, first, last, lower):
        offset = 0.02
    middle = lower + (upper - lower) * offset
    return middle if middle > lower else upper


def cut_cells(
    double[:, ::1] points, Index[::1] order, const Index[::1] first, const Index[::1] last,
    const Index[::1] axis, double[::1] value, const double[::1] share, bint to_data,
    int threads,
):
    """Reorder each cell around its cut, and return where the upper side starts.

    Where share[i] is a number, value[i] is replaced by a cut with that share of the points below.
    `to_data` lets their layout move it.
    """
    result = np.zeros(first.shape[0], np.intp)
    if points.shape[1] == 0:  # an empty subtree
        return result
    cdef Index[::1] middle = result
    cdef Cloud cloud = Cloud(&points[0, 0], &order[0], points.shape[0], points.shape[1])
    cdef Index i, count
    for i in prange(first.shape[0], nogil=True, schedule="guided", num_threads=threads):
        count = last[i] - first[i]
        if count > 1 and share[i] == share[i]:
            value[i] = middle_of_void(&points[axis[i], 0], first[i], last[i]) if to_data else INFINITY
            if value[i] == INFINITY:
                value[i] = balanced_cut(cloud, &points[axis[i], 0], first[i], last[i],
                                        min(max(<Index>(share[i] * count), 1), count - 1), to_data)
        middle[i] = move_below(cloud, &points[axis[i], 0], first[i], last[i], value[i])
    return result


def extents(const double[:, ::1] points, const Index[::1] first, const Index[::1] last, int threads):
    """The corners of the box around each cell's points, cells x d."""
    shape = (first.shape[0], points.shape[0])
    corners = np.empty(shape), np.empty(shape)
    cdef double[:, ::1] lower = corners[0], upper = corners[1]
    cdef Index i, d, j
    cdef double low, high
    for i in prange(first.shape[0], nogil=True, num_threads=threads):
        for d in range(points.shape[0]):
            low, high = INFINITY, -INFINITY
            for j in range(first[i], last[i]):
                low, high = min(low, points[d, j]), max(high, points[d, j])
            lower[i, d], upper[i, d] = low, high
    return corners


def locate(
    const double[:, ::1] points, const Index[::1] axis, const double[::1] value,
    const Index[::1] below, int threads,
):
    """The uncut cell of each of m x d points. A cell's sides are below[cell] and the next one."""
    result = np.empty(points.shape[0], np.intp)
    cdef Index[::1] cells = result
    cdef Index i, cell
    for i in prange(points.shape[0], nogil=True, num_threads=threads):
        cell = 0
        while below[cell] >= 0:
            cell = below[cell] + (points[i, axis[cell]] >= value[cell])
        cells[i] = cell
    return result
