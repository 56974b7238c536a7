"""Each warning fires where it should, and not on data from the model. nulls.py tries many more."""

import warnings

import numpy as np
import pytest

import mralp
from tests import dense
from tests.support import dense_tracks, given, uneven, wavy

pytestmark = pytest.mark.filterwarnings("error::mralp.ModelWarning")
X = wavy(900)[0]
y = dense.draw(dense.matern(1.5, 1, 0.15), X, 0.1, np.random.default_rng(0))


def warnings_of(model, *data):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.fit(*data)
    return [each.message for each in caught if each.category is mralp.ModelWarning]


@pytest.mark.parametrize("seed", range(12))
def test_none_fires_on_data_from_the_model(seed):
    rng = np.random.default_rng(seed)
    points = rng.random((600, 2))
    if seed % 2:
        points[:, 1] = np.round(6 * points[:, 1]) / 6
    nu, nugget = (0.5, 1.5, 2.5)[seed % 3], (0.001, 0.3)[seed // 6]
    values = dense.draw(dense.matern(nu, 1, 0.15), points, nugget, rng)
    model = mralp.GaussianProcess(mralp.Matern(nu))
    assert warnings_of(model, points, values) == []
    model.predict(rng.uniform(-0.1, 1.1, (100, 2)))


def test_wild_rows_are_named_and_their_neighbours_are_not():
    spoilt = y.copy()
    spoilt[[5, 300, 899]] += [4, -9, 6]
    model = mralp.GaussianProcess()
    (warning,) = warnings_of(model, X, spoilt)
    assert warning.rows == (300, 899, 5)
    assert "3 row(s) are wild" in str(warning)
    assert "row 300; row 899; row 5" in model.summary()


def test_a_large_known_error_is_not_wild():
    spoilt, noise = y.copy(), np.zeros(900)
    spoilt[5], noise[5] = 9, 50
    assert warnings_of(mralp.GaussianProcess(), X, spoilt, noise) == []


def test_skewed_values_and_their_remedy():
    found = warnings_of(mralp.GaussianProcess(), X, np.exp(y))
    assert any(
        "far from Gaussian" in str(each) and 'transform="power"' in str(each) for each in found
    )
    assert warnings_of(mralp.GaussianProcess(transform="power"), X, np.exp(y)) == []


def test_uneven_errors_and_their_remedy():
    data, model = uneven(1500)[:2], mralp.GaussianProcess(mralp.Exponential())
    assert any(
        "uniform" in str(w) and "stationary=False" in str(w) for w in warnings_of(model, *data)
    )
    assert warnings_of(model.set_params(stationary=False), *data) == []


def test_a_short_scale_that_hides_a_long_one_and_its_remedy():
    train = dense_tracks()[0]
    (warning,) = warnings_of(mralp.GaussianProcess(), *train)
    assert "across the gaps" in str(warning)
    assert "GaussianProcessCV" in str(warning)
    assert warnings_of(mralp.GaussianProcess(mralp.Matern() + mralp.Matern()), *train) == []


def test_given_parameters_are_not_judged():
    given(X, np.exp(3 * y))


@pytest.mark.parametrize(
    "question",
    [
        lambda model, at: model.predict(at),
        lambda model, at: model.predict_quantiles(at, 0.5),
        lambda model, at: model.predict_exceedance(at, 0.5),
        lambda model, at: model.sample_y(at[1230:1240]),
        lambda model, at: model.predict_average(at, np.arange(len(at))),
        lambda model, at: model.evaluate(at, at[:, 0]),
    ],
)
def test_far_targets(question):
    targets = wavy(5000)[0]
    targets[1235] = [0.5, 40]
    with pytest.warns(mralp.ModelWarning, match=r"1 of .* far from all data.*units") as caught:
        question(given(X, y), targets)
    assert caught[0].filename == __file__


def test_the_void_between_two_surveys_is_far():
    model = given(np.r_[X[:400], X[400:] + 20], y)
    model.predict([[0.5, 1.5], [20.5, 19.5]])
    with pytest.warns(mralp.ModelWarning, match="first row 1"):
        model.predict([[0.5, 0.5], [10, 10]])
