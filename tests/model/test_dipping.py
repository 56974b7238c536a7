"""Anisotropy that is turned in three dimensions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import mralp
from mralp._model.field import ellipsoids
from tests import dense
from tests.support import APPROXIMATIONS, assert_gradient_matches, given, wavy

KERNEL = mralp.Matern(variance=1, length_scale=[0.6, 0.3, 0.08], angle=125, dip=-40, roll=25)


def test_the_covariance_is_that_of_turned_coordinates():
    X, y = wavy(60, 3)
    axes = Rotation.from_euler("ZYX", [125, 40, 25], degrees=True).as_matrix()
    assert axes[2, 0] < 0, "a negative dip points down"
    expected = dense.matern(1.5, 1, np.array(KERNEL.length_scale))(X @ axes, X @ axes)
    assert_allclose(given(X, y, KERNEL).covariance(X), expected, atol=1e-10)


@pytest.mark.parametrize("approximation", ["exact", "adaptive"])
def test_gradient(approximation):
    assert_gradient_matches(
        given(*wavy(250, 3), KERNEL, approximation=APPROXIMATIONS[approximation])
    )


def test_the_coordinates_of_the_search():
    coordinates = np.random.default_rng(0).standard_normal(6)
    plain = ellipsoids.from_coordinates(coordinates)
    assert_allclose(ellipsoids.to_coordinates(plain), coordinates)
    moved = [ellipsoids.from_coordinates(coordinates + step) - plain for step in 1e-7 * np.eye(6)]
    assert_allclose(ellipsoids.stretch(plain), np.transpose(moved) / 1e-7, atol=1e-5)


@pytest.mark.parametrize(
    "truth",
    [
        KERNEL,
        mralp.Matern(variance=1, length_scale=[0.8, 0.1, 0.07], angle=10, dip=88, roll=0),
        mralp.Matern(variance=1, length_scale=[0.2, 0.2, 0.2], angle=0, dip=0, roll=0),
    ],
)
def test_the_search_reaches_the_maximum(truth, tmp_path):
    X = np.random.default_rng(0).random((500, 3))
    y = mralp.simulate(X, truth, nugget=0.02, random_state=1)
    model = mralp.GaussianProcess(mralp.Matern(anisotropy="dipping")).fit(X, y)
    assert 0 < model.log_likelihood_ - model.log_likelihood(truth, 0.02) < 12
    if truth is KERNEL:
        report = model.summary()
        for name in ellipsoids.ANGLES:
            assert (
                abs(report.estimates[name] - getattr(truth, name))
                < 3 * report.standard_errors[name]
                < 30
            )
        model.save(tmp_path / "model")
        assert mralp.load(tmp_path / "model").kernel_ == model.kernel_


def test_bad_settings():
    with pytest.raises(ValueError, match="three coordinates"):
        given(*wavy(30), mralp.Matern(anisotropy="dipping"))
    with pytest.raises(ValueError, match='dip must be one number, with anisotropy="dipping"'):
        mralp.Matern(anisotropy="axes", dip=5)
