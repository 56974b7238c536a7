"""Algorithm 2."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from tests import dense
from tests.support import given, wavy


def root_projection(n, seed=0, nu=1.5, **settings):
    """K at the root, and its Φ."""
    X, y = wavy(n)
    kernel = mralp.Matern(nu, variance=1, length_scale=0.3)
    approximation = mralp.MRALP((16,), "all", **settings)
    panels = given(
        X, y, kernel, approximation=approximation, random_state=seed
    )._state.fitted.plan.panels
    knots = panels.knots.T
    return dense.matern(nu, 1, 0.3)(knots, knots), panels.phi.reshape(n, -1).T


@pytest.mark.parametrize("projection", ["randomized", "eigen"])
@pytest.mark.parametrize("tol", [10, 0.5, 0.01])
@pytest.mark.parametrize("seed", range(3))
def test_meets_its_tolerance(projection, tol, seed):
    matrix, phi = root_projection(200, seed, tol=tol, projection=projection)
    assert np.linalg.norm(matrix - phi.T @ phi @ matrix) < tol
    assert_allclose(phi @ phi.T, np.eye(len(phi)), atol=1e-12)


def test_a_matrix_too_large_to_store_meets_the_tolerance():
    matrix, phi = root_projection(2100, tol=20, nu=2.5)
    assert np.linalg.norm(matrix - phi.T @ (phi @ matrix)) < 20


def test_a_fixed_rank_is_nearly_as_good_as_the_eigenvectors():
    matrix, phi = root_projection(200, rank=20)
    best = np.linalg.norm(np.linalg.eigvalsh(matrix)[:-20])
    assert len(phi) == 20
    assert best < np.linalg.norm(matrix - phi.T @ phi @ matrix) < 4 * best


def test_the_rank_follows_the_tolerance():
    loose, tight = (len(root_projection(200, tol=tol)[1]) for tol in (10, 0.5))
    assert loose < tight < 200


def test_a_huge_tolerance_keeps_one_direction():
    assert len(root_projection(50, tol=1e9)[1]) == 1
