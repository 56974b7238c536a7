import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mralp
from tests.automatic.cases import XY, chosen, field, network, pasted
from tests.support import public_data, rms

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mralp.ModelWarning"),
]


def test_of_ten_covariates_only_the_bent_one_gets_a_smooth_and_the_line_repeats_the_fit():
    X, y, rng = field(500)
    X[[f"u{i}" for i in range(10)]] = rng.random((500, 10))
    y += np.sin(6 * X.u3.to_numpy()) + X.u5.to_numpy()
    model = mralp.GaussianProcessCV(coords=XY).fit(X, y)
    assert chosen(model).terms == "a smooth of u3"
    assert (model.cv_results_.terms != "none").sum() <= 3
    assert_allclose(pasted(model).fit(X, y).predict(X + 0.01), model.predict(X + 0.01), atol=0.01)


def test_a_class_of_many_levels_gets_a_random_effect_and_takes_a_new_label():
    X, y, rng = field(500)
    vessel = rng.integers(60, size=500)
    X["vessel"] = [f"v{i}" for i in vessel]
    model = mralp.GaussianProcessCV(coords=XY).fit(X, y + rng.normal(0, 0.5, 60)[vessel])
    assert chosen(model).terms == "a random effect of vessel"
    known, new = (model.predict(each, True)[1] for each in (X[:9], X[:9].assign(vessel="new")))
    assert (new > known).all()


def test_groups_that_are_a_column_get_a_random_effect_and_others_a_hint():
    X, y, rng = field(400)
    team = rng.integers(15, size=400)
    y += rng.normal(0, 0.7, 15)[team]
    model = mralp.GaussianProcessCV(coords=XY).fit(X.assign(team=team), y, groups=team)
    assert "whole groups" in " ".join(model.summary().split())
    assert chosen(model).terms == "a random effect of team"
    without = mralp.GaussianProcessCV().fit(X, y, groups=team)
    assert "add them to X" in " ".join(without.summary().split())


def test_places_that_repeat_get_offsets():
    X, y, rng = field(80, nugget=0.6)
    X = X.loc[X.index.repeat(5)]
    model = mralp.GaussianProcessCV().fit(X, y.repeat(5) + rng.normal(0, 0.1, 400))
    new = model.predict(X[::5] + 0.002, True)[1]
    assert np.median(new) > 0.5  # a place's own rows say little of one beside it


def test_counts_get_a_smooth():
    X, y, rng = field(400, nugget=0)
    X["depth"] = rng.random(400)
    counts = rng.poisson(np.exp(2 + y / 2 - 8 * (X.depth - 0.5) ** 2))
    model = mralp.GaussianProcessCV(coords=XY, family="poisson").fit(X, counts)
    assert chosen(model).terms == "a smooth of depth"


@pytest.mark.slow
def test_dates_get_a_yearly_cycle_that_carries_a_forecast():
    X, y, _ = network(12, 60, offsets=0, memory=0.2)
    days = 20 * X.day.to_numpy()
    y += 3 * np.sin(2 * np.pi * days / 365.25)
    X["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    later = days > 900
    model = mralp.GaussianProcessCV().fit(X[~later], y[~later], targets=X[later])
    assert "a cycle of 365.25 in day" in chosen(model).terms
    assert rms(model.predict(X[later]) - y[later]) < 1.3  # the weather alone leaves 1.0


@pytest.mark.slow
def test_a_network_gets_offsets_and_a_separable_field():
    X, y, station = network(25, 50)
    gap = (station + X.day // 10) % 5 == 0
    model = mralp.GaussianProcessCV().fit(X[~gap], y[~gap], targets=X[gap])
    assert chosen(model).terms == "a separable field; an offset for each place"
    assert 0.85 < chosen(model).rmse / rms(model.predict(X[gap]) - y[gap]) < 1.2
    assert_allclose(pasted(model).fit(X[~gap], y[~gap]).predict(X), model.predict(X), atol=0.02)


@pytest.mark.slow
def test_house_prices_untuned():
    table = public_data("lucas_houses")
    X, y = table[[*XY, "yrbuilt", "TLA", "lotsize"]], np.log(table.price)
    train, test = table.split == "train", table.subset == "interpolation"
    model = mralp.GaussianProcessCV(coords=XY).fit(X[train], y[train])
    assert model.evaluate(X[test], y[test])["rmse"] < 0.268
