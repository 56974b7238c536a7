"""How many neighbours an accuracy takes, which solver a preset takes, and awkward layouts."""

import numpy as np
import pytest

import mralp
from mralp._access import state_of
from mralp._plan.group_loss import loss_of
from tests.support import given, panel, public_data, rms, wavy

ROUGH = mralp.Exponential(variance=1, length_scale=0.1)


@pytest.mark.parametrize(
    ("rows", "dimensions", "kernel", "nugget", "solver"),
    [
        (1000, 6, ROUGH, 0.02, "exact"),
        (20_000, 2, ROUGH, 0.02, "tree"),
        (20_001, 2, ROUGH, 0.02, "neighbours"),
        (20_001, 3, ROUGH, 0.1, "neighbours"),
        (20_001, 2, mralp.Matern(variance=1, length_scale=0.3), 0.5, "tree"),
        (20_001, 2, mralp.Gaussian(variance=1, length_scale=0.1), 1e-9, "neighbours"),
        (1500, 6, ROUGH, 0.1, "neighbours"),
    ],
    ids=["few", "small", "rough", "volume", "noisy", "smooth without noise", "six"],
)
def test_a_preset_takes_the_solver_that_suits(rows, dimensions, kernel, nugget, solver):
    model = given(*wavy(rows, dimensions), kernel, nugget)
    assert model.solver_ == solver
    assert ("groups of" in model.summary()) == (solver == "neighbours")


def test_adaptive_and_families_stay_on_the_tree():
    X, y = wavy(20_001)
    assert given(X, y, ROUGH, 0.02, approximation=mralp.Adaptive(detail=0.25)).solver_ == "tree"
    assert given(X, y > 0, ROUGH, 0, family="binomial", approximation="fast").solver_ == "tree"


def test_the_loss_falls_with_the_detail_and_a_sample_of_the_groups_tells_it():
    X = panel(70, 50, 3.7)
    kernel = mralp.Exponential(variance=1, length_scale=1)
    losses = []
    for detail in (0.5, 1, 2):
        model = given(X, X[:, 0], kernel, 0.1, approximation=mralp.Neighbours(detail=detail))
        fitted = state_of(model).fitted
        losses.append(model.approximation_error())  # against the exact model, at this size
        sampled = loss_of(fitted.plan, fitted.covariance, np.full(len(X), 0.1), 1)
        assert sampled == pytest.approx(losses[-1], rel=0.3)
        assert losses[-1] < 1.5e-3 * len(X) / detail**2.5
    assert losses[0] > 2 * losses[1] > 4 * losses[2] > 0


def with_stray(X):
    return np.r_[[[1e9, 0.5, 0.5]], X[1:]]


AWKWARD = {
    "a stray coordinate": with_stray,
    "a constant column": lambda X: np.c_[X, np.full(len(X), 7.0)],
    "scales far apart": lambda X: X * [1e6, 1, 1e-3],
    "many constant columns": lambda X: np.c_[X * [1e6, 1, 1], np.ones((len(X), 6))],
}


@pytest.fixture(scope="module")
def volume():
    X = wavy(3000, 3)[0]
    kernel = mralp.Exponential(variance=1, length_scale=0.3)
    y = mralp.simulate(X, kernel, nugget=0.05, random_state=0, approximation="exact")
    return X, y, fitted_to(X, y)


def fitted_to(X, y):
    model = mralp.GaussianProcess(mralp.Exponential(anisotropy="axes"), approximation="neighbours")
    return model.fit(X[:2500], y[:2500])


@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
def test_an_awkward_layout_gets_the_same_answer_from_as_few_neighbours(change, volume):
    X, y, plain = volume
    model = fitted_to(change(X), y)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=5)
    assert model.nugget_ == pytest.approx(plain.nugget_, rel=0.1)
    assert rms(model.predict(change(X)[2500:]) - plain.predict(X[2500:])) < 0.05
    assert state_of(model).fitted.sizes.given <= 1.5 * state_of(plain).fitted.sizes.given


@pytest.mark.slow
def test_three_inputs_matter_among_thirty_two():
    X = np.random.default_rng(0).random((5000, 32))
    truth = np.sin(5 * X[:, 0]) * X[:, 1] + X[:, 2] ** 2
    y = truth + 0.05 * np.random.default_rng(1).standard_normal(5000)
    model = mralp.GaussianProcess(mralp.Matern(2.5, anisotropy="axes"), approximation="fast")
    with pytest.warns(Warning, match="upper bound") as caught:
        model.fit(X[:4500], y[:4500])
    assert not any("still moving" in str(each.message) for each in caught)
    assert model.solver_ == "neighbours"
    assert max(model.kernel_.length_scale[:3]) < min(model.kernel_.length_scale[3:]) / 5
    assert rms(model.predict(X[4500:]) - truth[4500:]) < 0.015


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:11 row")
def test_an_emulator_of_eight_inputs_is_as_good_as_the_exact_one():
    runs = public_data("assemble_to_order")
    inputs = [f"b{number}" for number in range(1, 9)]
    train, test = (runs[runs.split == split] for split in ("train", "test"))
    model = mralp.GaussianProcess(mralp.Matern(2.5, anisotropy="axes")).fit(train[inputs], train.z)
    exact = given(train[inputs], train.z, model.kernel_, model.nugget_, approximation="exact")
    assert model.solver_ == "neighbours"
    assert model.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=10)
    some = test[inputs].drop_duplicates()
    mean, std = exact.predict(some, return_std=True)
    assert rms((model.predict(some) - mean) / std) < 0.05
