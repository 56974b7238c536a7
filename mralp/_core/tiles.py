"""The product and the triangular solve for small matrices, tiled in registers.

Most fronts have 30 to 150 rows. There BLAS spends as long on packing and locking as on
arithmetic, so `linalg.pyx` calls these instead. The left factor and the result are column-major,
with columns `step` and `stride` apart. Entry (l, j) of the right factor is
`right[l * down + j * across]`, which covers its transpose.

A tile's rows of the left factor meet all the columns before the next rows do, so that they are read
from the first-level cache.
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
    helper,
    inline,
    multiply_add,
    vector_access,
)

_OVERWRITE, _SOLVE = 0, 2  # and 1 adds to the result


def _make_tile(width: int, masked: bool) -> Any:
    """The kernel for at most `width` rows and four columns."""
    constant, load, store = vector_access(width, masked)

    def tile(
        mode: int, rows: int, columns: int, depth: int, scale: float,
        left: Any, step: int, right: Any, down: int, across: int, out: Any, stride: int,
    ) -> None:  # fmt: skip
        # A missing column repeats the last one, and is not stored.
        j1, j2, j3 = min(1, columns - 1), min(2, columns - 1), columns - 1
        right1, right2, right3 = j1 * across, j2 * across, j3 * across
        out1, out2 = advance(out, j1 * stride), advance(out, j2 * stride)
        out3 = advance(out, j3 * stride)
        zero = constant(0.0)
        sum0 = sum1 = sum2 = sum3 = zero
        for _ in range(depth):
            lanes = load(left, rows)
            sum0 = multiply_add(lanes, right[0], sum0)
            sum1 = multiply_add(lanes, right[right1], sum1)
            sum2 = multiply_add(lanes, right[right2], sum2)
            sum3 = multiply_add(lanes, right[right3], sum3)
            left, right = advance(left, step), advance(right, down)
        keep = mode != _OVERWRITE
        sum0 = multiply_add(sum0, scale, load(out, rows) if keep else zero)
        sum1 = multiply_add(sum1, scale, load(out1, rows) if keep else zero)
        sum2 = multiply_add(sum2, scale, load(out2, rows) if keep else zero)
        sum3 = multiply_add(sum3, scale, load(out3, rows) if keep else zero)
        if mode == _SOLVE:  # `right` has reached the diagonal block
            sum0 = multiply_add(sum0, 1 / right[0], zero)
            sum1 = multiply_add(sum0, -right[right1], sum1)
            sum2 = multiply_add(sum0, -right[right2], sum2)
            sum3 = multiply_add(sum0, -right[right3], sum3)
            sum1 = multiply_add(sum1, 1 / right[j1 * down + right1], zero)
            sum2 = multiply_add(sum1, -right[j1 * down + right2], sum2)
            sum3 = multiply_add(sum1, -right[j1 * down + right3], sum3)
            sum2 = multiply_add(sum2, 1 / right[j2 * down + right2], zero)
            sum3 = multiply_add(sum2, -right[j2 * down + right3], sum3)
            sum3 = multiply_add(sum3, 1 / right[j3 * down + right3], zero)
        store(out, rows, sum0)
        if columns > 1:
            store(out1, rows, sum1)
        if columns > 2:
            store(out2, rows, sum2)
        if columns > 3:
            store(out3, rows, sum3)

    tile.__qualname__ += f"{width}{masked}"
    return inline(tile)


# Three registers by four columns leave enough of the sixteen that most processors have.
_HEIGHT = 3 * LANES
_DEPTH = 96  # columns of the left factor at a time, whose tile then fits in the cache
_whole = _make_tile(_HEIGHT, False)
_edge3, _edge2, _edge1 = (_make_tile(parts * LANES, True) for parts in (3, 2, 1))


@helper
def _tile(
    mode: int, rows: int, columns: int, depth: int, scale: float,
    left: Any, step: int, right: Any, down: int, across: int, out: Any, stride: int,
) -> None:  # fmt: skip
    arguments = (mode, rows, columns, depth, scale, left, step, right, down, across, out, stride)
    if rows == _HEIGHT:
        _whole(*arguments)
    elif rows > 2 * LANES:
        _edge3(*arguments)
    elif rows > LANES:
        _edge2(*arguments)
    else:
        _edge1(*arguments)


@inline
def _height(rows: int) -> int:
    """Of the next tile. It leaves no single register to the last, whose sums would stall."""
    return 2 * LANES if _HEIGHT < rows <= _HEIGHT + LANES else min(rows, _HEIGHT)


@helper
def _sweep(
    add: int, lower: int, rows: int, columns: int, depth: int, scale: float,
    left: Any, step: int, right: Any, down: int, across: int, out: Any, stride: int,
) -> None:  # fmt: skip
    first = 0
    while first < rows:
        last = first + _height(rows - first)
        for j in range(0, min(columns, last) if lower else columns, 4):
            top = max(first, j) if lower else first
            _tile(
                add, last - top, min(4, columns - j), depth, scale, advance(left, top), step,
                advance(right, j * across), down, across, advance(out, top + j * stride), stride,
            )  # fmt: skip
        first = last


def _multiply(
    add: int, lower: int, rows: int, columns: int, depth: int, scale: float,
    left: Any, step: int, right: Any, down: int, across: int, out: Any, stride: int,
) -> None:  # fmt: skip
    """out (+)= scale * left @ right. With `lower`, tiles above the diagonal are skipped."""
    pieces = max(-(-depth // _DEPTH), 1)
    for piece in range(pieces):
        first, last = piece * depth // pieces, (piece + 1) * depth // pieces
        _sweep(
            INDEX(add or piece > 0), lower, rows, columns, last - first, scale,
            advance(left, first * step), step, advance(right, first * down), down, across,
            out, stride,
        )  # fmt: skip


def _solve(
    rows: int, columns: int, upper: Any, down: int, across: int, out: Any, stride: int
) -> None:
    """out = out @ inverse(upper). Negative strides turn a lower triangle into an upper one."""
    while rows:
        height = _height(rows)
        for j in range(0, columns, 4):
            _tile(
                INDEX(_SOLVE), height, min(4, columns - j), j, -1.0, out, stride,
                advance(upper, j * across), down, across, advance(out, j * stride), stride,
            )  # fmt: skip
        rows, out = rows - height, advance(out, height)


@cache
def callbacks() -> tuple[Any, Any]:
    """The compiled product and solve."""
    right_and_out = (POINTER, INDEX, INDEX, POINTER, INDEX)
    return (
        compile_callback(_multiply, *[INDEX] * 5, types.float64, POINTER, INDEX, *right_and_out),
        compile_callback(_solve, INDEX, INDEX, *right_and_out),
    )
