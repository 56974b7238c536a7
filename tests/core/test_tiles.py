"""The register tiles at every remainder, with guard entries around the result."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mralp._core import tiles

SIZES = [(rows, columns) for rows in range(1, 51) for columns in range(1, 10)]
INDEX, POINTER = ctypes.c_ssize_t, ctypes.POINTER(ctypes.c_double)
RIGHT_AND_OUT = POINTER, INDEX, INDEX, POINTER, INDEX
PRODUCT = ctypes.CFUNCTYPE(None, *[INDEX] * 5, ctypes.c_double, POINTER, INDEX, *RIGHT_AND_OUT)
SOLVE = ctypes.CFUNCTYPE(None, INDEX, INDEX, *RIGHT_AND_OUT)


def pointer(array):
    return array.ctypes.data_as(POINTER)


def random(rng, *shape):
    return np.asfortranarray(rng.standard_normal(shape))


@pytest.mark.parametrize("add", [0, 1])
def test_product(add):
    multiply, rng = PRODUCT(tiles.callbacks()[0].address), np.random.default_rng(0)
    for rows, columns in SIZES:
        left, right, out = random(rng, rows, 7), random(rng, 7, columns), random(rng, 61, 11)
        expected = out.copy()
        expected[:rows, :columns] = add * out[:rows, :columns] - 2 * left @ right
        factors = pointer(left), rows, pointer(right), 1, 7
        multiply(add, 0, rows, columns, 7, -2.0, *factors, pointer(out), 61)
        assert_allclose(out, expected, atol=1e-13)


@pytest.mark.parametrize("add", [0, 1])
@pytest.mark.parametrize("depth", [0, 96, 97, 300])
def test_lower_triangle_of_a_deep_product(add, depth):
    multiply, rng = PRODUCT(tiles.callbacks()[0].address), np.random.default_rng(0)
    for size in range(1, 60):
        left, out = random(rng, size, depth), random(rng, 61, 61)
        expected = out.copy()
        expected[:size, :size] = add * out[:size, :size] + left @ left.T
        factors = pointer(left), size, pointer(left), size, 1
        multiply(add, 1, size, size, depth, 1.0, *factors, pointer(out), 61)
        assert_allclose(np.tril(out), np.tril(expected), atol=1e-11)
        assert_allclose(out[:, size:], expected[:, size:], rtol=0)


def test_solve():
    solve, rng = SOLVE(tiles.callbacks()[1].address), np.random.default_rng(0)
    for rows, columns in SIZES:
        upper, out = random(rng, columns, columns), random(rng, 61, 11)
        upper += 6 * np.eye(columns)
        expected = out.copy()
        expected[:rows, :columns] = out[:rows, :columns] @ np.linalg.inv(np.triu(upper))
        solve(rows, columns, pointer(upper), 1, columns, pointer(out), 61)
        assert_allclose(out, expected, atol=1e-13)
