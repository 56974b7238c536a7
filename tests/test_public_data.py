"""Published and exact answers. docs/contributing.md says where the data come from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp import GaussianProcess
from tests.support import given, public_data, rms


def split(name):
    table = public_data(name)
    return table[table.split == "train"], table[table.split == "test"]


@pytest.mark.parametrize(
    ("method", "mean", "variance", "phi"),
    [("ml", 0.7766, 0.7517, 0.1827), ("reml", 0.7478, 0.8473, 0.2102)],
)
def test_geor_s100(method, mean, variance, phi):
    table = public_data("geor_s100")
    model = GaussianProcess(mralp.Exponential(), method=method).fit(table[["x", "y"]], table.value)
    found = [*model.coef_, model.kernel_.variance, model.kernel_.length_scale, model.nugget_]
    assert_allclose(found, [mean, variance, phi, 0], atol=2e-4)
    assert method == "reml" or model.log_likelihood_ == pytest.approx(-83.57, abs=0.005)


@pytest.mark.parametrize(
    ("trend", "coefficients", "parameters", "maximum"),
    [
        ("constant", [848.316], [48.138, 3510.233, 1.198], -242.10),
        ("linear", [912.48, -4.99, -16.46], [34.89, 1693.13, 0.81], -240.08),
    ],
)
def test_geor_elevation(trend, coefficients, parameters, maximum):
    table = public_data("geor_elevation")
    model = GaussianProcess(trend=trend).fit(table[["x", "y"]], table.value)
    found = [model.nugget_, model.kernel_.variance, model.kernel_.length_scale / np.sqrt(3)]
    # geoR stops a little short of a flat maximum, which the last line shows.
    assert_allclose(found, parameters, rtol=2e-3, atol=0.005)
    assert_allclose(model.coef_, coefficients, atol=0.01)
    assert model.log_likelihood_ == pytest.approx(maximum, abs=0.005)
    nugget, variance, phi = parameters
    published = mralp.Matern(variance=variance, length_scale=np.sqrt(3) * phi)
    assert 0 <= model.log_likelihood_ - model.log_likelihood(published, nugget) < 1e-3


def test_meuse_ordinary_kriging():
    table = public_data("meuse")
    kernel = mralp.Spherical(variance=0.59060780, length_scale=897.0209)
    model = given(table[["x", "y"]], np.log(table.zinc), kernel, 0.05066243)
    mean, std = model.predict([[181180, 333740]], return_std=True, include_nugget=True)
    assert mean == pytest.approx(6.499624, abs=1e-6)
    assert std**2 == pytest.approx(0.3198084, abs=1e-7)


def test_houses_are_close_to_exact_kriging():
    train, test = split("house_rambelli")
    kernel = mralp.Matern(variance=0.48967778700797876, length_scale=618.2155717795291)
    centred = train.log_price - 11.041556964930754
    model = given(train[["long", "lat"]], centred, kernel, 0.0787152849929405, trend=None)
    for _, part in test.groupby("subset"):
        mean, std = model.predict(part[["long", "lat"]], return_std=True, include_nugget=True)
        assert rms(mean - part.exact_mean) < 0.008
        assert rms(std**2 / part.exact_var - 1) < 0.01


@pytest.mark.slow
def test_heaton_satellite_scores():
    train, test = split("heaton_satellite")
    model = GaussianProcess(mralp.Exponential(), trend="linear")
    model.fit(train[["lon", "lat"]], train.temp)
    predictions = model.predict(test[["lon", "lat"]], return_std=True, include_nugget=True)
    scores = mralp.scores(test.temp, *predictions)
    assert model.converged_
    assert scores["rmse"] <= 1.68
    assert scores["crps"] <= 0.87
