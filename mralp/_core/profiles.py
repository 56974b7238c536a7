"""Correlations ρ as functions of the squared distance s, as callbacks for terms.pyx.

    values(parameters, variance, size, squared, out)          out = variance * ρ
    slopes(parameters, size, squared, value, slope, shape)    ρ, s ∂ρ/∂s, and ∂ρ/∂shape

Each may run on to the next multiple of 16 entries, and `out` may be `squared`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit, types

from mralp._core.simd import (
    INDEX,
    LANES,
    POINTER,
    advance,
    compile_callback,
    inline,
    jit_enabled,
    low_bits_as_exponent,
    reinterpret,
    square_root,
    vector_access,
    where_less,
)

Callbacks = tuple[Any, Any]


def _compile(values: Any, slopes: Any, **options: Any) -> Callbacks:
    return (
        compile_callback(values, POINTER, types.float64, INDEX, POINTER, POINTER, **options),
        compile_callback(slopes, POINTER, INDEX, *[POINTER] * 4, **options),
    )


# Correlations below exp(-230) = 1e-100 are zero, which keeps products clear of denormals.
CUTOFF = 230.0
# Adding 1.5 * 2**52 leaves the nearest integer in the low bits; 1023 is the exponent's bias.
_ROUNDER = 6755399441055744.0 + 1023
_LOG2_E, _LN2_HIGH, _LN2_LOW = 1 / math.log(2), 0.6931471803691238, 1.9082149292705877e-10
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))
# Several registers at a time hide the latency of the square root and of the series.
_WIDTH = min(4 * LANES, 16)
_, _load, _store = vector_access(_WIDTH, masked=False)


@inline
def _decay(x: Any) -> Any:
    """exp(-x) for 0 <= x <= CUTOFF, to an ulp or two."""
    shifted = _ROUNDER - x * _LOG2_E
    power = _ROUNDER - shifted
    r = (power * _LN2_HIGH - x) + power * _LN2_LOW
    c = _TAYLOR
    series = c[6] + r * (c[7] + r * (c[8] + r * (c[9] + r * (c[10] + r * (c[11] + r * c[12])))))
    series = 1.0 + r * (1.0 + r * (c[2] + r * (c[3] + r * (c[4] + r * (c[5] + r * series)))))
    return where_less(x, CUTOFF, series * low_bits_as_exponent(shifted), 0.0)


@inline
def _argument(parameters: Any, squared: Any) -> Any:
    x = (squared if parameters[0] else square_root(squared)) * parameters[1]
    return where_less(x, CUTOFF, x, CUTOFF)


def _closed_values(parameters: Any, variance: float, size: int, squared: Any, out: Any) -> None:
    c1, c2 = variance * parameters[2], variance * parameters[3]
    for i in range(0, size, _WIDTH):
        x = _argument(parameters, _load(advance(squared, i), _WIDTH))
        _store(advance(out, i), _WIDTH, (variance + x * (c1 + x * c2)) * _decay(x))


def _closed_slopes(
    parameters: Any, size: int, squared: Any, value: Any, slope: Any, _: Any
) -> None:
    c1, c2, power = parameters[2], parameters[3], 1.0 if parameters[0] else 0.5
    d0, d1, d2 = power * (c1 - 1), power * (2 * c2 - c1), -power * c2
    for i in range(0, size, _WIDTH):
        x = _argument(parameters, _load(advance(squared, i), _WIDTH))
        decay = _decay(x)
        _store(advance(value, i), _WIDTH, (1.0 + x * (c1 + x * c2)) * decay)
        _store(advance(slope, i), _WIDTH, x * (d0 + x * (d1 + x * d2)) * decay)


@cache
def closed() -> Callbacks:
    """(1 + c1 x + c2 x²) exp(-x), with x = rate * (s if gaussian else √s).

    The parameters are (gaussian, rate, c1, c2).
    """
    return _compile(_closed_values, _closed_slopes)


def _spherical_values(_: Any, variance: float, size: int, squared: Any, out: Any) -> None:
    for i in range(0, size, _WIDTH):
        h = square_root(_load(advance(squared, i), _WIDTH))
        rest = where_less(h, 1.0, 1.0 - h, 0.0)
        _store(advance(out, i), _WIDTH, variance * rest * rest * (1.5 - 0.5 * rest))


def _spherical_slopes(_: Any, size: int, squared: Any, value: Any, slope: Any, __: Any) -> None:
    for i in range(0, size, _WIDTH):
        h = square_root(_load(advance(squared, i), _WIDTH))
        h = where_less(h, 1.0, h, 1.0)
        _store(advance(value, i), _WIDTH, (1.0 - h) * (1.0 - h) * (1.0 + 0.5 * h))
        _store(advance(slope, i), _WIDTH, 0.75 * h * (h * h - 1.0))


@cache
def spherical() -> Callbacks:
    return _compile(_spherical_values, _spherical_slopes)


# A table has eight pieces for each doubling of s, found from the leading bits of s, and each is a
# polynomial on [-1, 1]. One more piece at either end stands for all s beyond the range.
PIECES, COEFFICIENTS, LOWEST_POWER, HIGHEST_POWER = 8, 8, -100, 20
_COUNT = PIECES * (HIGHEST_POWER - LOWEST_POWER) + 2
_BEFORE_FIRST = PIECES * (1023 + LOWEST_POWER) - 1
_WITHIN, _ONE = (1 << 49) - 1, 1023 << 52


@inline
def _piece(table: Any, squared: float) -> tuple[Any, float]:
    bits = reinterpret(squared)
    number = min(max((bits >> 49) - _BEFORE_FIRST, 0), _COUNT - 1)
    return advance(table, COEFFICIENTS * number), 16 * reinterpret(bits & _WITHIN | _ONE) - 17


@inline
def _polynomial(c: Any, t: float) -> float:
    return c[0] + t * (
        c[1] + t * (c[2] + t * (c[3] + t * (c[4] + t * (c[5] + t * (c[6] + t * c[7])))))
    )


def _tabulated_values(tables: Any, variance: float, size: int, squared: Any, out: Any) -> None:
    for i in range(size):
        out[i] = variance * _polynomial(*_piece(tables, squared[i]))


def _tabulated_slopes(
    tables: Any, size: int, squared: Any, value: Any, slope: Any, shape: Any
) -> None:
    for i in range(size):
        c, t = _piece(tables, squared[i])
        value[i] = _polynomial(c, t)
        slope[i] = _polynomial(advance(c, COEFFICIENTS * _COUNT), t)
        shape[i] = _polynomial(advance(c, 2 * COEFFICIENTS * _COUNT), t)


@cache
def tabulated() -> Callbacks:
    """The parameters are three tables: of ρ, of s ∂ρ/∂s and of ∂ρ/∂shape."""
    return _compile(_tabulated_values, _tabulated_slopes)


def custom(correlation: Callable[[float], float]) -> Callbacks:
    """Any function of √s that Numba can compile. Its slope is a central difference in log s."""
    with jit_enabled():
        function = njit(types.float64(types.float64), error_model="numpy")(correlation)

    def values(_: Any, variance: float, size: int, squared: Any, out: Any) -> None:
        for i in range(size):
            out[i] = variance * function(math.sqrt(squared[i]))

    def slopes(_: Any, size: int, squared: Any, value: Any, slope: Any, __: Any) -> None:
        for i in range(size):
            h = math.sqrt(squared[i])
            value[i] = function(h)
            slope[i] = (function(h * (1 + 2e-5)) - function(h * (1 - 2e-5))) / 8e-5

    return _compile(values, slopes, cache=False)
