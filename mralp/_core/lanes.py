"""One group's matrix in each lane of a register, as callbacks for groups.pyx.

An entry is a register. Rows come in blocks of four, and a block is stored by columns, so four
columns make a tile of 16 entries. Block i of a symmetric matrix has i + 1 tiles. Further blocks
that follow in the same way are right-hand sides.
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
    inline,
    side_by_side,
    square_root,
    vector_access,
    where_less,
)

_constant, _load, _store = vector_access(LANES, masked=False)
_constant_column, _, _store_column = vector_access(4 * LANES, masked=False)


@inline
def _at(entries: Any, index: int) -> Any:
    return advance(entries, LANES * index)


@inline
def _get(entries: Any, index: int) -> Any:
    return _load(_at(entries, index), LANES)


@inline
def _put(entries: Any, index: int, value: Any) -> None:
    _store(_at(entries, index), LANES, value)


@inline
def _column(entries: Any, index: int, stride: int) -> Any:
    """Four entries."""
    upper = side_by_side(_get(entries, index), _get(entries, index + stride))
    lower = side_by_side(_get(entries, index + 2 * stride), _get(entries, index + 3 * stride))
    return side_by_side(upper, lower)


@inline
def _put_tile(tile: Any, columns: Any) -> None:
    _store_column(tile, 4 * LANES, columns[0])
    _store_column(_at(tile, 4), 4 * LANES, columns[1])
    _store_column(_at(tile, 8), 4 * LANES, columns[2])
    _store_column(_at(tile, 12), 4 * LANES, columns[3])


@inline
def _tile(tile: Any) -> Any:
    return _column(tile, 0, 1), _column(tile, 4, 1), _column(tile, 8, 1), _column(tile, 12, 1)


@inline
def _block(matrix: Any, i: int) -> Any:
    return _at(matrix, 8 * i * (i + 1))


# Both subtract Σ A Bᵀ, over `count` pairs of tiles, from four columns. A tile's entry (i, k) is at
# i * strides[0] + k * strides[1]. The next tile is strides[2] on, which grows by B's strides[3].


@inline
def _in_one_pass(columns: Any, count: int, a: Any, a_strides: Any, b: Any, b_strides: Any) -> Any:
    first, second, third, fourth = columns
    across, along, onward, growth = b_strides
    for _ in range(count):
        for k in range(4):
            left = _column(a, k * a_strides[1], a_strides[0])
            first = first - left * _get(b, k * along)
            second = second - left * _get(b, k * along + across)
            third = third - left * _get(b, k * along + 2 * across)
            fourth = fourth - left * _get(b, k * along + 3 * across)
        a = _at(a, a_strides[2])
        b = _at(b, onward)
        onward += growth
    return first, second, third, fourth


@inline
def _half_pass(columns: Any, count: int, a: Any, a_strides: Any, b: Any, b_strides: Any) -> Any:
    first, second = columns
    across, along, onward, growth = b_strides
    for _ in range(count):
        for k in range(4):
            left = _column(a, k * a_strides[1], a_strides[0])
            first = first - left * _get(b, k * along)
            second = second - left * _get(b, k * along + across)
        a = _at(a, a_strides[2])
        b = _at(b, onward)
        onward += growth
    return first, second


@inline
def _in_two_passes(columns: Any, count: int, a: Any, a_strides: Any, b: Any, b_strides: Any) -> Any:
    left = _half_pass((columns[0], columns[1]), count, a, a_strides, b, b_strides)
    b = _at(b, 2 * b_strides[0])
    right = _half_pass((columns[2], columns[3]), count, a, a_strides, b, b_strides)
    return left[0], left[1], right[0], right[1]


# Only AVX-512 is sure to have the 21 registers that one pass needs.
_subtract_products = _in_one_pass if LANES == 8 else _in_two_passes


def _transform(dimensions: int, size: int, metric: Any, offsets: Any, out: Any) -> None:
    """out = metric @ offsets, which are dimensions x size entries."""
    for p in range(dimensions):
        for i in range(size):
            _put(out, p * size + i, _get(offsets, p * size + i) * metric[p * dimensions + p])
        for q in range(dimensions):
            factor = metric[p * dimensions + q]
            for i in range(size if q != p and factor != 0 else 0):
                total = _get(out, p * size + i) + _get(offsets, q * size + i) * factor
                _put(out, p * size + i, total)


def _squares(dimensions: int, size: int, rows: Any, columns: Any, tiles: int, out: Any) -> None:
    """The squared distances from four points to those of some tiles."""
    for j in range(0, 4 * tiles, 2):
        own = _column(rows, 0, 1)
        gap = own - _get(columns, j)
        first = gap * gap
        gap = own - _get(columns, j + 1)
        second = gap * gap
        for d in range(1, dimensions):
            own = _column(rows, d * size, 1)
            gap = own - _get(columns, d * size + j)
            first = first + gap * gap
            gap = own - _get(columns, d * size + j + 1)
            second = second + gap * gap
        _store_column(_at(out, 4 * j), 4 * LANES, first)
        _store_column(_at(out, 4 * j + 4), 4 * LANES, second)


def _combine(count: int, scale: float, values: Any, adds: int, out: Any) -> None:
    """out = scale * values, or adds that."""
    if adds:
        for i in range(count):
            _put(out, i, _get(out, i) + _get(values, i) * scale)
    else:
        for i in range(count):
            _put(out, i, _get(values, i) * scale)


def _divide(count: int, squared: Any, slopes: Any) -> None:
    """From s ∂ρ/∂s to ∂ρ/∂s."""
    for i in range(count):
        _put(slopes, i, _get(slopes, i) / (_get(squared, i) + 1e-200))


@inline
def _factorise_tile(tile: Any, floor: float) -> None:
    for j in range(4):
        pivot = _get(tile, 5 * j)
        inverse = 1.0 / square_root(where_less(floor, pivot, pivot, floor))
        _put(tile, 5 * j, inverse)
        for i in range(j + 1, 4):
            entry = _get(tile, 4 * j + i) * inverse
            _put(tile, 4 * j + i, entry)
            for k in range(j + 1, i + 1):
                _put(tile, 4 * k + i, _get(tile, 4 * k + i) - entry * _get(tile, 4 * j + k))


def _eliminate(blocks: int, first: int, last: int, floor: float, matrix: Any) -> None:
    """Cholesky's method on some blocks. The diagonal gets 1 / L[j, j], from a pivot >= floor."""
    for j in range(min(last, blocks)):
        pivots = _block(matrix, j)
        corner = _at(pivots, 16 * j)
        for i in range(max(first, j), last):
            rows = _block(matrix, i)
            tile = _at(rows, 16 * j)
            a, b, c, d = _subtract_products(_tile(tile), j, rows, (1, 4, 16), pivots, (1, 4, 16, 0))
            if i == j:
                _put_tile(tile, (a, b, c, d))
                _factorise_tile(tile, floor)
                continue
            a = a * _get(corner, 0)
            b = (b - a * _get(corner, 1)) * _get(corner, 5)
            c = (c - a * _get(corner, 2) - b * _get(corner, 6)) * _get(corner, 10)
            d = d - a * _get(corner, 3) - b * _get(corner, 7) - c * _get(corner, 11)
            _put_tile(tile, (a, b, c, d * _get(corner, 15)))


def _substitute(blocks: int, units: int, sides: int, stride: int, matrix: Any, right: Any) -> None:
    """Multiplies blocks of right-hand sides, `stride` entries apart, by L⁻ᵀ.

    The first `units` of them are the last columns of the identity, whose zeros are skipped.
    """
    for j in range(blocks - 1, -1, -1):
        corner = _at(_block(matrix, j), 16 * j)
        below = _at(_block(matrix, j + 1), 16 * j)
        downward = (4, 1, 16 * (j + 2), 16)
        for side in range(max(0, j + units - blocks), sides):
            count = blocks - 1 - j - max(0, units - 1 - side)
            tile = _at(right, side * stride + 16 * j)
            solved = _at(tile, 16)
            a, b, c, d = _subtract_products(_tile(tile), count, solved, (1, 4, 16), below, downward)
            d = d * _get(corner, 15)
            c = (c - d * _get(corner, 11)) * _get(corner, 10)
            b = (b - d * _get(corner, 7) - c * _get(corner, 6)) * _get(corner, 5)
            a = a - d * _get(corner, 3) - c * _get(corner, 2) - b * _get(corner, 1)
            _put_tile(tile, (a * _get(corner, 0), b, c, d))


def _weigh(
    units: int, first_side: int, last_side: int, pairing: int, stride: int,
    rows: Any, columns: Any, tiles: int, out: Any,
) -> None:  # fmt: skip
    """Some tiles of Σ side(k) side(k ^ pairing)ᵀ - Uᵀ U. The blocks of U come first."""
    zero = _constant_column(0.0)
    for j in range(tiles):
        other = _at(columns, 16 * j)
        first, second, third, fourth = _subtract_products(
            (zero, zero, zero, zero), units, rows, (4, 1, stride), other, (4, 1, stride, 0)
        )
        for k in range(first_side, last_side):
            start = (units + (k >> 2)) * stride
            left = _column(rows, start + (k & 3), 4)
            partner = start + (k & 3 ^ pairing)
            first = first + left * _get(other, partner)
            second = second + left * _get(other, partner + 4)
            third = third + left * _get(other, partner + 8)
            fourth = fourth + left * _get(other, partner + 12)
        _put_tile(_at(out, 16 * j), (first, second, third, fourth))


def _pull(
    dimensions: int, size: int, rows: Any, columns: Any, tiles: int,
    weights: Any, slopes: Any, products: Any, on_rows: Any, on_columns: Any,
) -> None:  # fmt: skip
    """Adds weights * slopes * (row - column) to each row's pull, and takes it from each column's.

    The moments are then Σ point * pull, at a cost that is linear in the dimensions.
    """
    for i in range(16 * tiles):
        _put(products, i, _get(weights, i) * _get(slopes, i))
    for d in range(0, dimensions * size, size):
        x0, x1, x2, x3 = _get(rows, d), _get(rows, d + 1), _get(rows, d + 2), _get(rows, d + 3)
        p0 = p1 = p2 = p3 = _constant(0.0)
        for j in range(4 * tiles):
            x = _get(columns, d + j)
            w0, w1 = _get(products, 4 * j), _get(products, 4 * j + 1)
            w2, w3 = _get(products, 4 * j + 2), _get(products, 4 * j + 3)
            g0, g1, g2, g3 = x0 - x, x1 - x, x2 - x, x3 - x
            p0, p1, p2, p3 = p0 + w0 * g0, p1 + w1 * g1, p2 + w2 * g2, p3 + w3 * g3
            _put(on_columns, d + j, _get(on_columns, d + j) - w0 * g0 - w1 * g1 - w2 * g2 - w3 * g3)
        pulls = side_by_side(side_by_side(p0, p1), side_by_side(p2, p3))
        _store_column(_at(on_rows, d), 4 * LANES, _column(on_rows, d, 1) + pulls)


# With several responses, a member has an indicator for each, and its response's row of each table.
# Both are responses x size entries. `rows` starts at a block's four, and `columns` at some tiles'.


def _couple(
    responses: int, size: int, rows: Any, columns: Any, tiles: int,
    values: Any, adds: int, out: Any,
) -> None:  # fmt: skip
    """out = values * table[row's response, column's response], or adds that."""
    for j in range(4 * tiles):
        factors = _column(rows, 0, 1) * _get(columns, j)
        for k in range(size, responses * size, size):
            factors = factors + _column(rows, k, 1) * _get(columns, k + j)
        factors = factors * _column(values, 4 * j, 1)
        if adds:
            factors = factors + _column(out, 4 * j, 1)
        _store_column(_at(out, 4 * j), 4 * LANES, factors)


def _tally(
    responses: int, size: int, columns: Any, tiles: int, weights: Any, values: Any, totals: Any
) -> None:
    """Adds weights * values to each row's total for the column's response."""
    for k in range(0, responses * size, size):
        total = _column(totals, k, 1)
        for j in range(4 * tiles):
            products = _column(weights, 4 * j, 1) * _column(values, 4 * j, 1)
            total = total + products * _get(columns, k + j)
        _store_column(_at(totals, k), 4 * LANES, total)


def _match(rows: Any, columns: Any, tiles: int, out: Any) -> None:
    """One where two whole numbers are equal, and else zero."""
    zero, half, one = _constant(0.0), _constant(0.5), _constant(1.0)
    for j in range(4 * tiles):
        for i in range(4):
            gap = _get(rows, i) - _get(columns, j)
            _put(out, 4 * j + i, where_less(gap * gap, half, one, zero))


@cache
def table_callbacks() -> tuple[Any, ...]:
    return (
        compile_callback(_couple, INDEX, INDEX, POINTER, POINTER, INDEX, POINTER, INDEX, POINTER),
        compile_callback(_tally, INDEX, INDEX, POINTER, INDEX, *[POINTER] * 3),
        compile_callback(_match, POINTER, POINTER, INDEX, POINTER),
    )


@cache
def callbacks() -> tuple[Any, ...]:
    return (
        compile_callback(_transform, INDEX, INDEX, *[POINTER] * 3),
        compile_callback(_squares, INDEX, INDEX, POINTER, POINTER, INDEX, POINTER),
        compile_callback(_combine, INDEX, types.float64, POINTER, INDEX, POINTER),
        compile_callback(_divide, INDEX, POINTER, POINTER),
        compile_callback(_eliminate, INDEX, INDEX, INDEX, types.float64, POINTER),
        compile_callback(_substitute, *[INDEX] * 4, POINTER, POINTER),
        compile_callback(_weigh, *[INDEX] * 5, POINTER, POINTER, INDEX, POINTER),
        compile_callback(_pull, INDEX, INDEX, POINTER, POINTER, INDEX, *[POINTER] * 5),
    )
