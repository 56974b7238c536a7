"""stationary=False: that it is the model that it says, and that it finds what is there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mralp
from mralp._access import state_of
from mralp._estimate.smoothing import Smoother, Working
from mralp._model.local_variance import Penalty
from mralp._model.splines import Lattice
from tests import dense
from tests.support import (
    assert_gradient_matches,
    every_covariance,
    rms,
    uneven,
    wavy,
)


def factors(model, points):
    return state_of(model).fitted.model.local_variance.surfaces.factors(points)


X, y = uneven(400)[:2]
NEW = np.random.default_rng(5).uniform(-0.1, 1.1, (30, 2))
NOISE = np.linspace(0, 0.05, 400)


@every_covariance
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_every_answer_is_that_of_its_own_covariance(approximation, method, monkeypatch):
    monkeypatch.setattr("mralp._predict.joint.serving", lambda fitted, *_: (fitted, None))
    settings = {"approximation": approximation, "method": method, "trend": "linear"}
    model = mralp.GaussianProcess(mralp.Exponential(), stationary=False, **settings).fit(
        X, y, NOISE
    )
    both = np.vstack([X, NEW])
    joint, design = model.covariance(both), np.c_[np.ones(430), both]
    variance, nugget = (factors(model, both) * [model.kernel_.variance, model.nugget_]).T
    assert_allclose(joint.diagonal(), variance, rtol=1e-6)
    assert variance[:400].mean() == pytest.approx(model.kernel_.variance)
    assert variance.max() > 5 * variance.min()
    errors = nugget[:400] + NOISE
    sigma = joint[:400, :400] + np.diag(errors)
    expected = dense.log_likelihood(sigma, y, design[:400], method == "reml")
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-5)
    assert_allclose(sigma @ model.solve(y), y, atol=1e-6)
    mean, matrix = dense.krige(joint, errors, y, design)
    matrix_with_nugget = matrix + np.diag(nugget[400:])
    found = model.predict(NEW, return_std=True, include_nugget=True)
    assert_allclose(found, [mean, np.sqrt(matrix_with_nugget.diagonal())], atol=1e-6)
    assert_allclose(model.predict(NEW, False, True, True)[1], matrix_with_nugget, atol=1e-6)
    average = model.predict_average(NEW, np.zeros(30))
    assert_allclose(np.ravel(average), [mean.mean(), matrix.mean() ** 0.5], atol=1e-6)
    assert_allclose(model.sample_y(NEW, 20_000, 0).std(axis=1), np.sqrt(matrix.diagonal()), 0.03)
    order = np.r_[1:400, 0]
    alone = dense.krige(joint[np.ix_(order, order)], errors[1:], y[1:], design[order])
    assert_allclose(
        np.array(model.loo())[:, 0], np.ravel([alone[0], (alone[1][0] + errors[0]) ** 0.5]), 1e-5
    )
    assert_gradient_matches(model)


def test_the_exact_covariance_is_the_kernel_between_two_scales():
    model = mralp.GaussianProcess(mralp.Exponential(), stationary=False).fit(X, y)
    kernel = dense.matern(0.5, model.kernel_.variance, model.kernel_.length_scale)
    scales = np.outer(*(np.sqrt(factors(model, each)[:, 0]) for each in (X, NEW)))
    assert_allclose(model.covariance(X, NEW), scales * kernel(X, NEW))


@pytest.mark.parametrize("transform", [None, "log", "power"])
def test_other_values_and_errors_with_their_derivatives(transform):
    values = y if transform is None else np.exp(y / 3)
    model = mralp.GaussianProcess(stationary=False, transform=transform).fit(
        X, values, NOISE + 0.01
    )
    assert model.log_likelihood(y=values) == pytest.approx(model.log_likelihood_)
    other, noise = np.c_[values * 1.1, values[::-1]], NOISE[::-1] + 0.01
    value, gradient = model.log_likelihood(
        None, 0.2, other, True, noise_variance=noise, by_rows=True
    )
    step = 1e-5 * np.random.default_rng(0).standard_normal(400)

    def at(y, noise):
        return model.log_likelihood(None, 0.2, y, noise_variance=noise)

    assert value[1] == pytest.approx(at(other[:, 1], noise))
    by_values = (at(other + step[:, None], noise) - at(other - step[:, None], noise)) / 2
    assert_allclose(step @ gradient["y"], by_values, rtol=1e-4)
    by_noise = (at(other, noise + step) - at(other, noise - step)) / 2
    assert_allclose(step @ gradient["noise_variance"], by_noise, rtol=1e-4)


@pytest.mark.parametrize(("field", "noise"), [(1.2, 1.0), (1.2, 0.0), (0.0, 1.5)])
def test_the_surfaces_are_found_and_the_intervals_hold_everywhere(field, noise):
    X, y, scale, error = uneven(9000, 1, field, noise)
    model = mralp.GaussianProcess(mralp.Exponential(), stationary=False).fit(X[:6000], y[:6000])
    variance, nugget = (factors(model, X) * [model.kernel_.variance, model.nugget_]).T
    assert rms(np.log(np.sqrt(variance) / scale)) < 0.15
    assert rms(np.log(np.sqrt(nugget) / error)[error > 0.3 * scale]) < 0.15
    for corner in np.ndindex(2, 2):
        rows = 6000 + np.flatnonzero((np.floor(2 * X[6000:]) == corner).all(axis=1))
        assert 0.92 < model.evaluate(X[rows], y[rows])["coverage"] < 0.975
    assert_allclose(factors(model, np.array([[9.0, 9.0], [-1e30, 0.5]])), 1)


@pytest.mark.parametrize(("nu", "nugget"), [(0.5, 0.1), (1.5, 1.0), (2.5, 1e-4)])
def test_on_stationary_data_it_is_the_stationary_fit(nu, nugget):
    points = wavy(1500)[0]
    values = dense.draw(dense.matern(nu, 1, 0.2), points, nugget, np.random.default_rng(0))
    plain, local = (
        mralp.GaussianProcess(mralp.Matern(nu), stationary=flag).fit(points, values)
        for flag in (True, False)
    )
    assert local.kernel_ == plain.kernel_
    assert "same everywhere" in local.summary()


def test_around_the_globe_there_is_no_seam():
    rng = np.random.default_rng(0)
    places = np.c_[rng.uniform(0, 360, 4000), np.degrees(np.arcsin(rng.uniform(-1, 1, 4000)))]
    lon, lat = np.radians(places).T
    scale = np.exp(np.cos(lat) * np.cos(lon) + 0.5 * np.sin(lat))
    kernel = mralp.Exponential(variance=1, length_scale=800)
    values = scale * mralp.simulate(places, kernel, nugget=0.05, lonlat=True, random_state=0)
    model = mralp.GaussianProcess(mralp.Exponential(), lonlat=True, stationary=False)
    state = state_of(model.fit(places, values))
    found = np.sqrt(model.kernel_.variance * factors(model, state.fitted.sample.points)[:, 0])
    assert rms(np.log(found / scale)) < 0.15
    surfaces, turn = state.fitted.model.local_variance.surfaces, np.linspace(0, 2 * np.pi, 2000)
    circle = 6371 * np.c_[np.sin(turn), np.cos(turn), 0 * turn]
    for axes in ([0, 2, 1], [2, 0, 1], [0, 1, 2]):  # round the lattice, and over its poles
        assert abs(np.diff(np.log(surfaces.factors(circle[:, axes])), axis=0)).max() < 0.05


def test_a_series_a_stray_row_and_a_fixed_variance():
    rng = np.random.default_rng(0)
    time = np.r_[np.linspace(0, 1, 1500), 1e6][:, None]
    error = 0.05 * np.exp(2 * np.sin(5 * time[:, 0]))
    values = np.sin(9 * time[:, 0]) + error * rng.standard_normal(1501)
    model = mralp.GaussianProcess(mralp.Matern(variance=2), fixed=["variance"], stationary=False)
    assert model.fit(time, values).kernel_.variance == 2
    assert rms(np.log(model.nugget_ * factors(model, time[:-1])[:, 1] / error[:-1] ** 2)) < 0.4


def test_the_evidence_is_that_of_dense_algebra():
    rng = np.random.default_rng(0)
    points = rng.random((80, 2))
    lattice = Lattice.over(*np.array([[0, 0], [1, 1], [0.4, 0.3]]), False)
    smoother, penalty = Smoother(lattice, points, np.array([0.1, 2.0])), Penalty(-1, 1, 1, 1)
    basis, ties = smoother.basis.toarray(), lattice.ties().toarray()
    ties = ties[np.ix_(smoother.nodes, smoother.nodes)]
    assert_allclose(basis.sum(axis=1), 1)
    roots = rng.standard_normal((80, 2, 2))
    information, values = roots @ roots.transpose(0, 2, 1), rng.standard_normal((80, 2))
    working = Working(
        np.einsum("nab,nb->na", information, values), information[:, [0, 1, 1], [0, 0, 1]]
    )
    found = smoother.regression(working, np.zeros(len(ties))).solve(penalty)

    graph = np.diag(ties.sum(axis=1) + penalty.decay) - ties
    flat = np.kron(np.ones((80, 80)), np.diag([10, 0.5]))
    field = flat + np.kron(basis @ np.linalg.inv(graph) @ basis.T, np.linalg.inv(penalty.precision))
    errors = np.einsum("nm,nab->namb", np.eye(80), np.linalg.inv(information)).reshape(160, 160)
    evidence = [
        stats.multivariate_normal(cov=c + errors).logpdf(values.ravel()) for c in (field, flat)
    ]
    assert found.evidence == pytest.approx(evidence[0] - evidence[1])
    expected = field @ np.linalg.solve(field + errors, values.ravel())
    assert_allclose(smoother.at_points(found).ravel(), expected, atol=1e-8)
