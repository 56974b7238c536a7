"""Algorithms 1, 3 and 4 against the dense reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp import MLP, MRA, MRALP, SphericalTaper, WendlandTaper
from tests import dense
from tests.support import given

UNIT = ((0, 0), (1, 1))
NUGGET = 0.07
TAPERS = {SphericalTaper: dense.spherical_taper, WendlandTaper: dense.wendland_taper}


def layout(dimensions=2):
    """Data with a hole, which leaves some leaves empty, and targets everywhere."""
    rng = np.random.default_rng(1)
    X = rng.random((420, dimensions))
    X = X[~(X < 0.5).all(axis=1)][:260]
    return X, rng.standard_normal(len(X)), np.vstack([rng.random((45, dimensions)), X[:3]])


def inputs_of(model, points):
    """Algorithm 1 takes the partition, the knots and Φ as given: read them from the plan."""
    plan, splits = model._state.fitted.plan, model.approximation.splits
    tree, panels = plan.tree, plan.panels
    leaf = tree.locate(points, 1) - tree.levels[-1][0]
    paths = np.array(np.unravel_index(leaf, splits) if splits else np.empty((0, len(points)))).T

    def choose(path, _):
        region = 0
        for child in path:
            region = tree.child_start[region] + child
        for panel in range(*panels.region_start[region : region + 2]):
            knots = panels.knots[:, slice(*panels.knot_start[panel : panel + 2])].T
            phi = panels.phi[slice(*panels.phi_start[panel : panel + 2])]
            return knots, phi.reshape(len(knots), -1).T

    return paths, choose


def assert_agrees(model, joint, X, y, targets):
    n = len(X)
    mean, covariance = dense.krige(joint, NUGGET, y)
    expected = dense.log_likelihood(joint[:n, :n] + NUGGET * np.eye(n), y)
    close = {"rtol": 0, "atol": 1e-8}
    assert_allclose(model.log_likelihood_, expected, **close)
    assert_allclose(model.covariance(np.vstack([X, targets])), joint, **close)
    assert_allclose(model.covariance(targets, X), joint[n:, :n], **close)
    assert_allclose(model.predict(targets), mean, **close)
    assert_allclose(model.predict(targets, return_cov=True)[1], covariance, **close)
    assert_allclose(model.predict(targets, return_std=True)[1] ** 2, np.diag(covariance), **close)


def check(approximation, nu=0.5, dimensions=2):
    X, y, targets = layout(dimensions)
    shape = {"variance": 1.4, "length_scale": 0.12 if nu == np.inf else 0.2}
    kernel = mralp.Gaussian(**shape) if nu == np.inf else mralp.Matern(nu, **shape)
    model = given(X, y, kernel, NUGGET, trend=None, approximation=approximation)
    points, taper = np.vstack([X, targets]), approximation.taper
    taper = taper and TAPERS[type(taper)](taper.range)
    joint = dense.algorithm_1(dense.matern(nu, **shape), points, *inputs_of(model, points), taper)
    assert_agrees(model, joint, X, y, targets)
    return model


SPLITS = [(), (4,), (2, 3), (5, 2, 2), (2, 2, 3, 4)]


@pytest.mark.parametrize("splits", SPLITS)
@pytest.mark.parametrize("taper", [SphericalTaper(0.2), WendlandTaper(0.35)])
def test_tapered_mralp(splits, taper, sparse_solver):
    check(MRALP(splits, 20, rank=5, taper=taper, domain=UNIT))


@pytest.mark.parametrize("splits", SPLITS)
def test_mra(splits):
    check(MRA(splits, 6, domain=UNIT))


@pytest.mark.parametrize(
    "settings", [{"rank": 15}, {"tol": 30}, {"rank": 9, "projection": "eigen"}]
)
def test_mlp(settings, sparse_solver):
    check(MLP(**settings, taper=SphericalTaper(0.15)))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_kernels_and_dimensions(nu, dimensions):
    approximation = MRALP((2, 3), (30, 20), (4, 2), taper=WendlandTaper(0.3), partition="count")
    check(approximation, nu, dimensions)


def test_dense_leaves_with_ranks_from_a_tolerance():
    check(MRALP((3, 2), "all", tol=(40, 15)), nu=1.5)


def test_the_layout_has_empty_leaves():
    plan = check(MRALP((4, 4), 20, rank=4, domain=UNIT))._state.fitted.plan
    assert (plan.own[plan.tree.is_leaf] == 0).sum() == 4


@pytest.mark.parametrize("splits", [(2,), (4, 2), (2, 8), (2, 2, 2, 4)])
def test_with_nothing_read_from_the_plan(splits):
    X, y, targets = layout()
    points = np.vstack([X, targets])
    paths = dense.halving_paths(points, splits, *UNIT)

    def leading_eigenvectors(path, residual):
        knots = X[(paths[: len(X), : len(path)] == path).all(axis=1)]
        if len(knots):
            return knots, np.linalg.eigh(residual(knots, knots))[1][:, -4:].T

    kernel, taper = dense.matern(0.5, 1, 0.3), dense.spherical_taper(0.25)
    joint = dense.algorithm_1(kernel, points, paths, leading_eigenvectors, taper)
    approximation = MRALP(splits, "all", 4, None, "eigen", SphericalTaper(0.25), domain=UNIT)
    kernel = mralp.Exponential(variance=1, length_scale=0.3)
    model = given(X, y, kernel, NUGGET, trend=None, approximation=approximation)
    assert_agrees(model, joint, X, y, targets)


def test_rounding_does_not_show_when_knots_are_nearly_dependent():
    X, y, _ = layout()
    kernel = mralp.Gaussian(variance=1, length_scale=1)
    model = given(X, y, kernel, 1, trend=None, approximation=MRA((3, 2, 2), 10))
    expected = dense.log_likelihood(model.covariance(X) + np.eye(len(X)), y)
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-3)


def test_mra_with_every_point_as_a_knot_is_exact():
    X, y, _ = layout()
    exact = given(X, y, approximation="exact").log_likelihood_
    assert given(X, y, approximation=MRA((2, 2), "all")).log_likelihood_ == pytest.approx(exact)
