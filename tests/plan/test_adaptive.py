"""The default approximation against the exact model."""

import numpy as np
import pytest

import mralp
from mralp._assess import approximation_error
from tests import dense
from tests.support import given, rms, wavy

N = 2000


def grid(side, dimensions):
    axes = np.meshgrid(*[np.linspace(0, 1, side)] * dimensions)
    return np.column_stack([axis.ravel() for axis in axes])


def layouts():
    rng = np.random.default_rng(2)
    along, ball = rng.random(N), rng.standard_normal((N, 3))
    return {
        "line": rng.random((N, 1)),
        "square": rng.random((N, 2)),
        "cube": rng.random((N, 3)),
        "grid": grid(45, 2),
        "clusters": rng.random((20, 2)).repeat(N // 20, 0) + 0.02 * rng.standard_normal((N, 2)),
        "tracks": np.c_[along, (rng.integers(12, size=N) / 12 + 0.6 * along) % 1],
        "diagonal": np.c_[along, along],
        "flat": np.c_[rng.random((N, 2)), np.ones(N)],
        "sphere": 0.4 * ball / np.linalg.norm(ball, axis=1, keepdims=True),
        "globe in time": np.c_[ball / np.linalg.norm(ball, axis=1, keepdims=True) / 4, along / 8],
        "four": rng.random((N, 4)) / 2,
        "repeats": np.vstack([rng.random((N - 500, 2)), np.full((500, 2), 0.3)]),
    }


def divergence(X, kernel, nugget, approximation):
    """The expected loss of log-likelihood."""
    errors = nugget * np.eye(len(X))
    truth, model = (
        np.linalg.cholesky(
            given(X, X[:, 0], kernel, nugget, approximation=a).covariance(X) + errors
        )
        for a in ("exact", approximation)
    )
    ratio = np.linalg.solve(model, truth)
    return ((ratio**2).sum() - len(X)) / 2 - np.log(np.diag(ratio)).sum()


# About a fifth above what is measured.
LOSSES = {
    "line": 0.02, "square": 0.41, "cube": 9, "grid": 0.3, "clusters": 0.14, "tracks": 0.1,
    "diagonal": 0.005, "flat": 0.43, "sphere": 0.64, "globe in time": 7, "four": 12,
    "repeats": 0.43,
}  # fmt: skip


@pytest.mark.parametrize("name", layouts())
def test_loses_little_on_any_layout(name):
    X, kernel = layouts()[name], mralp.Matern(variance=1, length_scale=0.15)
    loss = divergence(X, kernel, 0.02, "balanced")
    if name in ("cube", "four", "globe in time"):
        assert loss < dense.vecchia_divergence(dense.matern(1.5, 1, 0.15), X, 0.02, neighbours=30)
    assert loss < LOSSES[name]


def test_the_presets_are_in_order():
    X, kernel = layouts()["square"], mralp.Exponential(variance=1, length_scale=0.1)
    fast, balanced, accurate = (
        divergence(X, kernel, 0.01, preset) for preset in ("fast", "balanced", "accurate")
    )
    assert fast > 2 * balanced > 4 * accurate > 0


@pytest.mark.parametrize(("angle", "limit"), [(0, 0.29), (30, 0.17)])
def test_the_plan_follows_the_anisotropy(angle, limit):
    kernel = mralp.Matern(variance=1, length_scale=(1.5, 0.03), angle=angle)
    assert divergence(layouts()["square"], kernel, 0.02, "balanced") < limit


@pytest.mark.parametrize(
    "approximation", ["fast", "balanced", mralp.MLP(40, taper=mralp.SphericalTaper(0.05))], ids=str
)
def test_approximation_error_is_near_the_true_loss(approximation, monkeypatch):
    monkeypatch.setattr(approximation_error, "_EXACT_UP_TO", 0)
    X, kernel = layouts()["square"], mralp.Exponential(variance=1, length_scale=0.1)
    loss = divergence(X, kernel, 0.01, approximation)
    found = given(X, X[:, 0], kernel, 0.01, approximation=approximation).approximation_error()
    assert found == pytest.approx(loss, abs=0.75 * loss**0.5)  # three standard errors


def test_the_exact_model_has_no_error():
    assert given(*wavy(50)).approximation_error() == 0


def test_small_data_sets_are_solved_exactly():
    X, y = wavy(900)
    sigma = dense.matern(1.5, 1.3, 0.25)(X, X) + 0.05 * np.eye(900)
    assert given(X, y, trend=None).log_likelihood_ == pytest.approx(dense.log_likelihood(sigma, y))


def test_a_gap_across_the_cuts_is_filled_as_exact_kriging_would():
    points = grid(56, 2)
    hidden = np.linalg.norm(points - 0.5, axis=1) < 0.25
    X, kernel = points[~hidden], mralp.Exponential(variance=1, length_scale=0.3)
    y = dense.draw(dense.matern(0.5, 1, 0.3), X, 1e-3, np.random.default_rng(0))
    (mean, std), (exact_mean, exact_std) = (
        given(X, y, kernel, 1e-3, approximation=a).predict(points[hidden], return_std=True)
        for a in ("balanced", "exact")
    )
    assert rms((mean - exact_mean) / exact_std) < 0.05
    assert rms(std / exact_std - 1) < 0.005
    assert abs(std / exact_std - 1).max() < 0.05


@pytest.mark.parametrize("preset", ["balanced", "accurate"])
def test_rounding_does_not_show_with_the_gaussian_kernel(preset):
    X, y = wavy(4000, noise=0.1)
    model = given(X, y, mralp.Gaussian(variance=1, length_scale=0.1), 0.01, approximation=preset)
    nearby = [mralp.Gaussian(length_scale=0.1 + 1e-14 * step) for step in range(4)]
    assert np.ptp([model.log_likelihood(kernel) for kernel in nearby]) < 0.05


def test_rounding_does_not_show_in_a_smooth_series_without_noise():
    X, y = wavy(1200, 1, noise=0)
    model = given(X, y, mralp.Matern(2.5, variance=1, length_scale=0.3), 1e-9)
    sigma = model.covariance(X) + 1e-9 * np.eye(len(X))
    expected = dense.log_likelihood(sigma, y, np.ones((len(X), 1)), False)
    assert model.log_likelihood_ == pytest.approx(expected, abs=0.01)
    weights = np.linalg.solve(sigma, np.ones(len(X)))
    assert model.coef_ == pytest.approx([weights @ y / weights.sum()], abs=1e-3)


def against_exact(X, kernel, nugget, targets, noise=None):
    """The worst error of a mean, in standard deviations, and the worst ratio of those."""
    rng = np.random.default_rng(0)
    y = mralp.simulate(X, kernel, approximation="exact", random_state=0)
    y += np.sqrt(nugget + (0 if noise is None else noise)) * rng.standard_normal(len(X))
    (mean, std), (exact_mean, exact_std) = (
        given(X, y, kernel, nugget, noise, approximation=a).predict(targets, return_std=True)
        for a in ("balanced", "exact")
    )
    return abs((mean - exact_mean) / exact_std).max(), (std / exact_std).max()


@pytest.mark.parametrize("precise", ["a tenth", "a hundredth", "one corner"])
def test_precise_rows_among_useless_ones(precise):
    X, rows = layouts()["square"], np.arange(N)
    chosen = {
        "a tenth": rows % 10 == 0,
        "a hundredth": rows % 100 == 0,
        "one corner": X.max(1) < 0.4,
    }
    noise, kernel = np.where(chosen[precise], 1e-4, 1e5), mralp.Matern(variance=1, length_scale=0.2)
    assert np.less(against_exact(X, kernel, 0, grid(30, 2), noise), (1, 1.25)).all()


@pytest.mark.parametrize("strays", [1, 120])
@pytest.mark.parametrize("dimensions", [2, 3])
def test_stray_rows_far_from_the_others(strays, dimensions):
    X, kernel = wavy(N, dimensions)[0], mralp.Matern(variance=1, length_scale=0.15)
    clean = divergence(X[strays:], kernel, 0.02, "balanced")
    X[:strays, :2] = -3e4, -7e4
    assert divergence(X, kernel, 0.02, "balanced") < 1.3 * clean + 0.1


@pytest.mark.parametrize("tilt", [0, 0.03])
def test_both_sides_of_a_drill_hole(tilt):
    rng, depth = np.random.default_rng(3), np.tile(np.linspace(0, 0.4, 150), 13)
    collars, slopes = rng.random((13, 2)), rng.normal(0, tilt, (13, 2))
    X = np.c_[collars.repeat(150, 0) + depth[:, None] * slopes.repeat(150, 0), depth]
    beside = X[::2] + rng.normal(0, 0.002, X[::2].shape)
    kernel = mralp.Matern(variance=1, length_scale=0.3)
    assert np.less(against_exact(X, kernel, 1e-3, beside), (1.5, 2)).all()


def test_windows_estimate_the_loss_of_a_large_plan(monkeypatch):
    X, y = wavy(20_000)
    model = given(X, y, mralp.Exponential(variance=1, length_scale=0.1), approximation="fast")
    whole = model.approximation_error()
    monkeypatch.setattr(approximation_error, "_WHOLE_UP_TO", 0)
    assert model.approximation_error() == pytest.approx(whole, rel=0.3)
