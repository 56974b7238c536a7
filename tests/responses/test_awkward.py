"""Responses that cannot be fitted, or hardly: a clear error that names one, or a note."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp._plan import neighbours
from tests.responses.cases import ERRORS, FIELD, cokriging, dense_of, sparse_survey

X, VALUES, T, FIELDS, _ = sparse_survey(120, 100, 0.6)
Y = pd.DataFrame(VALUES, columns=["Cd", "Ni", "Zn"])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (3.0, "'Cu' is constant"),
        (0.0, "'Cu' is constant"),
        (np.nan, "'Cu' has no values"),
        (None, "'Cu' has no values"),
        (Y["Ni"], "'Cu' is a copy or a multiple of 'Ni'"),
        (7 - 1e6 * Y["Cd"], "'Cu' is a copy or a multiple of 'Cd'"),
        ((3.3 * Y["Zn"]).astype(np.float32), "'Cu' is a copy or a multiple of 'Zn'"),
        (100 - Y["Ni"] - Y["Zn"], "'Cu' is a weighted sum of 'Ni' and 'Zn'"),
        (Y["Ni"].where(Y.index == 5), "'Cu': 1 value"),
        (Y["Ni"].replace(Y["Ni"][7], np.inf), "infinity.* row 7"),
        ("high", "real numbers"),
    ],
)
def test_a_bad_response_is_named(column, message):
    with pytest.raises(ValueError, match=message):
        cokriging().fit(X, Y.assign(Cu=column))


def test_a_multiple_is_a_copy_in_logarithms():
    with pytest.raises(ValueError, match="'Cu' is a copy or a multiple of 'Ni'"):
        cokriging(transform="log").fit(X, np.exp(Y.assign(Cu=2 * Y["Ni"] + 1)))


@pytest.mark.parametrize("digits", [1, 2])
def test_a_rounded_copy_says_what_its_rounding_errors_do(digits):
    copy = (2.54 * Y["Ni"]).round(digits)
    model = cokriging().fit(X, Y.assign(Cu=copy))
    other = cokriging().fit(X, Y.assign(Cu=copy - 2.54 * Y["Ni"]))
    mixing = np.eye(4)
    mixing[3, 1] = 2.54
    field, nugget = (mixing @ x @ mixing.T for x in (*other.coregionalization_, other.nugget_))
    value = model.log_likelihood(other.kernel_, nugget, coregionalization=field)
    assert value == pytest.approx(other.log_likelihood_, abs=1e-5)
    assert model.converged_
    assert model.log_likelihood_ > value - 0.5  # chance gives such noise several maxima


def test_a_response_of_pure_noise():
    noise = np.random.default_rng(0).normal(size=len(X))
    model = cokriging().fit(X, Y.assign(Cu=noise))
    assert model.converged_
    assert model.predict(T)[:, 3].std() < 0.3
    assert model.nugget_[3, 3] == pytest.approx(1, abs=0.3)


def test_hundreds_of_columns_are_refused_before_x_is_read():
    with pytest.raises(ValueError, match=r"up to 10 responses, and y has 500.*many fields"):
        cokriging().fit(None, np.zeros((120, 500)))


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"family": "poisson"}, {}, 'does not go with family="poisson"'),
        ({"family": "delta_gamma"}, {}, "does not go with family"),
        ({"stationary": False}, {}, "does not go with stationary=False"),
        ({"approximation": mralp.MRA((2,), 5)}, {}, "MRA takes one response"),
        ({"transform": ["log", None]}, {}, "one for each of the 3 responses"),
        ({"transform": [None, "log", None]}, {}, "response 'Ni'.* above zero"),
        ({"nugget": np.eye(2)}, {}, "3 x 3 matrix"),
        ({"nugget": FIELD - 0.5 * np.eye(3)}, {}, "positive semi-definite"),
        ({"coregionalization": [FIELD, FIELD]}, {}, "for each of the kernel's 1 term"),
        ({}, {"noise_variance": [1, 2]}, "one for each of the 3 responses"),
        ({}, {"noise_variance": [0, -1, 0]}, "response 'Ni'.* negative"),
        ({}, {"noise_variance": np.full(Y.shape, np.nan)}, "response 'Cd'.* NaN"),
        ({}, {"censored": [0, 0, -1]}, "response 'Zn'.* censored"),
        ({}, {"exposure": 2}, "no meaning"),
    ],
)
def test_bad_settings(settings, arguments, message):
    with pytest.raises(ValueError, match=message):
        cokriging(**settings).fit(X, Y, **arguments)


def test_one_response_and_its_arguments():
    with pytest.raises(ValueError, match="two or more responses"):
        cokriging().fit(X, Y["Ni"])
    with pytest.raises(ValueError, match="pass multivariate=True"):
        mralp.GaussianProcess().fit(X, Y)
    with pytest.raises(ValueError, match="coregionalization needs multivariate=True"):
        mralp.GaussianProcess(coregionalization=FIELD).fit(X, Y["Ni"])


def test_coordinates_that_cannot_serve():
    with pytest.raises(ValueError, match="every row is at one location"):
        cokriging().fit(0 * X, Y)
    with pytest.raises(ValueError, match=r"31 columns.* limit is 30"):
        cokriging().fit(np.tile(X, 16)[:, :31], Y)


def test_a_class_that_a_response_lacks():
    table = pd.DataFrame(X, columns=["x", "y"]).assign(rock=np.where(Y.index < 100, "b", "a"))
    with pytest.raises(ValueError, match=r"'Cd': It has no value where 'rock' is 'a'"):
        cokriging().fit(table, Y)
    kernel = mralp.Exponential() + mralp.RandomEffect("rock")
    assert np.isfinite(cokriging(kernel).fit(table, Y).predict(table)).all()


def test_an_empty_row_changes_nothing():
    plain = cokriging().fit(X, Y)
    model = cokriging().fit(np.r_[[[9, 9]], X], np.ma.masked_invalid(np.r_[[[np.nan] * 3], Y]))
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-8)
    assert np.isnan(model.loo()[0][0]).all()
    assert_allclose(model.loo()[0][1:], plain.loo()[0], atol=1e-5)


@pytest.mark.filterwarnings("always::mralp.ModelWarning")
def test_warnings_name_the_response_and_the_row():
    wild = Y.copy()
    wild.loc[:10, "Zn"] = np.nan
    wild.loc[77, "Zn"] += 12
    with pytest.warns(mralp.ModelWarning, match="'Zn': 1 row.* row 77") as caught:
        cokriging().fit(X, wild)
    assert caught[0].message.rows == (77,)
    with pytest.warns(mralp.ModelWarning, match="'Cd': 6 values say little"):
        cokriging().fit(X, Y.assign(Cd=Y["Cd"][:6]))


def test_what_takes_one_response_says_so():
    model = cokriging().fit(X, Y)
    for question in (model.solve, model.covariance):
        with pytest.raises(ValueError, match="takes a model of one response"):
            question(X)


@pytest.mark.filterwarnings("always::mralp.ModelWarning")
def test_neighbours_that_fall_short_say_by_how_much(monkeypatch):
    monkeypatch.setattr(neighbours, "_MOST_OF_RESPONSES", 24)
    points, values, *_ = sparse_survey(600, 0, 1, nu=1.5, length=0.4)
    given = {"coregionalization": FIELD, "nugget": ERRORS, "optimize": False}
    model = cokriging(mralp.Matern(length_scale=0.4), approximation="neighbours", **given)
    with pytest.warns(mralp.ModelWarning, match="Neighbours see too little") as caught:
        model.fit(points, values)
    loss = dense_of(model, points, values).log_likelihood() - model.log_likelihood_
    stated = float(str(caught[0].message).split("about ")[1].split()[0])
    assert stated == pytest.approx(loss, abs=3 * (2 * stated) ** 0.5)
