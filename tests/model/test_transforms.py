"""Transformed models against dense algebra, SciPy's distributions and plain simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import mralp
from mralp._model.transforms import BoxCox
from tests import dense
from tests.support import every_approximation, given, wavy

X = wavy(300)[0]
KERNEL = dense.matern(1.5, 1.3, 0.25)
Z = dense.draw(KERNEL, X, 0.05, np.random.default_rng(1))
NEW = wavy(40, seed=2)[0]
ONES = np.ones((300, 1))


@every_approximation
def test_the_logarithm_is_the_plain_model_of_the_logarithms(approximation):
    y, relative = 50 * np.exp(Z), np.linspace(0.01, 0.1, 300)
    settings = {"approximation": approximation, "trend": "linear"}
    model = given(X, y, noise_variance=relative * y**2, transform="log", **settings)
    plain = given(X, np.log(y), noise_variance=relative, **settings)
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_ - np.log(y).sum())
    for nugget in (False, True):
        mean, std = plain.predict(NEW, True, include_nugget=nugget)
        law = stats.lognorm(std, scale=np.exp(mean))
        assert_allclose(model.predict(NEW, True, include_nugget=nugget, latent=True), [mean, std])
        assert_allclose(model.predict(NEW, True, include_nugget=nugget), [law.mean(), law.std()])
        assert_allclose(model.predict(NEW, include_nugget=nugget), law.mean())
        assert_allclose(model.predict_quantiles(NEW, [0.1, 0.5], nugget).T, law.ppf([[0.1], [0.5]]))
        assert_allclose(model.predict_exceedance(NEW, 60, nugget), law.sf(60), atol=1e-12)
    assert_allclose(model.sample_y(NEW, 3, 0), np.exp(plain.sample_y(NEW, 3, 0)), rtol=1e-6)
    assert_allclose(model.sample_y(NEW, 3, 0, latent=True), plain.sample_y(NEW, 3, 0), rtol=1e-6)
    mean, std = plain.loo()
    assert_allclose(model.loo()[0], np.exp(mean + std**2 / 2))


@pytest.mark.parametrize(
    "warp",
    [BoxCox("log"), BoxCox("power", 0.4), BoxCox("power", 0.0, 0.7), BoxCox("power", 1.6, 0.2)],
    ids=str,
)
@pytest.mark.parametrize(("mean", "std"), [(1.5, 0.3), (-0.4, 1.1), (0.5, 1e-5)])
def test_moments_and_scores_against_adaptive_quadrature(warp, mean, std):
    def value(t):
        return np.fmax(special.inv_boxcox(mean + std * t, warp.exponent) - warp.shift, 0)

    def below(y):
        return stats.norm.cdf(special.boxcox(y + warp.shift, warp.exponent), mean, std)

    def expected(function):
        return integrate.quad(lambda t: function(value(t)) * stats.norm.pdf(t), -9, 12, limit=200)[
            0
        ]

    found = warp.distribution(np.array([mean]), np.array([std]))
    centre = expected(lambda y: y)
    spread = expected(lambda y: (y - centre) ** 2) ** 0.5
    assert_allclose(np.ravel(found.moments()), [centre, spread], rtol=2e-4)
    y, top = float(value(0.8)), float(value(9))
    crps = integrate.quad(lambda x: below(x) ** 2, value(-9), y)[0]
    crps += integrate.quad(lambda x: (1 - below(x)) ** 2, y, top, points=[value(3)])[0]
    assert found.crps(np.array([y]))[0] == pytest.approx(crps, rel=2e-4)
    step = 1e-4 * spread
    density = (below(y + step) - below(y - step)) / (2 * step)
    assert found.log_score(np.array([y]))[0] == pytest.approx(-np.log(density), abs=1e-4)


@pytest.mark.parametrize("exponent", [0.0, 0.5, 1.4])
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_exponent_is_at_the_top_of_the_dense_likelihood(exponent, method):
    y = special.inv_boxcox(Z + (4 if exponent else 0), exponent)
    model = mralp.GaussianProcess(transform="power", method=method).fit(X, y)
    found = model.summary().estimates

    def likelihood(variance, length_scale, nugget, power):
        sigma = dense.matern(1.5, variance, length_scale)(X, X) + nugget * np.eye(300)
        value = dense.log_likelihood(sigma, special.boxcox(y, power), ONES, method == "reml")
        return value + (power - 1) * np.log(y).sum()

    estimates = [found[name] for name in ("variance", "length_scale", "nugget", "exponent")]
    assert model.log_likelihood_ == pytest.approx(likelihood(*estimates))
    assert found["exponent"] == pytest.approx(exponent, abs=0.25)
    # REML has one contrast less than rows, and so has the Jacobian that chooses its exponent.
    spare = np.log(y).mean() * (method == "reml")
    best = optimize.minimize(
        lambda x: spare * (x[3] - estimates[3]) - likelihood(*np.exp(x[:3]), x[3]),
        [*np.log(estimates[:3]), estimates[3]],
        bounds=[(None, None)] * 3 + [(0, 2)],
        tol=1e-6,
    )
    assert -best.fun - model.log_likelihood_ < 0.1


def test_zeros_get_a_shift_and_nothing_is_predicted_below_them():
    y = np.maximum(np.exp(Z) - 0.4, 0)
    model = mralp.GaussianProcess(transform="power").fit(X, y)
    assert 0 < model.summary().estimates["shift"] <= np.median(y[y > 0])
    assert model.predict_quantiles(X, [0.01], True).min() == model.sample_y(X, 5, 0).min() == 0
    assert (model.predict_exceedance(NEW, -1) == 1).all()
    assert np.isfinite(list(model.evaluate(X, y).values())).all()


@pytest.mark.parametrize("unit", [1e-14, 1e9])
def test_the_units_change_nothing(unit):
    y = special.inv_boxcox(Z + 4, 0.8)
    one, other = (mralp.GaussianProcess(transform="power").fit(X, y * u) for u in (1, unit))
    assert_allclose(np.divide(other.predict(NEW, True), unit), one.predict(NEW, True), rtol=5e-3)


@pytest.mark.parametrize("transform", ["log", "power"])
def test_joint_answers_against_draws(transform):
    y = np.exp(Z) if transform == "log" else special.inv_boxcox(Z + 2, 0.3)
    model = mralp.GaussianProcess(transform=transform).fit(X[:25], y[:25])
    cells = np.random.default_rng(1).random((60, 2))  # at no row, where the std would be rounding
    groups, weights = np.r_[9, (3 * cells[1:, 0]).astype(int)], np.linspace(1, 2, 60)
    shares = (groups == np.unique(groups)[:, None]) * weights
    shares /= shares.sum(axis=1, keepdims=True)
    draws = model.sample_y(cells, 200_000, 0)
    mean, matrix = model.predict(cells, return_cov=True)
    assert_allclose(mean, draws.mean(axis=1), rtol=0.01)
    assert_allclose(matrix, np.cov(draws), atol=0.06 * np.sqrt(matrix.diagonal().max()) ** 2)
    held = mralp.GaussianProcess(model.kernel_, nugget=0.0, transform=transform, optimize=False)
    mean, matrix = held.fit(X[:25], y[:25]).predict(cells, return_cov=True)
    averages = held.predict_average(cells, groups, weights)  # with no nugget's share in them
    assert_allclose(averages, [shares @ mean, np.sqrt(np.diag(shares @ matrix @ shares.T))], 1e-4)
    assert_allclose(averages[1], (shares @ held.sample_y(cells, 200_000, 0)).std(axis=1), rtol=0.02)


def test_the_average_of_a_group_too_large_for_a_matrix():
    model = given(X[:20], np.exp(Z[:20]), transform="log")
    cells = np.indices((55, 55)).reshape(2, -1).T / 55
    exact = model.predict(cells, return_cov=True)[1].mean() ** 0.5 * np.exp(model.nugget_ / 2)
    assert model.predict_average(cells, np.zeros(len(cells)))[1][0] == pytest.approx(exact, 0.01)


@pytest.mark.parametrize(
    ("transform", "value", "message"),
    [
        ("log", 0, r"above zero, and 2 row.*first 0 in row 7.*power"),
        ("log", -3, r"above zero, and 2 row.*first -3 in row 7.*leave the transform out"),
        ("power", -3, r"zero or more, and 2 row.*first -3 in row 7"),
    ],
)
def test_values_that_a_transform_cannot_take(transform, value, message):
    y = np.exp(Z)
    model = mralp.GaussianProcess(transform=transform).fit(X, y)
    y[[7, 90]] = value
    with pytest.raises(ValueError, match=message):
        model.evaluate(X, y) if transform == "log" else model.fit(X, y)
    with pytest.raises(ValueError, match=r"2 row.*in row 7"):
        model.log_likelihood(y=y)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_bad_settings_and_questions():
    with pytest.raises(ValueError, match="transform must be one of"):
        given(X, Z, transform="sqrt")
    with pytest.raises(ValueError, match="stationary must be True or False"):
        given(X, Z, stationary="no")
    model = given(X, Z)
    for q in (0, [0.5, 95], [], [[0.5]]):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            model.predict_quantiles(NEW, q)
    with pytest.raises(ValueError, match="threshold must have one row for each"):
        model.predict_exceedance(NEW, [1, 2])
    with pytest.raises(ValueError, match="no rows"):
        model.evaluate(NEW[:0], [])


def test_quantiles_exceedance_and_scores_without_a_transform():
    model, y, noise = given(X, Z), np.linspace(-1, 1, 40), np.linspace(0, 1, 40)
    mean, std = model.predict(NEW, True, include_nugget=True)
    assert_allclose(model.predict_quantiles(NEW, 0.9, True)[:, 0], stats.norm.ppf(0.9, mean, std))
    assert_allclose(model.predict_exceedance(NEW, y, True), stats.norm.sf(y, mean, std))
    assert model.evaluate(NEW, y, noise) == pytest.approx(
        mralp.scores(y, mean, np.sqrt(std**2 + noise))
    )
    assert model.predict_quantiles(NEW[:0], [0.1, 0.9]).shape == (0, 2)
