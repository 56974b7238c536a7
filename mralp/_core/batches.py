"""Many small matrices at once, one in each lane, as callbacks for vecchia.pyx.

An entry is BATCH doubles. A symmetric matrix is its lower triangle by rows, so row i starts at
entry i (i + 1) / 2. Further rows that follow in the same way are right-hand sides.
"""

from functools import cache
from typing import Any

from numba import types

from mralp._core.simd import (
    INDEX,
    POINTER,
    advance,
    compile_callback,
    inline,
    square_root,
    vector_access,
    where_less,
)

BATCH = 8
_constant, _load, _store = vector_access(BATCH, masked=False)


@inline
def _get(entries: Any, index: int) -> Any:
    return _load(advance(entries, BATCH * index), BATCH)


@inline
def _put(entries: Any, index: int, value: Any) -> None:
    _store(advance(entries, BATCH * index), BATCH, value)


@inline
def _row(matrix: Any, i: int) -> Any:
    return advance(matrix, BATCH * (i * (i + 1) >> 1))


def _squares(dimensions: int, size: int, points: Any, out: Any) -> None:
    """The squared distances between points, which are dimensions x size entries."""
    second, share = (size, 1.0) if dimensions > 1 else (0, 0.0)
    for i in range(size):
        x, y, row = _get(points, i), _get(points, i + second), _row(out, i)
        for j in range(i + 1):
            along, across = _get(points, j) - x, _get(points, j + second) - y
            total = along * along + across * across * share
            for d in range(2, dimensions):
                gap = _get(points, d * size + j) - _get(points, d * size + i)
                total = total + gap * gap
            _put(row, j, total)


def _eliminate(size: int, first: int, last: int, floor: float, matrix: Any) -> None:
    """Cholesky's method on some rows. The diagonal gets 1 / L[j, j], from a pivot >= floor."""
    for j in range(size):
        pivot_row = _row(matrix, j)
        if j >= first:
            pivot = _get(pivot_row, j)
            for k in range(j):
                entry = _get(pivot_row, k)
                pivot = pivot - entry * entry
            _put(pivot_row, j, 1.0 / square_root(where_less(floor, pivot, pivot, floor)))
        inverse = _get(pivot_row, j)
        for i in range(max(first, j + 1), last, 4):  # a missing row repeats the last one
            a, b = _row(matrix, i), _row(matrix, min(i + 1, last - 1))
            c, d = _row(matrix, min(i + 2, last - 1)), _row(matrix, min(i + 3, last - 1))
            sum_a, sum_b, sum_c, sum_d = _get(a, j), _get(b, j), _get(c, j), _get(d, j)
            for k in range(j):
                entry = _get(pivot_row, k)
                sum_a, sum_b = sum_a - entry * _get(a, k), sum_b - entry * _get(b, k)
                sum_c, sum_d = sum_c - entry * _get(c, k), sum_d - entry * _get(d, k)
            _put(a, j, sum_a * inverse)
            _put(b, j, sum_b * inverse)
            _put(c, j, sum_c * inverse)
            _put(d, j, sum_d * inverse)


def _last_row_of_inverse(size: int, factor: Any, out: Any) -> None:
    """Of L, as `_eliminate` leaves it."""
    for i in range(size):
        _put(out, i, _constant(1.0 if i == size - 1 else 0.0))
    for i in range(size - 1, -1, -1):
        row = _row(factor, i)
        entry = _get(out, i) * _get(row, i)
        _put(out, i, entry)
        for j in range(i):
            _put(out, j, _get(out, j) - entry * _get(row, j))


def _product(size: int, scale: float, matrix: Any, vector: Any, out: Any) -> None:
    """out = scale * matrix @ vector, for a symmetric matrix."""
    for i in range(size):
        row, entry = _row(matrix, i), _get(vector, i) * scale
        total = _get(row, i) * _get(vector, i)
        for j in range(i):
            total = total + _get(row, j) * _get(vector, j)
            _put(out, j, _get(out, j) + _get(row, j) * entry)
        _put(out, i, total * scale)


def _moments(size: int, slopes: Any, squared: Any, first: Any, second: Any, out: Any) -> None:
    """out = slopes / squared, times the differences of two coordinates."""
    for i in range(size):
        x, y, start = _get(first, i), _get(second, i), i * (i + 1) >> 1
        for j in range(i + 1):
            ratio = _get(slopes, start + j) / (_get(squared, start + j) + 1e-200)
            _put(out, start + j, ratio * (_get(first, j) - x) * (_get(second, j) - y))


def _dot(size: int, left: Any, right: Any, out: Any) -> None:
    total = _constant(0.0)
    for i in range(size):
        total = total + _get(left, i) * _get(right, i)
    _put(out, 0, total)


@cache
def callbacks() -> tuple[Any, ...]:
    return (
        compile_callback(_squares, INDEX, INDEX, POINTER, POINTER),
        compile_callback(_eliminate, INDEX, INDEX, INDEX, types.float64, POINTER),
        compile_callback(_last_row_of_inverse, INDEX, POINTER, POINTER),
        compile_callback(_product, INDEX, types.float64, *[POINTER] * 3),
        compile_callback(_moments, INDEX, *[POINTER] * 5),
        compile_callback(_dot, INDEX, *[POINTER] * 3),
    )
