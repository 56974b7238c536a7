"""A hurdle against its two parts fitted apart, against draws of those, and against the truth."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import mralp
from mralp import GaussianProcess, Matern, RandomEffect, Smooth

FIELD = Matern(variance=0.8, length_scale=0.3)
TARGETS = pd.DataFrame({"x": [0.2, 0.25, 0.9, 1.1], "y": [0.3, 0.3, 0.5, 0.5]})
DRAWS = 200_000
both = pytest.mark.parametrize("amount", ["gamma", "lognormal"])


def catches(amount, n=300, seed=0):
    """With the hours, and the expected catch in one."""
    rng = np.random.default_rng(seed)
    X, hours = pd.DataFrame(rng.random((n, 2)), columns=["x", "y"]), rng.uniform(1, 3, n)
    logit, log = mralp.simulate(X, FIELD, n_samples=2, random_state=seed).T
    errors = rng.gamma(2, 0.5, n) if amount == "gamma" else rng.lognormal(-0.2, 0.4**0.5, n)
    y = (rng.random(n) < expit(logit)) * hours * np.exp(1 + log) * errors
    return X, y, hours, expit(logit) * np.exp(1 + log)


@cache
def fitted(amount):
    X, y, hours, _ = catches(amount)
    return GaussianProcess(family=f"delta_{amount}").fit(X, y, exposure=hours)


def drawn(model, targets=TARGETS):
    """Expected and new values, by SciPy from the parts' latent moments."""
    rng = np.random.default_rng(1)
    logit, log = (
        rng.multivariate_normal(*part.predict(targets, return_cov=True, latent=True), DRAWS)
        for part in model.parts_
    )
    (own,) = model.family_parameters_.values()
    if model.family == "delta_gamma":
        errors = stats.gamma(own, scale=1 / own)
    else:
        errors = stats.lognorm(own**0.5, scale=np.exp(-own / 2))
    new = (rng.random(log.shape) < expit(logit)) * np.exp(log) * errors.rvs(log.shape, rng)
    return expit(logit) * np.exp(log), new


@both
def test_the_parts_are_the_two_models(amount):
    X, y, hours, _ = catches(amount)
    model = fitted(amount)
    presence = GaussianProcess(family="binomial").fit(X, 1.0 * (y > 0))
    sizes = GaussianProcess(family=amount).fit(X[y > 0], y[y > 0], exposure=hours[y > 0])
    assert [part.kernel_ for part in model.parts_] == [presence.kernel_, sizes.kernel_]
    assert model.log_likelihood_ == pytest.approx(presence.log_likelihood_ + sizes.log_likelihood_)
    assert model.log_likelihood() == model.log_likelihood_
    assert model.summary().estimates["amount: variance"] == sizes.kernel_.variance


@both
@pytest.mark.parametrize("is_new", [False, True])
def test_every_answer_is_that_of_the_product(amount, is_new):
    model = fitted(amount)
    draws = drawn(model)[is_new]
    new = {"include_nugget": is_new}
    mean, std = model.predict(TARGETS, return_std=True, **new)
    assert_allclose([mean, std], [draws.mean(axis=0), draws.std(axis=0)], rtol=0.03)
    matrix = model.predict(TARGETS, return_cov=True, **new)[1]
    assert_allclose(matrix / std / std[:, None], np.corrcoef(draws.T), atol=0.02)
    levels = [0.05, 0.8, 0.975]
    quantiles = model.predict_quantiles(TARGETS, levels, **new)
    assert_allclose(quantiles, np.quantile(draws, levels, axis=0).T, rtol=0.02)
    chances = model.predict_exceedance(TARGETS, mean, **new)
    assert_allclose(chances, (draws > mean).mean(axis=0), atol=0.005)
    own = model.sample_y(TARGETS, 50_000, random_state=0, **new)
    assert_allclose((mean < own.T).mean(axis=0), chances, atol=0.01)
    areas = np.array([1.0, 2, 3, 4])
    total = model.predict_average(TARGETS, np.zeros(4), areas, total=True, **new)
    assert_allclose(np.ravel(total), [(draws @ areas).mean(), (draws @ areas).std()], rtol=0.03)


@both
def test_scores_of_new_rows(amount):
    model = fitted(amount)
    y = np.array([0, 2.5, 0, 7])
    new = 2 * drawn(model)[1]
    scores = model.evaluate(TARGETS, y, exposure=2)
    crps = abs(new - y).mean() - abs(new - new[::-1]).mean() / 2
    assert scores["crps"] == pytest.approx(crps, rel=0.02)
    chances = np.where(y > 0, (abs(new - y) < 0.2).mean(axis=0) / 0.4, (new == 0).mean(axis=0))
    assert scores["log_score"] == pytest.approx(-np.log(chances).mean(), abs=0.03)


def test_validation_has_every_row():
    _, y, hours, _ = catches("gamma")
    model = fitted("gamma")
    presence, amount = (part.loo()[0] for part in model.parts_)
    mean = model.loo()[0]
    assert_allclose(mean[y > 0], presence[y > 0] * amount)
    at_zeros = hours * model.parts_[1].predict(catches("gamma")[0])
    assert_allclose(mean[y == 0], (presence * at_zeros)[y == 0])
    for found in (model.validate(), model.validate(groups=np.arange(300) % 7)):
        assert_allclose(found.rows.value, y)
        assert 0.92 < found.blocked["coverage"] <= 1


@both
def test_it_is_stored_whole(amount, tmp_path):
    model = fitted(amount)
    model.save(tmp_path / "model")
    for twin in (mralp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.summary() == model.summary()
        assert_allclose(twin.predict(TARGETS, True), model.predict(TARGETS, True))
        assert_allclose(twin.loo(), model.loo())


def test_a_level_or_a_class_with_zeros_alone():
    X, y, *_ = catches("gamma")
    X["vessel"] = np.where((y == 0) & (X.x < 0.3), "unlucky", list("abcdef") * 50)
    model = GaussianProcess(Matern() + RandomEffect("vessel"), family="delta_gamma").fit(X, y)
    mean = model.predict(X)
    assert mean[X.vessel == "unlucky"].mean() < mean.mean() / 2
    with pytest.raises(ValueError, match=r"unlucky.* separate"):
        GaussianProcess(family="delta_gamma").fit(X, y)


@pytest.mark.slow
def test_the_automatic_choice_takes_each_part():
    X, y, hours, expected = catches("gamma")
    model = mralp.GaussianProcessCV(family="delta_gamma").fit(X, y, exposure=hours)
    assert [part.family for part in model.best_estimator_.parts_] == ["binomial", "gamma"]
    assert np.corrcoef(model.predict(X), expected)[0, 1] > 0.8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.predict(TARGETS, latent=True), "two latent scales"),
        (lambda model: model.predict_terms(TARGETS), "parts_"),
        (lambda model: model.log_likelihood(nugget=0.1), "parts_"),
        (lambda model: model.solve(np.ones(300)), "parts_"),
    ],
)
def test_questions_for_one_part(call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted("gamma"))


def test_values_that_it_refuses():
    X, y, *_ = catches("gamma")
    model = GaussianProcess(family="delta_gamma")
    for values, message in ((y + 1, "needs some zeros"), (y - 1, "zero or more"), (0 * y, "zero")):
        with pytest.raises(ValueError, match=message):
            model.fit(X, values)
    with pytest.raises(ValueError, match="censored"):
        model.fit(X, y, censored=1 * (y > 9))


@pytest.mark.slow
@both
def test_totals_cover_the_truth(amount):
    errors = []
    for seed in range(40):
        X, y, hours, expected = catches(amount, 1200, seed)
        X["depth"] = depth = np.random.default_rng(seed + 100).random(1200)
        y, expected = y * np.exp(np.sin(5 * depth)), expected * np.exp(np.sin(5 * depth))
        model = GaussianProcess(Matern() + Smooth("depth"), family=f"delta_{amount}")
        model.fit(X[:400], y[:400], exposure=hours[:400])
        quarter = 2 * (X.x > 0.5) + (X.y > 0.5)
        total, std = model.predict_average(X[400:], quarter[400:], total=True)
        errors += [*(total - np.bincount(quarter[400:], expected[400:])) / std]
    assert abs(np.mean(errors)) < 0.3
    assert 0.9 < np.mean(np.abs(errors) < 1.96) < 0.99
