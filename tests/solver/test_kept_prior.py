"""The prior is computed once where there is room, and the numbers do not depend on that."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mralp
from mralp._access import state_of
from mralp._core import prior, upward
from mralp._solver import cache
from mralp._solver.cache import CACHE, Cache
from mralp._solver.walk import Walk
from tests import dense
from tests.support import APPROXIMATIONS, every_approximation, every_covariance, given, wavy

X, y = wavy(500)
NEW = np.random.default_rng(5).uniform(-0.2, 1.2, (80, 2))
NOISE = np.random.default_rng(6).uniform(0, 0.1, len(X))
OTHER = mralp.Matern(length_scale=0.3)
QUESTIONS = {
    "means": lambda model: model.predict(NEW),
    "one mean": lambda model: model.predict(NEW[:1]),
    "std": lambda model: model.predict(NEW, return_std=True),
    "solve": lambda model: model.solve(X),
    "loo": lambda model: model.loo(),
    "new y": lambda model: model.log_likelihood(y=X),
    "gradient": lambda model: list(model.log_likelihood(return_gradient=True)[1].values()),
}
OTHER_ERRORS = {
    "nugget": lambda model: model.log_likelihood(model.kernel_, nugget=0.2),
    "noise": lambda model: model.log_likelihood(
        noise_variance=NOISE, return_gradient=True, by_rows=True
    )[1]["noise_variance"],
}
OTHER_KERNEL = {"kernel": lambda model: model.log_likelihood(OTHER, return_gradient=True)[0]}
JOINT = {
    "covariance": lambda model: model.predict(NEW, return_cov=True)[1],
    "average": lambda model: model.predict_average(NEW, NEW[:, 0] > 0.5),
}
EVERYTHING = QUESTIONS | OTHER_ERRORS | OTHER_KERNEL | JOINT


@pytest.fixture
def steps(monkeypatch):
    """The compiled steps that have run."""
    seen, run = set(), Walk._run_compiled

    def record(walk, steps, first, last):
        seen.update(steps)
        run(walk, steps, first, last)

    monkeypatch.setattr(Walk, "_run_compiled", record)
    return seen


def set_budget(monkeypatch, size):
    monkeypatch.setattr(Cache, "budget", size)
    gc.collect()
    CACHE.reset()


def kept_bytes():
    return sum(block.memory.nbytes for home in CACHE._blocks.values() for block in home)


@every_approximation
@pytest.mark.parametrize("share", [0, 0.9, 1.0])
def test_the_numbers_are_the_same_with_any_room(approximation, share, monkeypatch):
    set_budget(monkeypatch, 1e9)
    roomy = given(X, y, trend="linear", approximation=approximation)
    needed = kept_bytes()
    expected = {name: ask(roomy) for name, ask in EVERYTHING.items()}
    set_budget(monkeypatch, share * needed)
    model = given(X, y, trend="linear", approximation=approximation)
    for name, ask in 2 * list(EVERYTHING.items()):
        assert_array_equal(ask(model), expected[name], name)
        assert kept_bytes() <= share * needed


@pytest.mark.parametrize("name", [name for name in APPROXIMATIONS if name != "neighbours"])
def test_only_what_has_changed_is_factorised(name, steps):
    model = given(X, y, approximation=APPROXIMATIONS[name])
    for questions, expected in [
        (QUESTIONS, set()),
        (OTHER_ERRORS, {upward.ELIMINATE}),
        (OTHER_KERNEL, {upward.ELIMINATE, prior.FACTORISE}),
    ]:
        for name, ask in questions.items():
            steps.clear()
            ask(model)
            assert steps & {upward.ELIMINATE, prior.FACTORISE} == expected, name


def test_models_share_one_budget_and_give_their_memory_back(steps, monkeypatch):
    set_budget(monkeypatch, 1e9)
    first = given(X, y)
    monkeypatch.setattr(Cache, "budget", budget := 2.5 * kept_bytes())
    expected = first.predict(NEW)
    others = [given(X, y) for _ in range(4)]
    assert kept_bytes() <= budget
    for has_prior in (False, True):
        steps.clear()
        assert_array_equal(first.predict(NEW), expected)
        assert (prior.FACTORISE not in steps) == has_prior
    del first, others
    assert kept_bytes() == 0


def test_very_many_draws_take_the_room_of_kept_priors(monkeypatch):
    monkeypatch.setattr("mralp._predict.joint._CROWDING_OUT", 50)
    model, other = (given(X, y, approximation=APPROXIMATIONS["adaptive"]) for _ in range(2))
    before = other.predict(NEW, return_std=True)
    model.sample_y(NEW[:50])
    assert CACHE._blocks[state_of(other).fitted.plan]
    model.sample_y(NEW)
    assert not CACHE._blocks.get(state_of(other).fitted.plan)
    assert_array_equal(other.predict(NEW, return_std=True), before)


def test_a_search_reuses_its_memory(monkeypatch):
    set_budget(monkeypatch, 1e9)
    model = given(X, y)
    needed = kept_bytes()
    for length in (0.1, 0.2, 0.3, 0.4):
        model.log_likelihood(mralp.Matern(length_scale=length), return_gradient=True)
    assert kept_bytes() == 2 * needed


@pytest.mark.parametrize("name", ["adaptive", "mralp"])
@pytest.mark.parametrize("share", [1.5, 100])
def test_threads_share_a_model_while_its_prior_comes_and_goes(name, share, monkeypatch):
    set_budget(monkeypatch, 1e9)
    model = given(X, y, approximation=APPROXIMATIONS[name], n_threads=1)
    budget = share * kept_bytes()
    expected = {name: ask(model) for name, ask in EVERYTHING.items()}
    set_budget(monkeypatch, budget)
    names = np.random.default_rng(0).choice(list(EVERYTHING), 150)
    with ThreadPoolExecutor(6) as pool:
        for name, found in zip(names, pool.map(lambda n: EVERYTHING[n](model), names), strict=True):
            assert_array_equal(found, expected[name], name)


@every_covariance
@pytest.mark.parametrize(("trend", "method"), [(None, "ml"), ("linear", "ml"), ("linear", "reml")])
def test_other_errors_and_derivatives_by_rows(approximation, trend, method):
    model = given(
        X, y, noise_variance=y**2, trend=trend, method=method, approximation=approximation
    )
    sigma = model.covariance(X) + np.diag(0.02 + NOISE)
    design, restricted = np.c_[np.ones(500), X][:, : 3 if trend else 0], method == "reml"
    asked = {"nugget": 0.02, "noise_variance": NOISE, "return_gradient": True, "by_rows": True}
    value, gradient = model.log_likelihood(**asked)
    assert value == pytest.approx(dense.log_likelihood(sigma, y, design, restricted), abs=1e-8)
    expected = dense.by_rows(sigma, y, design, restricted)
    assert_allclose([gradient["y"], gradient["noise_variance"]], expected, atol=1e-7)
    assert gradient["noise_variance"].sum() == pytest.approx(gradient["nugget"])

    values = np.c_[X[:, 0] ** 2, y]
    both = model.log_likelihood(y=values, **asked)[1]
    for column, (by_y, by_noise) in enumerate(
        zip(both["y"].T, both["noise_variance"].T, strict=True)
    ):
        expected = dense.by_rows(sigma, values[:, column], design, restricted)
        assert_allclose([by_y, by_noise], expected, atol=1e-7)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_derivatives_by_rows_against_differences(method):
    model = given(X, y, trend="linear", method=method, approximation=APPROXIMATIONS["adaptive"])
    point = {"y": y, "noise_variance": NOISE + 0.01}
    gradient = model.log_likelihood(OTHER, **point, return_gradient=True, by_rows=True)[1]
    step = 1e-5 * np.random.default_rng(0).standard_normal(500)
    for name, values in point.items():
        up, down = (
            model.log_likelihood(OTHER, **point | {name: values + s}) for s in (step, -step)
        )
        assert gradient[name] @ step == pytest.approx((up - down) / 2, rel=1e-5)


def test_a_misspelt_matrix_is_an_error():
    walk = given(X, y)._state.fitted.posterior.evaluation(1).prior.walk(1, 1)
    with pytest.raises(TypeError):
        walk.state.read(0, "basis")


def test_the_roots_message_outlives_a_workspace_that_is_not_kept(monkeypatch):
    """Freed memory is overwritten here, as another thread may do."""
    expected = given(X, y, approximation=APPROXIMATIONS["adaptive"]).log_likelihood_
    lend = cache.Workspace.lend

    class Spoiled(np.ndarray):
        def __del__(self):
            self.fill(np.nan)

    def lend_spoiled(workspace, place, size):
        array = lend(workspace, place, size)
        if not isinstance(array, Spoiled):
            workspace._arrays[place] = array = array.view(Spoiled)
        return array

    monkeypatch.setattr(cache, "_RETAINED_ENTRIES", 0)
    monkeypatch.setattr(cache.Workspace, "lend", lend_spoiled)
    assert given(X, y, approximation=APPROXIMATIONS["adaptive"]).log_likelihood_ == expected
