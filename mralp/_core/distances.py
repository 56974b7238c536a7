"""Squared distances, and the sums that a gradient takes over them, as callbacks for terms.pyx.

Coordinate `d` of point `i` is `a[d * stride + i]`. The points and the squared distances have room
for seven entries beyond their ends.
"""

from functools import cache
from typing import Any

from numba import types

from mralp._core.simd import (
    INDEX,
    LANES,
    POINTER,
    advance,
    compile_callback,
    sum_lanes,
    vector_access,
)

_constant, _load, _store = vector_access(LANES, masked=False)
_load_part = vector_access(LANES, masked=True)[1]


def _distances(
    dimensions: int, stride: int, a: Any, rows: int, b: Any, columns: int, out: Any
) -> None:
    second = stride if dimensions > 1 else 0
    for j in range(columns):
        # A column's last vector runs into the next column, which is written afterwards.
        x, y, share = b[j], b[j + second], 1.0 if second else 0.0
        for i in range(0, rows, LANES):
            along = _load(advance(a, i), LANES) - x
            across = _load(advance(a, i + second), LANES) - y
            total = along * along + across * across * share
            for d in range(2, dimensions):
                gap = _load(advance(a, i + d * stride), LANES) - b[j + d * stride]
                total = total + gap * gap
            _store(advance(out, i + j * rows), LANES, total)


def _inner(size: int, scale: float, weights: Any, values: Any, out: Any) -> None:
    total = 0.0
    for i in range(size):
        total += weights[i] * values[i]
    out[0] += scale * total


def _moments(
    dimensions: int, stride: int, a: Any, rows: int, b: Any, columns: int,
    scale: float, weights: Any, squared: Any, slopes: Any, out: Any,
) -> None:  # fmt: skip
    """The lower triangle of out += scale Σ weights * slopes / squared * (a - b)(a - b)ᵀ."""
    for i in range(rows * columns):
        slopes[i] = weights[i] * slopes[i] / (squared[i] + 1e-200)
    for p in range(dimensions):
        for q in range(p + 1):
            total = _constant(0.0)
            for j in range(columns):
                x, y, column = b[j + p * stride], b[j + q * stride], _constant(0.0)
                for i in range(0, rows, LANES):
                    along = _load(advance(a, i + p * stride), LANES) - x
                    across = _load(advance(a, i + q * stride), LANES) - y
                    weight = _load_part(advance(slopes, i + j * rows), rows - i)
                    column = column + weight * along * across
                total = total + column
            out[p * dimensions + q] += scale * sum_lanes(total)


@cache
def callbacks() -> tuple[Any, Any, Any]:
    points, real = (INDEX, INDEX, POINTER, INDEX, POINTER, INDEX), types.float64
    return (
        compile_callback(_distances, *points, POINTER),
        compile_callback(_inner, INDEX, real, *[POINTER] * 3, fastmath={"contract", "reassoc"}),
        compile_callback(_moments, *points, real, *[POINTER] * 4),
    )
