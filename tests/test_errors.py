"""Bad input gets an error that names the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import mralp
from mralp import MLP, MRA, MRALP, GaussianProcess, Matern
from mralp._solver import jitter, memory
from tests.support import given, wavy

X, y = wavy(60)


def spoilt(array, value):
    array = array.copy()
    array[[7, 9]] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X[:, 0], y), r"reshape\(-1, 1\)"),
        ((X.T, y), r"pass X\.T"),
        ((X, y[:-1]), "one row for each of the 60 rows"),
        ((X, np.ones((60, 2, 2))), "y must"),
        ((X[:0], y[:0]), "no rows"),
        ((spoilt(X, np.nan), y), "X contains NaN or infinity in 2 row.*first in row 7"),
        ((X, spoilt(y, np.inf)), "y contains NaN or infinity in 2 row.*first in row 7"),
        ((X, np.ma.masked_greater(y, 0)), "y contains NaN"),
        ((X, spoilt(y, 1e200)), "change the units"),
        ((X, ["a"] * 60), "real numbers"),
        ((X, y, spoilt(y**2, -1)), "negative in 2 row.*first in row 7"),
        ((X[:1], y[:1]), "cannot be estimated from 1 sample"),
        ((0 * X, y), "every row is at one location"),
        ((X, 0 * y + 3), "y is constant"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises(ValueError, match=message):
        GaussianProcess().fit(*arguments)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kernel": "matern"}, "mralp kernel"),
        ({"nugget": -1}, "zero or more"),
        ({"trend": "cubic"}, "'quadratic'"),
        ({"method": "map"}, "'reml'"),
        ({"approximation": "quick"}, "'balanced'"),
        ({"n_threads": 0}, "at least 1"),
        ({"fixed": ["range"]}, "'length_scale'"),
        ({"fixed": ["nugget"]}, "has no value"),
        ({"coords": ["east"]}, "positions 0 to 1"),
        ({"lonlat": "yes"}, "True or False"),
        ({"lonlat": True, "coords": [0]}, "two coordinates"),
        ({"lonlat": True, "kernel": Matern(anisotropy="dipping")}, "projected coordinates"),
        ({"kernel": Matern(anisotropy="zonal")}, "needs lonlat=True"),
        ({"kernel": Matern(length_scale=(1, 2, 3))}, "needs 2"),
        ({"coords": [0, 0]}, "each once"),
        ({"approximation": MRA((2,), 5, domain=((0, 0), (0.5, 1)))}, "outside domain"),
        ({"approximation": MRA((2,), 5, domain=(0, 1))}, "domain has 1 coordinates"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        GaussianProcess(**settings).fit(X, y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matern(variance=0), "above zero"),
        (lambda: Matern(length_scale=np.nan), "finite"),
        (lambda: Matern(nu=-1), "nu must be"),
        (lambda: Matern(nu=1e4), "Gaussian"),
        (lambda: Matern(anisotropy="tilted"), "'rotated'"),
        (lambda: Matern(anisotropy="axes", angle=3), "rotated"),
        (lambda: mralp.CustomKernel(lambda h: str(h)), "Numba cannot compile"),
        (lambda: mralp.CustomKernel(lambda h: np.sin(h) / h), "nan at h = 0"),
        (lambda: mralp.simulate(X, Matern(variance=1)), "value for length_scale"),
        (lambda: mralp.variogram(X, y, bins=[2, 1]), "rise"),
        (lambda: mralp.SphericalTaper(0), "range"),
        (lambda: mralp.Adaptive(detail=100), "between"),
        (lambda: MRALP((2, 2), 10), "either rank"),
        (lambda: MRALP((2, 2), 10, rank=5, tol=1), "either rank"),
        (lambda: MRALP((2, 2), 10, rank=20), "Lower the rank"),
        (lambda: MRALP((2, 2), (10, 5, 5), rank=2), "3 values for 2 levels"),
        (lambda: MRA((2, 0), 10), "at least 1"),
        (lambda: MRA(4, 10), "sequence"),
        (lambda: MRA((64,) * 6, 10), "fewer splits"),
        (lambda: MLP(rank=5), "none was given"),
    ],
)
def test_impossible_objects(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_bad_questions():
    with pytest.raises(NotFittedError):
        GaussianProcess().predict(X)
    frame = pd.DataFrame(X, columns=["east", "north"])
    model = given(frame, y)
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[["north", "east"]])
    with pytest.raises(ValueError, match="transposed"):
        model.predict(X.T)
    with pytest.raises(ValueError, match="not both"):
        model.predict(X, return_std=True, return_cov=True)
    with pytest.raises(ValueError, match="60 rows"):
        model.solve(y[:5])
    with pytest.raises(ValueError, match="return_gradient=True"):
        model.log_likelihood(by_rows=True)
    with pytest.raises(ValueError, match="negative in 2 row"):
        model.log_likelihood(noise_variance=spoilt(y**2, -1))


@pytest.mark.parametrize(
    ("groups", "weights", "message"),
    [
        ([0] * 59, None, "one label for each"),
        ([np.nan] * 60, None, "cannot be sorted"),
        ([None, "a"] * 30, None, "cannot be sorted"),
        (["a", "b"] * 30, [1, 0] * 30, "group b"),
        (["a", "b"] * 30, [-1, 1] * 30, "group a"),
    ],
)
def test_bad_groups(groups, weights, message):
    with pytest.raises(ValueError, match=message):
        given(X, y).predict_average(X, groups, weights)


def test_too_many_dimensions():
    with pytest.raises(ValueError, match=r"at most 4 dimensions.*coords="):
        GaussianProcess(approximation=mralp.Adaptive()).fit(*wavy(1001, 5))
    X5, y5 = wavy(1001, 5)
    with pytest.raises(ValueError, match=r"at most 4 dimensions.*coords="):
        GaussianProcess(family="binomial").fit(X5, y5 > 0)
    with pytest.raises(ValueError, match="A taper works in at most 3"):
        GaussianProcess(approximation=MLP(5, taper=mralp.WendlandTaper(1))).fit(*wavy(50, 4))
    with pytest.raises(ValueError, match="not valid in 4"):
        GaussianProcess(mralp.Spherical()).fit(*wavy(50, 4))


def test_repeated_locations_with_a_zero_nugget():
    with pytest.raises(ValueError, match="Rows 7 and 9 have one location"):
        given(spoilt(X, 0.5), y, nugget=0)


def test_collinear_covariates_are_named():
    frame = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "feet": y**2, "metres": 0.3 * y**2})
    with pytest.raises(ValueError, match="metres is collinear with feet"):
        GaussianProcess(coords=["east", "north"]).fit(frame, y)


def test_a_matrix_that_cannot_be_factorised(monkeypatch):
    monkeypatch.setattr(jitter.Jitter, "observations", 0.0)
    with pytest.raises(np.linalg.LinAlgError, match=r"near row \d+.*Use a larger nugget"):
        given(X, y, mralp.Gaussian(variance=1, length_scale=5), 0)


@pytest.mark.filterwarnings("ignore:This mralp was built without OpenMP")
def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 2**33)
    many = wavy(200_000)
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB.*balanced"):
        given(*many, approximation="exact")
    with pytest.raises(MemoryError, match="shorter taper range"):
        given(*many, approximation=MLP(rank=5, taper=mralp.SphericalTaper(1)))
    with pytest.raises(MemoryError, match="standard deviations alone"):
        given(X, y).predict(many[0], return_cov=True)
