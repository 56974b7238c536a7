"""Terms that the data cannot support get a sound fit with a note, or a clear error."""

import numpy as np
import pandas as pd
import pytest

import mralp
from mralp import GaussianProcess, Matern, RandomEffect, Smooth
from tests.support import rms, wavy

PLACES, Y = wavy(300)
TABLE = pd.DataFrame(PLACES, columns=["x", "y"])
NUMBER = np.arange(300)
XY = ["x", "y"]


def fit(kernel, column, y=Y, **settings):
    return GaussianProcess(kernel, **settings).fit(TABLE.assign(u=column), y)


@pytest.mark.parametrize(
    ("term", "column", "message"),
    [
        (RandomEffect("u"), "only", "one level"),
        (RandomEffect("u"), NUMBER, "a level for every row"),
        (RandomEffect("u") + RandomEffect("u"), NUMBER % 9, "cannot be told apart"),
        (Smooth("u") + Smooth("u", size=6), NUMBER, "cannot be told apart"),
        (Smooth("u"), NUMBER % 2, "three different values"),
        (Smooth("u", period=2), NUMBER, "within the period"),
        (Smooth("u"), ["a", "b", "c"] * 100, "holds classes"),
        (Matern(by="u"), 0.0, "'?u'? is (constant|zero in every row)"),
        (RandomEffect("x", by="u"), ["a", "b", "c"] * 100, "slope needs numbers"),
        (Smooth("v"), NUMBER, "The kernel has 'v'"),
        (RandomEffect("u"), np.where(NUMBER == 5, None, "a"), "'u'"),
    ],
)
def test_refusals(term, column, message):
    with pytest.raises(ValueError, match=message):
        fit(Matern() + term, column)


def test_too_many_levels():
    X, y = wavy(12_000)
    with pytest.raises(ValueError, match="6,000 levels, and the limit is 5,000"):
        GaussianProcess(Matern() + RandomEffect(2)).fit(np.c_[X, np.arange(12_000) // 2], y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"approximation": mralp.MRA((2,), 9)}, "balanced"),
        ({"stationary": False}, "stationary"),
    ],
)
def test_settings_that_take_no_terms(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(Matern() + Smooth("u"), NUMBER, **settings)


def test_a_smooth_of_three_values_is_their_three_means():
    with pytest.warns(mralp.ModelWarning, match="only 3 different values"):
        model = fit(Matern() + Smooth("u"), NUMBER % 3, Y + 2 * (NUMBER % 3 == 1))
    at = pd.DataFrame({"x": 0.5, "y": 0.5, "u": [0, 1, 2]})
    assert np.diff(model.predict(at)) == pytest.approx([2, -2], abs=0.1)


def test_a_class_without_rows_is_left_out_and_refused_later():
    classes = pd.Categorical(["a", "c"] * 150, ["a", "b", "c"])
    model = fit(Matern(by="u"), classes)
    assert model.log_likelihood_ == fit(Matern(by="u"), ["a", "c"] * 150).log_likelihood_
    with pytest.raises(ValueError, match="'b'"):
        model.predict(TABLE.assign(u="b"))


def test_a_class_with_one_row():
    model = fit(Matern() + Matern(by="u"), np.where(NUMBER == 0, "rare", "common"))
    assert model.nugget_ == pytest.approx(0.04, rel=0.3)


def test_numbers_that_look_like_labels():
    with pytest.warns(mralp.ModelWarning, match="look like labels"):
        fit(Matern(by="u"), 2000 + NUMBER % 4)


def test_two_fields_that_are_the_same_fit_as_one():
    single = fit(Matern(active_dims=XY), NUMBER, coords=XY)
    double = fit(Matern(active_dims=XY) + Matern(active_dims=XY), NUMBER, coords=XY)
    assert double.log_likelihood_ > single.log_likelihood_ - 0.01
    X = TABLE.assign(u=NUMBER)
    assert rms(double.predict(X) - single.predict(X)) < 0.02


def test_terms_that_are_not_there_go_to_zero_and_leave_the_others_their_errors():
    X = TABLE.assign(u=np.random.default_rng(3).random(300), group=NUMBER % 10)
    model = GaussianProcess(Matern() + Smooth("u") + RandomEffect("group")).fit(X, Y)
    assert model.converged_
    assert model.predict_terms(X).std().iloc[2:].max() < 0.03
    assert "variance_1" in model.summary().standard_errors
