import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mralp
from tests.support import every_approximation, given, uneven, wavy

X, y = wavy(300)


@pytest.fixture
def ax():
    return Figure().subplots()


@every_approximation
def test_every_picture_draws_on_the_given_axes(approximation):
    model, figure = given(X, y, approximation=approximation), Figure(dpi=30)
    for name, ax in zip(mralp.plot.__all__, figure.subplots(1, 8), strict=True):
        assert getattr(mralp.plot, name)(model, ax) is ax
        assert ax.has_data()
    figure.draw_without_rendering()


def test_the_map_is_north_up(ax):
    model = given(X, y)
    image = mralp.plot.prediction(model, ax, size=(10, 5), bounds=(0, 0, 1, 1)).images[0]
    assert image.origin == "upper"
    assert image.get_array()[0, 2] == pytest.approx(model.predict([[0.25, 0.9]])[0])


def test_the_variogram_shows_the_fitted_curve(ax):
    kernel = mralp.Exponential(variance=2, length_scale=(0.3, 0.1), angle=40)
    distance, curve = mralp.plot.variogram(given(X, y, kernel), ax).lines[1].get_data()
    assert_allclose(curve, 0.05 + 2 * (1 - np.exp(-distance / 0.3)))


@pytest.mark.parametrize("kind", ["quantiles", "fitted", "map"])
@pytest.mark.parametrize("dimensions", [1, 3])
def test_residuals_in_other_dimensions(kind, dimensions, ax):
    assert mralp.plot.residuals(given(*wavy(60, dimensions)), ax, kind=kind).has_data()


def test_the_variogram_allows_for_each_pairs_known_errors():
    rng = np.random.default_rng(0)
    points = np.r_[rng.random((300, 2)), 0.08 * rng.random((200, 2))]
    noise, kernel = np.repeat([0.01, 4], [300, 200]), mralp.Matern(variance=1, length_scale=0.1)
    ax, excess = Figure().subplots(), []
    for field in mralp.simulate(points, kernel, n_samples=20, random_state=0).T:
        model = given(points, field + noise**0.5 * rng.standard_normal(500), kernel, 0, noise)
        dots, curve = mralp.plot.variogram(model, ax, bins=10).lines[-2:]
        excess.append(dots.get_ydata() - np.interp(dots.get_xdata(), *curve.get_data()))
    assert abs(np.mean(excess, axis=0)).max() < 0.3


def test_pictures_of_a_transformed_model_with_local_variance():
    points, values = uneven(500)[:2]
    model = mralp.GaussianProcessCV().fit(points, np.exp(values / 2))
    for name in mralp.plot.__all__:
        assert getattr(mralp.plot, name)(model, Figure().subplots()).has_data()
    errors = mralp.plot.residuals(model, Figure().subplots()).lines[0].get_xydata()
    assert abs(np.diff(errors)).mean() < 0.2
    image = mralp.plot.prediction(model, Figure().subplots(), size=(9, 9)).images[0].get_array()
    assert np.allclose(image, model.predict_grid((9, 9))["mean"])
    assert (np.exp(model.predict_grid((9, 9), latent=True)["mean"]) != image).all()


def test_a_variogram_map_has_its_valley_along_the_anisotropy():
    X = np.random.default_rng(0).random((2500, 2))
    kernel = mralp.Matern(variance=1, length_scale=[0.2, 0.03], anisotropy="rotated", angle=60)
    model = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(
        X, mralp.simulate(X, kernel, random_state=0)
    )
    image = mralp.plot.variogram_map(model, max_distance=0.1).collections[0].get_array()
    assert 15 * image[:12].mean(axis=1).argmin() == 60
