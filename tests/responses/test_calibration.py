"""What a user takes away, against simulated truths."""

import numpy as np
import pytest

import mralp
from tests.responses.cases import ERRORS, cokriging, like, simulated, sparse_survey
from tests.support import rms


@pytest.mark.parametrize("settings", [{}, {"nu": 1.5}, {"dimensions": 3, "length": 0.3}], ids=str)
def test_the_default_is_near_exact(settings):
    X, Y, T, *_ = sparse_survey(1905, 300, **settings)
    model = cokriging(mralp.Matern(settings.get("nu", 0.5))).fit(X, Y)
    exact = like(model, approximation="exact").fit(X, Y)
    assert model.solver_ == "neighbours"
    assert abs(exact.log_likelihood_ - model.log_likelihood_) < 0.003 * 4000
    assert 0 < model.approximation_error() < 0.003 * 4000
    mean, std = exact.predict(T, return_std=True)
    assert rms((model.predict(T)[:, 0] - mean[:, 0]) / std[:, 0]) < 0.05


@pytest.mark.slow
def test_intervals_of_the_sparse_response():
    covered = []
    for seed in range(20):
        X, Y, T, fields, new = sparse_survey(1905, 500, seed=seed)
        model = cokriging().fit(X, Y)
        for truth, is_new in [(fields, False), (new, True)]:
            mean, std = model.predict(T, return_std=True, include_nugget=is_new)
            covered.append(np.mean(abs(mean - truth)[:, 0] < 1.96 * std[:, 0]))
    assert 0.93 < np.mean(covered[::2]) < 0.97
    assert 0.93 < np.mean(covered[1::2]) < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("share", [1, 0.1])
def test_independent_responses_lose_little(share):
    squares = np.zeros((2, 3))
    for seed in range(8):
        independent = {"field": np.eye(3), "errors": 0.1 * np.eye(3), "seed": seed}
        X, Y, T, fields, _ = sparse_survey(1905, 1000, share, **independent)
        squares[0] += ((cokriging().fit(X, Y).predict(T) - fields) ** 2).sum(axis=0)
        for number, y in enumerate(Y.T):
            alone = mralp.GaussianProcess(mralp.Exponential()).fit(X[y == y], y[y == y])
            squares[1, number] += ((alone.predict(T) - fields[:, number]) ** 2).sum()
    assert (np.sqrt(squares[0] / squares[1]) < 1.02).all()


@pytest.mark.parametrize("helpers", ["at the targets", "between the targets", "nowhere near"])
def test_validation_has_the_error_of_the_targets(helpers):
    field = np.array([[1, 0.95], [0.95, 1]])
    promised, real = [], []
    for seed in range(3):
        points = np.random.default_rng(seed).random((2000, 2))
        Y = simulated(points, field, 0.02 * np.eye(2), seed=seed)[1]
        is_target = np.arange(2000) >= 1600
        if helpers == "nowhere near":
            is_target = ((points * 5) % 1 < 0.45).all(axis=1)
        known = np.c_[np.where(~is_target & (np.arange(2000) < 300), Y[:, 0], np.nan), Y[:, 1]]
        if helpers == "nowhere near":
            known = Y
        rows = np.ones(2000, bool) if helpers == "at the targets" else ~is_target
        model = cokriging().fit(points[rows], known[rows])
        promised.append(model.validate(points[is_target]).blocked["rmse"][0])
        real.append(model.evaluate(points[is_target], Y[is_target])["rmse"][0])
    assert 0.87 < rms(promised) / rms(real) < 1.15


@pytest.mark.slow
def test_totals_after_a_logarithm():
    errors = []
    for seed in range(60):
        X, Y, T, fields, _ = sparse_survey(250, 200, 0.4, seed=seed, errors=2 * ERRORS)
        model = cokriging(transform=["log", None, None]).fit(X, np.c_[np.exp(Y[:, 0]), Y[:, 1:]])
        mean, std = model.predict_average(T, np.zeros(len(T)))
        truth = [np.exp(fields[:, 0] + ERRORS[0, 0]).mean(), *fields[:, 1:].mean(axis=0)]
        errors.append((mean[0] - truth) / std[0])
    assert (abs(np.mean(errors, axis=0)) < 0.4).all()
    assert (abs(np.std(errors, axis=0) - 1) < 0.25).all()


@pytest.mark.slow
def test_standard_errors_hold_where_the_estimates_are_singular():
    misses = []
    for seed in range(100):
        X, Y, *_ = sparse_survey(110, 0, 0.5, seed=seed)
        report = cokriging().fit(X, Y).summary()
        if "singular" in report:
            for name, truth in [("correlation[y0, y1]", 0.8), ("correlation[y1, y2]", -0.3)]:
                misses.append(abs(report.estimates[name] - truth) / report.standard_errors[name])
    assert len(misses) > 40
    assert 0.85 < np.mean(np.array(misses) < 1.96) < 0.995
