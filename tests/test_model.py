"""The estimator's contract."""

import multiprocessing
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import LinAlgWarning
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import mralp
from mralp import GaussianProcess
from tests.support import every_approximation, given, wavy

X, y = wavy(400)
NEW = wavy(30, seed=1)[0]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (mralp.Exponential(variance=2, length_scale=0.3), kernels.Matern(0.3, nu=0.5)),
        (mralp.Matern(2.5, variance=2, length_scale=0.3), kernels.Matern(0.3, nu=2.5)),
        (mralp.Gaussian(variance=2, length_scale=0.3), kernels.RBF(0.3)),
    ],
)
def test_agrees_with_scikit_learn(ours, theirs):
    peer = GaussianProcessRegressor(2 * theirs, alpha=0.05, optimizer=None).fit(X, y)
    model = given(X, y, ours, trend=None)
    assert model.log_likelihood_ == pytest.approx(peer.log_marginal_likelihood_value_, abs=1e-8)
    pairs = zip(
        model.predict(NEW, return_cov=True), peer.predict(NEW, return_cov=True), strict=True
    )
    for found, expected in pairs:
        assert_allclose(found, expected, rtol=0, atol=1e-8)


@every_approximation
def test_log_likelihood_at_other_data_leaves_the_model_alone(approximation):
    model = given(X, y, approximation=approximation)
    before, responses = model.predict(NEW), np.random.default_rng(0).standard_normal((400, 35))
    other = mralp.Exponential(variance=2, length_scale=0.1)
    values = model.log_likelihood(other, 0.3, responses)
    assert values.shape == (35,)
    for column in (0, 34):
        assert values[column] == pytest.approx(
            model.log_likelihood(other, 0.3, responses[:, column])
        )
    slopes = model.log_likelihood(y=responses[:, :2], return_gradient=True)[1]
    single = model.log_likelihood(y=responses[:, 1], return_gradient=True)[1]
    assert {name: slope[1] for name, slope in slopes.items()} == pytest.approx(single)
    assert_array_equal(model.predict(NEW), before)
    assert model.log_likelihood() == model.log_likelihood_


def test_coefficients_are_in_the_users_units():
    frame = pd.DataFrame({"depth": y**2, "east": 100 + X[:, 0], "north": X[:, 1] - 7})
    values = 3 + 2 * frame.east - frame.north**2 + 0.5 * frame.depth
    model = given(frame, values, trend="quadratic", coords=["east", "north"])
    assert_allclose(model.coef_, [3, 2, 0, 0, 0, -1, 0.5], atol=1e-6)
    assert "north*north" in model.summary()


@every_approximation
def test_prediction_far_away_at_a_datum_and_at_no_points(approximation):
    model = given(X, y, trend=None, approximation=approximation)
    mean, std = model.predict([[1e6, -1e6], X[0]], return_std=True)
    assert (mean[0], std[0] ** 2) == pytest.approx((0, 1.3))
    assert 0 < std[1] ** 2 < 0.05
    assert [part.shape for part in model.predict(X[:0], return_std=True)] == [(0,), (0,)]
    assert model.predict(X[:0], return_cov=True)[1].shape == (0, 0)


@every_approximation
def test_far_away_the_trend_is_left(approximation):
    model = given(X, y + 3 * X[:, 0], trend="linear", approximation=approximation)
    assert model.predict([[50, -70]])[0] == pytest.approx(model.coef_ @ [1, 50, -70])
    model = given(X, y, approximation=approximation)
    expected = 1.3 + model.summary().standard_errors["intercept"] ** 2
    assert model.predict([[50, -70]], return_std=True)[1][0] ** 2 == pytest.approx(expected)


@every_approximation
def test_a_zero_nugget_interpolates(approximation):
    kernel = mralp.Exponential(variance=1, length_scale=0.2)
    mean, std = given(X, y, kernel, 0, approximation=approximation).predict(X, return_std=True)
    assert_allclose(mean, y, atol=1e-6)
    assert std.max() < 1e-3


@every_approximation
def test_a_singular_matrix_gets_a_jitter_that_is_reported(approximation):
    kernel, smooth = mralp.Gaussian(variance=1, length_scale=5), np.sin(X[:, 0])
    with pytest.warns(LinAlgWarning, match="jitter"):
        model = given(X, smooth, kernel, 0, approximation=approximation)
    assert "jitter" in model.summary()
    assert_allclose(model.predict(NEW), np.sin(NEW[:, 0]), atol=5e-3)


def test_inputs_are_converted_and_never_changed():
    whole = np.rint(1000 * X)
    kernel = mralp.Matern(variance=1, length_scale=200)
    expected = given(whole, y, kernel).predict(whole)
    frozen = np.repeat(whole, 2, axis=1)[:, ::2]
    frozen.flags.writeable = False
    for form in (
        whole.astype(int),
        whole.astype("f4"),
        whole.tolist(),
        frozen,
        pd.DataFrame(whole),
    ):
        assert_array_equal(given(form, list(y), kernel).predict(form), expected)
    points, values = whole.copy(), y.copy()
    model = given(points, values, kernel)
    assert_array_equal(points, whole)
    points[:], values[:] = 0, 0
    assert_array_equal(model.predict(whole), expected)


@every_approximation
def test_pickle_clone_and_python_threads_give_the_same_numbers(approximation):
    model = given(X, y, approximation=approximation)
    expected = model.predict(NEW, return_std=True)
    copies = [model, model, pickle.loads(pickle.dumps(model)), clone(model).fit(X, y)] * 2
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda copy: copy.predict(NEW, return_std=True), copies):
            assert_allclose(found, expected, atol=1e-12)


def likelihood_of_a_new_model():
    return given(*wavy(3000)).log_likelihood_


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_works_after_the_parent_has_used_threads():
    expected = likelihood_of_a_new_model()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(likelihood_of_a_new_model).get(60) == pytest.approx(expected)


def test_joblib_workers_fit_and_predict_the_same():
    points, values = wavy(1200)
    model = GaussianProcess().fit(points, values)
    tasks = [joblib.delayed(model.predict)(NEW), joblib.delayed(clone(model).fit)(points, values)]
    predicted, refitted = joblib.Parallel(2)(tasks)
    assert_allclose(predicted, model.predict(NEW), atol=1e-10)
    assert_allclose(refitted.predict(NEW), model.predict(NEW), atol=1e-6)


def test_the_library_prints_nothing(capfd):
    model = GaussianProcess().fit(X, y)
    model.predict(NEW)
    assert capfd.readouterr() == ("", "")
    assert f"{model.log_likelihood_:,.2f}" in model.summary()


def test_verbose_shows_bars_on_standard_error(capfd):
    model = GaussianProcess(verbose=True).fit(X[:50], y[:50])
    model.predict(np.zeros((150_000, 2)))
    out, err = capfd.readouterr()
    assert out == ""
    assert "Fitting" in err
    assert "Predicting: 100%" in err


@pytest.mark.parametrize("n", [300, 2500])
def test_repeated_and_almost_repeated_locations_are_replicates(n):
    points, values = wavy(n)
    spot = np.full((500, 2), 0.4) + 1e-9 * (np.arange(500) % 2)[:, None]
    noise = 0.2 * np.random.default_rng(1).standard_normal(500)
    model = GaussianProcess().fit(np.vstack([points, spot]), np.r_[values, noise - 0.14])
    assert model.nugget_ == pytest.approx((500 * noise.var() + n * 0.04) / (500 + n), rel=0.1)
    assert model.predict(spot[:1])[0] == pytest.approx(noise.mean() - 0.14, abs=0.005)


@pytest.mark.parametrize("second", [0, 1], ids=["constant coordinate", "diagonal"])
def test_points_on_a_line_fit_as_they_do_in_one_dimension(second):
    along, values = wavy(2500, 1)
    line = GaussianProcess(trend="linear").fit(along, values)
    plane = GaussianProcess(trend="linear").fit(np.c_[along, 5 + second * along], values)
    assert plane.log_likelihood_ == pytest.approx(line.log_likelihood_, abs=0.5)


def test_one_row_and_constant_values_with_given_parameters():
    assert given([[1, 2]], [7]).predict([[0, 0]]) == pytest.approx(7)
    assert given(X, 0 * y + 3).predict(NEW) == pytest.approx(3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("n", [300, 2500])
def test_a_gaussian_kernel_is_fitted_with_a_zero_nugget(n):
    points, values = wavy(n, noise=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LinAlgWarning)
        model = GaussianProcess(mralp.Gaussian(), nugget=0, fixed=["nugget"]).fit(points, values)
    assert ("jitter" in model.summary()) == bool(caught)
    assert_allclose(model.predict(NEW), wavy(30, seed=1, noise=0)[1], atol=2e-3)
