import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mralp
from tests.support import every_approximation, given, wavy

X, y = wavy(300)


@pytest.fixture
def ax():
    return Figure().subplots()


@every_approximation
def test_every_picture_draws_on_the_given_axes(approximation):
    model, figure = given(X, y, approximation=approximation), Figure(dpi=30)
    for name, ax in zip(mralp.plot.__all__, figure.subplots(2, 3).ravel(), strict=True):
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
