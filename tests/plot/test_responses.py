"""The pictures of a model of several responses."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.spatial.distance import cdist

import mralp
from mralp.empirical import pairs_in_bins

UNITS = np.outer([1, 20, 0.1], [1, 20, 0.1])
LONG = UNITS * [[1, 0.6, -0.5], [0.6, 1, -0.2], [-0.5, -0.2, 1]]
SHORT = UNITS * [[0.5, -0.1, 0.2], [-0.1, 0.3, 0], [0.2, 0, 0.4]]
NUGGET = UNITS * [[0.3, 0.2, 0.15], [0.2, 0.4, -0.1], [0.15, -0.1, 0.5]]
NAMES = ["a", "b", "c"]


def given(X, Y, kernel, tables, noise=None, censored=None, **settings):
    model = mralp.GaussianProcess(
        kernel, nugget=NUGGET, coregionalization=tables, multivariate=True, optimize=False
    )
    return model.set_params(**settings).fit(
        X, pd.DataFrame(Y, columns=NAMES), noise_variance=noise, censored=censored
    )


def panels():
    return Figure().subplots(3, 3)


def survey(size=90, seed=0, table=LONG):
    """a is in every other row, and the others are in all."""
    rng = np.random.default_rng(seed)
    X = rng.random((size, 2))
    whole = np.kron(np.exp(-cdist(X, X) / 0.1), table) + np.kron(np.eye(size), NUGGET)
    Y = (np.linalg.cholesky(whole) @ rng.standard_normal(3 * size)).reshape(size, 3)
    Y += [5, 90, 1]
    Y[1::2, 0] = np.nan
    return X, Y


@pytest.fixture(scope="module")
def model():
    return given(*survey(), mralp.Exponential(length_scale=0.1), [LONG])


def test_each_curve_is_the_expectation_of_its_dots():
    """The data sets have exactly the model's second moments, so their mean is the expectation."""
    x = np.arange(18.0)[:, None]
    measured = np.ones((18, 3), bool)
    measured[3::2, 0] = measured[4::2, 1] = False  # a and b share three rows
    noise = np.zeros((18, 3))
    noise[:6, 2] = 0.03
    distance = cdist(x, x)
    whole = np.kron(np.exp(-distance / 5), LONG) + np.kron(np.exp(-distance), SHORT)
    whole += np.kron(np.eye(18), NUGGET) + np.diag(noise.ravel())
    root = sqrtm(whole[measured.ravel()][:, measured.ravel()])
    kernel = mralp.Exponential(length_scale=5) + mralp.Exponential(length_scale=1)
    axes = panels()
    for values in root * len(root) ** 0.5:
        Y = np.full((18, 3), np.nan)
        Y[measured] = values
        fitted = given(x, Y + 3 * x, kernel, [LONG, SHORT], noise, trend="linear")
        mralp.plot.variogram(fitted, axes, bins=6, max_distance=6)

    assert [ax.get_ylabel() for ax in axes[:, 0]] == [
        "semivariance",
        "sill - cross covariance",
        "cross semivariance",
    ]
    for i, j in zip(*np.tril_indices(3), strict=True):

        def expected(h, i=i, j=j):
            nugget = NUGGET[i, j] + 0.01 * (i == j == 2)
            return nugget - LONG[i, j] * np.expm1(-h / 5) - SHORT[i, j] * np.expm1(-h)

        lines = axes[i, j].lines
        dots = [line.get_data() for line in lines if line.get_label() == "data"]
        lags, mean = np.mean(dots, axis=0)
        assert len(lags) > 3
        assert_allclose(mean, expected(lags), atol=1e-6 * UNITS[i, j])
        assert_allclose(lines[1].get_ydata(), expected(lines[1].get_xdata()), atol=1e-9)


def test_the_cross_variogram_is_the_usual_one_on_the_transformed_scale():
    X, Y = survey()
    fitted = given(
        X, np.exp(Y / 10), mralp.Exponential(length_scale=0.1), [LONG / 100], transform="log"
    )
    ax = mralp.plot.variogram(fitted, panels(), bins=2, max_distance=0.4)[1, 0]
    a, b = Y[::2, :2].T / 10
    products = np.subtract.outer(a, a) * np.subtract.outer(b, b) / 2
    distance = cdist(X[::2], X[::2])
    expected = [products[(distance > low) & (distance <= low + 0.2)].mean() for low in (0, 0.2)]
    assert_allclose(ax.lines[0].get_ydata(), expected)
    assert ax.get_title() == "a and b"


def test_with_limits_the_variograms_are_of_a_draw_of_the_fields():
    axes = panels()
    for seed in range(25):
        X, Y = survey(120, seed)
        sides = -1 * (Y < [4.3, 0, -9])
        Y[sides < 0] = 4.3
        fitted = given(X, Y, mralp.Exponential(length_scale=0.1), [LONG], censored=sides)
        mralp.plot.variogram(fitted, axes, bins=4, max_distance=0.3)
    for i, j in zip(*np.tril_indices(3), strict=True):
        dots = [x.get_data() for x in axes[i, j].lines if x.get_label() == "a draw, given the data"]
        lags, mean = np.mean(dots, axis=0)
        assert_allclose(mean, -LONG[i, j] * np.expm1(-lags / 0.1), atol=0.15 * UNITS[i, j])
        assert axes[i, j].lines[1].get_ydata()[0] == pytest.approx(0, abs=1e-9)


def test_distances_are_stretched_under_anisotropy():
    kernel = mralp.Exponential(length_scale=(0.3, 0.1), angle=40)
    ax = mralp.plot.variogram(given(*survey(), kernel, [LONG]), panels())[2, 0]
    distance, curve = ax.lines[1].get_data()
    assert_allclose(curve, NUGGET[2, 0] - LONG[2, 0] * np.expm1(-distance / 0.3), atol=1e-12)
    assert ax.get_xlabel() == "distance along the first axis"


def test_a_few_points_are_paired_with_a_sample_of_very_many():
    rng = np.random.default_rng(0)
    few, many = rng.random((30, 2)), rng.random((50_000, 2))
    edges = np.array([0, 0.01, 0.3])
    near, far = pairs_in_bins(few, edges, 2000, rng, many)
    assert len(near[0]) == (cdist(few, many) <= 0.01).sum()
    assert 900 < len(far[0]) < 6000
    assert_allclose(far[2], np.linalg.norm(few[far[0]] - many[far[1]], axis=1))


def test_the_triangle_makes_its_own_figure_and_refuses_one_panel(model):
    plt.switch_backend("agg")
    axes = mralp.plot.variogram(model)
    plt.close(axes[0, 0].figure)
    assert [[ax.axison for ax in row] for row in axes] == np.tri(3, dtype=bool).tolist()
    with pytest.raises(ValueError, match="need 3 x 3 axes"):
        mralp.plot.variogram(model, Figure().subplots())


@pytest.mark.parametrize(
    ("choice", "number"), [({}, 0), ({"response": "c"}, 2), ({"response": 1}, 1)]
)
def test_the_maps_are_of_one_response(choice, number, model):
    moments = model.predict([[0.25, 0.9]], return_std=True)
    for draw, expected in zip(
        (mralp.plot.prediction, mralp.plot.uncertainty), moments, strict=True
    ):
        ax = draw(model, Figure().subplots(), size=(10, 5), bounds=(0, 0, 1, 1), **choice)
        assert ax.images[0].get_array()[0, 2] == pytest.approx(expected[0, number])
        assert ax.get_title().endswith(f" {NAMES[number]}")


@pytest.mark.parametrize("number", [0, 2])
def test_the_residuals_are_those_of_dense_algebra(number):
    X, Y = survey()
    Y -= [5, 90, 1]
    fitted = given(X, Y, mralp.Exponential(length_scale=0.1), [LONG], trend=None)
    measured = ~np.isnan(Y)
    whole = np.kron(np.exp(-cdist(X, X) / 0.1), LONG) + np.kron(np.eye(len(X)), NUGGET)
    precision = np.linalg.inv(whole[measured.ravel()][:, measured.ravel()])
    errors = np.full(Y.shape, np.nan)
    errors[measured] = precision @ Y[measured] / precision.diagonal() ** 0.5
    ax = mralp.plot.residuals(fitted, Figure().subplots(), kind="map", response=NAMES[number])
    dots = ax.collections[0]
    rows = cdist(dots.get_offsets(), X).argmin(axis=1)
    assert sorted(rows) == np.flatnonzero(measured[:, number]).tolist()
    assert_allclose(dots.get_array(), errors[rows, number], atol=1e-6)


def test_the_terms_are_those_of_the_response():
    X, Y = survey()
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "depth": rng.random(90)})
    frame["crew"] = pd.Categorical(rng.choice(list("pqr"), 90))
    Y[:, 1] += 60 * frame.depth**2
    kernel = (
        mralp.Exponential(length_scale=0.1) + mralp.Smooth("depth") + mralp.RandomEffect("crew")
    )
    fitted = given(frame, Y, kernel, [LONG, SHORT, SHORT], coords=["x", "y"])
    field, smooth, crews = mralp.plot.terms(fitted, Figure().subplots(1, 3), response="b")
    assert field.get_title().startswith("b: ")

    depths, curve = smooth.lines[0].get_data()
    along = fitted.predict(frame.iloc[[0] * len(depths)].assign(depth=depths))[:, 1]
    assert_allclose(curve - curve[0], along - along[0], atol=1e-6)
    levels = [label.get_text() for label in crews.get_xticklabels()]
    by_crew = fitted.predict(frame.iloc[[0] * 3].assign(crew=levels))[:, 1]
    assert_allclose(np.diff(crews.lines[0].get_ydata()), np.diff(by_crew), atol=1e-6)
    west, east, south, north = field.images[0].get_extent()
    x = west + (east - west) * (np.arange(100) + 0.5) / 100
    top = frame.iloc[[0] * 100].assign(x=x, y=north - (north - south) / 200)
    assert_allclose(
        np.diff(field.images[0].get_array()[0]), np.diff(fitted.predict(top)[:, 1]), atol=1e-6
    )
    with pytest.raises(ValueError, match=r"Use plot\.terms"):
        mralp.plot.variogram(fitted)


def test_the_variogram_map_is_that_of_the_first_response(model):
    X, Y = survey()
    kernel = mralp.Exponential(variance=1, length_scale=0.1)
    alone = mralp.GaussianProcess(kernel, nugget=0.3, optimize=False).fit(X[::2], Y[::2, 0])
    ours, theirs = (mralp.plot.variogram_map(x, Figure().subplots()) for x in (model, alone))
    assert_allclose(*(ax.collections[0].get_array().filled(0) for ax in (ours, theirs)))
    assert ours.get_title() == "Semivariance of a"


@pytest.mark.parametrize("response", ["d", 3, -1, True, 1.0, None])
@pytest.mark.parametrize("name", ["prediction", "uncertainty", "terms", "residuals"])
def test_an_unknown_response_is_refused(name, response, model):
    with pytest.raises(ValueError, match=r"response must be one of \['a', 'b', 'c'\]"):
        getattr(mralp.plot, name)(model, response=response)


@pytest.mark.parametrize("name", ["partition", "covariance"])
def test_the_pictures_of_the_approximation_are_refused(name, model):
    with pytest.raises(ValueError, match="takes a model of one response"):
        getattr(mralp.plot, name)(model)
