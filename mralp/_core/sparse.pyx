"""Algebra on a tapered leaf's sparse Cholesky factor, which CHOLMOD or SciPy computes.

The factor is kept by columns, diagonal first, on the pattern of `symbolic_factor`.
"""

from libc.math cimport log
from libc.string cimport memset

from mralp._core.linalg cimport Index, add_scaled, at, log_determinant, solve
from mralp._core.state cimport Pattern, State, take, window

import numpy as np


cdef inline Pattern factor_of(Model* model, Region* region) noexcept nogil:
    cdef Pattern factor = window(model.fill_in, region.first_row)
    factor.value = region.own_factor.data - factor.start[0]
    return factor


cdef void solve_own(Model* model, Region* region, Matrix out, bint transposed) noexcept nogil:
    """out = out @ L₂₂⁻ᵀ if `transposed`, else out @ L₂₂⁻¹, for a sparse or a dense L₂₂."""
    cdef Index n = region.own, step, i, j, p
    cdef double* column
    cdef bint zero
    if not region.sparse:
        solve(out, region.own_factor, transposed)
        return
    cdef Pattern factor = factor_of(model, region)
    for step in range(n):
        j = step if transposed else n - 1 - step
        column, zero = at(out, 0, j), True
        if not transposed:
            for p in range(factor.start[j] + 1, factor.start[j + 1]):
                add_scaled(column, -factor.value[p], at(out, 0, factor.index[p]), out.rows)
        for i in range(out.rows):
            if column[i] != 0:
                column[i] /= factor.value[factor.start[j]]
                zero = False
        if transposed and not zero:
            for p in range(factor.start[j] + 1, factor.start[j + 1]):
                add_scaled(at(out, 0, factor.index[p]), -factor.value[p], column, out.rows)


cdef void add_own(Model* model, Region* region, Matrix out, Matrix noise) noexcept nogil:
    """out += noise @ L₂₂ᵀ."""
    cdef Pattern factor
    cdef Index j, p
    for j in range(region.own):
        if region.sparse:
            factor = factor_of(model, region)
            for p in range(factor.start[j], factor.start[j + 1]):
                add_scaled(at(out, 0, factor.index[p]), factor.value[p], at(noise, 0, j), out.rows)
        else:
            for p in range(j, region.own):
                add_scaled(at(out, 0, p), at(region.own_factor, p, j)[0], at(noise, 0, j), out.rows)


cdef double own_log_determinant(Model* model, Region* region) noexcept nogil:
    """log det(L₂₂ L₂₂ᵀ)."""
    cdef double total = 0
    cdef Index j
    if not region.sparse:
        return log_determinant(region.own_factor)
    cdef Pattern factor = factor_of(model, region)
    for j in range(region.own):
        total += log(factor.value[factor.start[j]])
    return 2 * total


cdef void selected_inverse(Model* model, Region* region, double* out, Scratch* scratch) noexcept nogil:
    """out = (L₂₂ L₂₂ᵀ)⁻¹ on the taper's pattern, by Takahashi's recursion over the factor's."""
    cdef Index n = region.own, i, j, p, l, last
    cdef Pattern factor = factor_of(model, region), pairs = window(model.pairs, region.first_row)
    cdef double* inverse = take(scratch, region.own_factor.rows, 1).data - factor.start[0]
    cdef double* column = take(scratch, n, 1).data  # column j of the factor, scattered
    cdef double* sums = take(scratch, n, 1).data  # inverse @ column
    cdef double pivot, total, weight
    if scratch.exhausted:
        return
    memset(column, 0, n * sizeof(double))
    memset(sums, 0, n * sizeof(double))
    for j in range(n - 1, -1, -1):
        pivot, last = factor.value[factor.start[j]], factor.index[factor.start[j + 1] - 1]
        for p in range(factor.start[j] + 1, factor.start[j + 1]):
            column[factor.index[p]], sums[factor.index[p]] = factor.value[p], 0
        for p in range(factor.start[j] + 1, factor.start[j + 1]):
            i, weight = factor.index[p], factor.value[p]
            total = inverse[factor.start[i]] * weight
            for l in range(factor.start[i] + 1, factor.start[i + 1]):
                if factor.index[l] > last:
                    break
                total += inverse[l] * column[factor.index[l]]
                sums[factor.index[l]] += inverse[l] * weight
            sums[i] += total
        total = 1 / pivot
        for p in range(factor.start[j] + 1, factor.start[j + 1]):
            i = factor.index[p]
            inverse[p] = sums[i] = -sums[i] / pivot
            total -= factor.value[p] * inverse[p]
            column[i] = 0
        inverse[factor.start[j]] = sums[j] = total / pivot
        for p in range(pairs.start[j], pairs.start[j + 1]):
            out[p - pairs.start[0]] = sums[pairs.index[p]]
    scratch.used -= 3


def store_factor(
    State state, Index leaf, const Index[::1] start, const int[::1] index, const double[::1] value
):
    """Keep a leaf's factor, given by sorted columns. False if a pivot is too small.

    A solver's pattern may differ from the symbolic one by entries that are zero.
    """
    cdef Pattern factor = factor_of(&state.model, state.regions + leaf)
    cdef Index j, p, source
    cdef double pivot
    for j in range(state.regions[leaf].own):
        source = start[j]
        for p in range(factor.start[j], factor.start[j + 1]):
            while source < start[j + 1] and index[source] < factor.index[p]:
                source += 1
            factor.value[p] = (
                value[source] if source < start[j + 1] and index[source] == factor.index[p] else 0
            )
        pivot = factor.value[factor.start[j]]
        if not pivot * pivot > state.model.pivot_floor:
            return False
    return True


def symbolic_factor(const Index[::1] start, const int[::1] index, Index limit):
    """The pattern (start, index) of the Cholesky factor of a matrix, given by its lower rows.

    Returns only the number of entries, or a lower bound on it, if that exceeds `limit`.
    """
    cdef Index n = start.shape[0] - 1, sweep, i, j, p, total = 0
    cdef Index[::1] parent = np.full(n, -1, np.intp), visited, cursor
    cdef int[::1] rows = None
    column_start = np.zeros(n + 1, np.intp)
    cursor = column_start[1:]
    for sweep in range(2):  # count, then write
        visited = np.full(n, -1, np.intp)
        with nogil:
            for i in range(n):
                # Row i of the factor is the union of the paths up the elimination tree to i.
                visited[i] = i
                if sweep:
                    rows[cursor[i]] = i
                cursor[i] += 1
                for p in range(start[i], start[i + 1]):
                    j = index[p]
                    while visited[j] != i:
                        if sweep:
                            rows[cursor[j]] = i
                        cursor[j], visited[j], total = cursor[j] + 1, i, total + 1
                        if parent[j] < 0:
                            parent[j] = i
                        j = parent[j]
                if not sweep and total > limit:
                    break
        if not sweep:
            if total > limit:
                return total
            np.cumsum(column_start, out=column_start)
            result = np.empty(column_start[n], np.intc)
            rows, cursor = result, column_start[:n].copy()
    return column_start, result
