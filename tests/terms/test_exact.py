"""Every kind of term against dense algebra, on each way that a sum can be solved."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp._plan import sums
from tests.support import COMPLETE
from tests.terms.cases import KERNELS, NUGGET, case_of, moved

# With complete neighbours the likelihood is exact, though the terms are split.
WAYS = {"exact": ("exact", 1e-8), "split": (COMPLETE, 1e-6)}
ON_A_TREE = "active", "classes"  # which then predicts, and is not exact
every_kernel = pytest.mark.parametrize("name", KERNELS)
every_way = pytest.mark.parametrize(("approximation", "close"), WAYS.values(), ids=WAYS)


def assert_gradient(model, value_at, close):
    """Against five-point differences in the parameters' logarithms."""
    step = 2e-3
    factors, weights = np.exp(step * np.array([-2, -1, 1, 2])), np.array([1, -8, 8, -1]) / 12
    estimates = {}
    for name, slopes in model.log_likelihood(return_gradient=True)[1].items():
        for index in np.ndindex(np.shape(slopes)):
            if name == "nugget":
                size = model.nugget_
                values = [value_at(model.kernel_, size * factor) for factor in factors]
            else:
                estimates = estimates or model.summary().estimates
                size = estimates[f"{name}[{index[0]}]" if index else name]
                kernels = (moved(model.kernel_, name, factor, index) for factor in factors)
                values = [value_at(kernel, model.nugget_) for kernel in kernels]
            found = size * np.array(slopes)[index]
            assert found == pytest.approx(weights @ values / step, rel=close, abs=close), name


@every_kernel
@pytest.mark.parametrize(
    ("approximation", "close", "method"), [(*WAYS["exact"], "ml"), (*WAYS["split"], "reml")]
)
def test_value_and_gradient(name, approximation, close, method):
    case = case_of(KERNELS[name], 120)
    model = case.fit(approximation=approximation, method=method)
    assert model.log_likelihood_ == pytest.approx(case.dense().log_likelihood(method), abs=close)
    assert_gradient(model, lambda *at: case.dense(*at).log_likelihood(method), close)


@pytest.mark.parametrize(
    ("name", "way"),
    [(name, way) for name in KERNELS for way in WAYS if way == "exact" or name not in ON_A_TREE],
)
def test_predictions(name, way):
    approximation, close = WAYS[way]
    case = case_of(KERNELS[name], 80)
    noise = np.linspace(0, 0.3, 80)
    model, dense = case.fit(noise=noise, approximation=approximation), case.dense(noise=noise)
    mean, matrix = dense.predict(case.targets)
    found = model.predict(case.targets, return_std=True)
    assert_allclose(found, [mean, np.sqrt(matrix.diagonal())], atol=close)
    assert_allclose(model.predict(case.targets, return_cov=True)[1], matrix, atol=1e3 * close)
    assert_allclose(model.loo(), dense.loo(), atol=close)
    assert_allclose(model.solve(case.y), dense.inverse @ case.y, atol=close)
    prior = dense.covariance(case.targets, case.X)
    assert_allclose(model.covariance(case.targets, case.X), prior, atol=close)

    groups, weights = np.arange(30) // 10, np.linspace(1, 2, 30)
    sums = (groups == np.arange(3)[:, None]) * weights
    totals = model.predict_average(case.targets, groups, weights, total=True)
    assert_allclose(
        totals, [sums @ mean, np.sqrt((sums @ matrix @ sums.T).diagonal())], 1e3 * close
    )

    means, stds = model.predict_terms(case.targets, return_std=True)
    assert_allclose(means.sum(axis=1), found[0], atol=1e-10)
    assert_allclose(means["trend"], dense.trend(case.targets) @ dense.beta, atol=10 * close)
    for number, title in enumerate(means.columns[1:]):
        assert_allclose([means[title], stds[title]], dense.term(number, case.targets), atol=1e-6)


@every_way
def test_rows_that_repeat_a_place(approximation, close):
    case = case_of(KERNELS["survey"], 300, stations=40)
    model, dense = case.fit(approximation=approximation), case.dense()
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(), abs=close)
    assert_allclose(model.loo(), dense.loo(), atol=close)
    assert_allclose(model.predict(case.targets), dense.predict(case.targets)[0], atol=close)
    gradient = model.log_likelihood(return_gradient=True, by_rows=True)[1]
    weights = dense.projector @ case.y
    assert_allclose(gradient["y"], -weights, atol=close)
    by_noise = (weights**2 - dense.inverse.diagonal()) / 2
    assert_allclose(gradient["noise_variance"], by_noise, atol=10 * close)


@pytest.mark.parametrize("name", ["survey", "slopes", "slope", "network"])
@pytest.mark.parametrize("approximation", [mralp.Adaptive(exact_up_to=0), mralp.Neighbours()])
def test_the_gradient_of_few_knots_is_that_of_their_likelihood(name, approximation, monkeypatch):
    monkeypatch.setattr(sums, "_FEW_PLACES", 0)
    monkeypatch.setattr(sums, "_MOST_PLACES", 0)
    monkeypatch.setattr(sums, "_MOST_KNOTS", 60)
    model = case_of(KERNELS[name], 400).fit(approximation=approximation, method="reml")
    assert "knots" in model.summary()
    assert_gradient(model, model.log_likelihood, 1e-5)


@pytest.mark.parametrize("name", ["survey", "network", "effects"])
@pytest.mark.parametrize("approximation", ["exact", mralp.Adaptive(exact_up_to=0), "neighbours"])
def test_a_stored_model_is_the_same(name, approximation, tmp_path):
    case = case_of(KERNELS[name], 500)
    model = case.fit(approximation=approximation)
    model.save(tmp_path / "model.mralp")
    for twin in (mralp.load(tmp_path / "model.mralp"), pickle.loads(pickle.dumps(model))):
        assert (twin.kernel_, twin.solver_) == (model.kernel_, model.solver_)
        assert twin.log_likelihood() == pytest.approx(model.log_likelihood_, abs=1e-8)
        answers = (each.predict(case.targets, return_std=True) for each in (twin, model))
        assert_allclose(*answers, atol=1e-9)


@pytest.mark.parametrize("name", ["survey", "network", "effects", "slopes"])
def test_many_draws_have_the_predicted_moments(name):
    case = case_of(KERNELS[name])
    mean, matrix = case.dense().predict(case.targets)
    many = case.targets.iloc[np.arange(1020) % 30]
    draws = case.fit(nugget=NUGGET).sample_y(many, 3000, random_state=0)[:30]
    std = np.sqrt(matrix.diagonal())
    assert abs((draws.mean(axis=1) - mean) / std).max() < 0.08
    assert abs((np.cov(draws) - matrix) / std / std[:, None]).max() < 0.1


@pytest.mark.parametrize("name", ["survey", "network", "slopes"])
def test_simulated_terms_have_the_kernels_covariance(name):
    case = case_of(KERNELS[name], 40)
    draws = mralp.simulate(case.X, case.kernel, nugget=NUGGET, n_samples=20_000, random_state=0)
    matrix = case.dense().matrix
    std = np.sqrt(matrix.diagonal())
    assert abs((np.cov(draws) - matrix) / std / std[:, None]).max() < 0.04
