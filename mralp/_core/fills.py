"""Blocks of covariances and of their derivatives, as C callbacks for the Cython passes.

A set of points is `(pointer, count, stride)`: coordinate `d` of point `i` is
`pointer[d * stride + i]`. A block is column-major and packed. A kernel is five numbers,
`(gaussian, rate, c0, c1, c2)`, and stands for

    (c0 + c1 x + c2 x²) exp(-x),   x = (rate * distance)² if gaussian else rate * distance.
"""

import math
from functools import cache
from typing import Any

from numba import njit

from mralp._core.simd import (
    INDEX,
    POINTER,
    advance,
    compile_callback,
    multiply_add,
    reinterpret,
    vector_access,
)

# Correlations below exp(-230) = 1e-100 are zero, which keeps products clear of denormals.
_CUTOFF = 230.0
# Adding 1.5 * 2**52 leaves the nearest integer in the low bits.
_ROUNDER = 6755399441055744.0
_LOG2_E, _LN2_HIGH, _LN2_LOW = 1 / math.log(2), 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))

_OPTIONS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_inline = njit(fastmath={"contract"}, forceinline=True, **_OPTIONS)
_constant, _load, _store = vector_access(4, masked=True)
_store_whole = vector_access(4, masked=False)[2]


@_inline
def _decay(x: float) -> float:
    """exp(-x) for 0 <= x <= _CUTOFF, to an ulp or two, in a form that the compiler vectorises."""
    shifted = _ROUNDER - x * _LOG2_E
    power = shifted - _ROUNDER
    r = (-x - power * _LN2_HIGH) - power * _LN2_LOW
    c, r2 = _TAYLOR, r * r
    r4 = r2 * r2
    low = (c[2] + c[3] * r) + r2 * (c[4] + c[5] * r)
    middle = (c[6] + c[7] * r) + r2 * (c[8] + c[9] * r)
    high = (c[10] + c[11] * r) + r2 * c[12]
    series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)))
    value = series * reinterpret((reinterpret(shifted) + 1023) << 52)
    return value if x < _CUTOFF else 0.0


@_inline
def _argument(squared: float, gaussian: bool) -> float:
    x = squared if gaussian else math.sqrt(squared)
    return x if x < _CUTOFF else _CUTOFF


@njit(**_OPTIONS)
def _squared_distances(
    rate: float, dimensions: int, a: Any, rows: int, a_stride: int,
    b: Any, columns: int, b_stride: int, out: Any,
) -> None:  # fmt: skip
    zero = _constant(0.0)
    for i in range(0, rows, 4):
        # Coordinates that the points do not have count as zero.
        count = rows - i
        x = _load(advance(a, i), count)
        y = _load(advance(a, i + a_stride), count) if dimensions > 1 else zero
        z = _load(advance(a, i + 2 * a_stride), count) if dimensions > 2 else zero
        for j in range(columns):
            gap = multiply_add(multiply_add(x, -1.0, _constant(b[j])), rate, zero)
            total = multiply_add(gap, gap, zero)
            if dimensions > 1:
                gap = multiply_add(multiply_add(y, -1.0, _constant(b[j + b_stride])), rate, zero)
                total = multiply_add(gap, gap, total)
            if dimensions > 2:
                gap = multiply_add(z, -1.0, _constant(b[j + 2 * b_stride]))
                gap = multiply_add(gap, rate, zero)
                total = multiply_add(gap, gap, total)
            if count >= 4:
                _store_whole(advance(out, i + j * rows), count, total)
            else:
                _store(advance(out, i + j * rows), count, total)


@njit(fastmath={"contract"}, **_OPTIONS)
def _evaluate(kernel: Any, size: int, out: Any) -> None:
    gaussian, c0, c1, c2 = kernel[0] != 0, kernel[2], kernel[3], kernel[4]
    for i in range(size):
        x = _argument(out[i], gaussian)
        out[i] = (c0 + x * (c1 + x * c2)) * _decay(x)


@njit(fastmath={"contract", "reassoc"}, **_OPTIONS)
def _accumulate(kernel: Any, size: int, squared: Any, weights: Any, gradient: Any) -> None:
    gaussian, c0, c1, c2 = kernel[0] != 0, kernel[2], kernel[3], kernel[4]
    d0, d1 = c0 - c1, c1 - 2 * c2
    by_variance = by_length = 0.0
    for i in range(size):
        x = _argument(squared[i], gaussian)
        weight = weights[i] * _decay(x)
        by_variance += weight * (c0 + x * (c1 + x * c2))
        by_length += weight * x * (d0 + x * (d1 + x * c2))
    gradient[0] += by_variance
    gradient[1] += 2 * by_length if gaussian else by_length


def _fill(
    kernel: Any, dimensions: int, a: Any, rows: int, a_stride: int,
    b: Any, columns: int, b_stride: int, out: Any,
) -> None:  # fmt: skip
    """out[i, j] = C(a[i], b[j])."""
    _squared_distances(kernel[1], dimensions, a, rows, a_stride, b, columns, b_stride, out)
    _evaluate(kernel, rows * columns, out)


def _contract(
    kernel: Any, dimensions: int, a: Any, rows: int, a_stride: int,
    b: Any, columns: int, b_stride: int, work: Any, weights: Any, gradient: Any,
) -> None:  # fmt: skip
    """gradient += Σ weights[i, j] ∂C(a[i], b[j]) / ∂(log variance, log length scale)."""
    _squared_distances(kernel[1], dimensions, a, rows, a_stride, b, columns, b_stride, work)
    _accumulate(kernel, rows * columns, work, weights, gradient)


@cache
def callbacks() -> tuple[Any, Any]:
    """The compiled fill and contraction."""
    points = (POINTER, INDEX, INDEX)
    common = (POINTER, INDEX, *points, *points, POINTER)
    return compile_callback(_fill, *common), compile_callback(_contract, *common, POINTER, POINTER)
