"""Predictions and scores, against sums over a fine grid and against draws."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, ndtri

import mralp
from mralp._access import state_of
from mralp._assess.validation import each_from_the_rest
from mralp._model.families.lookup import family_of
from mralp._model.predictand import Predictand
from tests.model.families import dense_ep
from tests.model.families.cases import KERNEL, LINKED, NAMES, OWN, case

NEW = np.array([[0.2, 0.3], [0.25, 0.3], [0.9, 0.6], [1.3, 0.5]])
Z = np.linspace(-8, 8, 3201)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


def mixed(family, mean, std, effort):
    """Ours, and P(value ≤ x) by brute force."""
    found = Predictand(nugget=0.09 * (family == "student_t"), family=family_of(family, OWN[family]))
    found = found.given(np.array([mean]), np.array([std**2]), effort=np.array([float(effort)]))
    step = 20 if family == "tweedie" else 1
    eta, weights = mean + std * Z[::step], WEIGHTS[::step] / WEIGHTS[::step].sum()
    given = (
        stats.t(3.5, eta, 0.3)
        if family == "student_t"
        else dense_ep.given_eta(family, eta, effort, **OWN[family])
    )
    return (
        found,
        np.vectorize(lambda x: weights @ given.cdf(x)),
        lambda y: weights @ np.exp(dense_ep.log_density(given, np.array(y))),
    )


@pytest.mark.parametrize(
    ("family", "mean", "std", "effort", "y"),
    [
        ("binomial", 0.5, 6.0, 1, 0),
        ("binomial", -1.0, 0.8, 200, 70),
        ("binomial", 2.0, 5.0, 60, 60),
        ("poisson", -1.0, 1.5, 1, 2),
        ("poisson", 2.0, 0.25, 300, 1900),
        ("poisson", 3.0, 0.01, 1, 31),
        ("negative_binomial", 2.0, 0.6, 2, 40),
        ("gamma", 1.0, 0.9, 1, 0.7),
        ("gamma", 1.0, 0.05, 2, 9.0),
        ("tweedie", -0.5, 0.6, 1, 0.0),
        ("tweedie", 1.5, 0.3, 1, 7.0),
        ("beta", 0.3, 0.5, 1, 0.4),
        ("beta", -3.0, 1.5, 1, 0.001),
        ("beta", 3.0, 0.1, 1, 0.8),
        ("student_t", 1.0, 0.5, 1, 0.2),
        ("student_t", 1.0, 0.02, 1, 30.0),
    ],
)
def test_a_new_value(family, mean, std, effort, y):
    found, cdf, density = mixed(family, mean, std, effort)
    levels, value = np.array([0.001, 0.025, 0.3, 0.6, 0.975, 0.9999]), np.array([float(y)])
    assert found.exceedance(value)[0] == pytest.approx(1 - cdf(y), abs=1e-4)
    assert found.log_score(value)[0] == pytest.approx(-np.log(density(y)), abs=1e-4)
    quantiles = found.quantiles(levels)[0]
    assert (cdf(quantiles) >= levels - 1e-4).all()
    assert (
        cdf(quantiles - (1 if found.is_discrete else 1e-9))[quantiles != 0]
        < levels[quantiles != 0] + 1e-4
    ).all()
    if found.is_discrete:
        assert (quantiles == np.rint(quantiles)).all()
        x = np.arange(effort if family == "binomial" else min(2 * quantiles[-1], 6000))
        expected = ((cdf(x) - (x >= y)) ** 2).sum()
    else:
        lower = -30 if family == "student_t" else 0
        sides = [np.linspace(lower, y, 400), np.linspace(y, max(quantiles[-1], y + 5), 400)]
        if family == "beta":
            sides[1] = np.linspace(y, 1, 4000)
        if family == "gamma":
            sides[1] = np.geomspace(y, quantiles[-1], 400)
        expected = sum(np.trapezoid((cdf(x) - side) ** 2, x) for side, x in enumerate(sides))
    assert found.crps(value)[0] == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("family", LINKED)
def test_both_scales_against_draws(family):
    model, rng = case(family).given(), np.random.default_rng(0)
    mean, covariance = model.predict(NEW[:3], return_cov=True, latent=True)
    latent = rng.multivariate_normal(mean, covariance, 400_000)
    expected = (expit if family in ("binomial", "beta") else np.exp)(latent + model.nugget_ / 2)
    mean, covariance = model.predict(NEW[:3], return_cov=True)
    assert_allclose(mean, expected.mean(axis=0), rtol=5e-3)
    assert_allclose(covariance, np.cov(expected.T), atol=0.02 * covariance.max())
    assert_allclose(model.predict(NEW[:3], True), [mean, expected.std(axis=0)], rtol=0.01)
    assert_allclose(
        model.predict_quantiles(NEW[:3], [0.1, 0.8]).T,
        np.quantile(expected, [0.1, 0.8], axis=0),
        rtol=0.01,
    )
    assert_allclose(
        model.predict_exceedance(NEW[:3], mean), (expected > mean).mean(axis=0), atol=3e-3
    )
    average = expected @ [0.5, 0.25, 0.25]
    assert_allclose(
        np.ravel(model.predict_average(NEW[:3], [0, 0, 0], [2, 1, 1])),
        [average.mean(), average.std()],
        rtol=0.01,
    )
    draws = model.sample_y(NEW[:3], 20_000, random_state=1)
    assert_allclose(draws.mean(axis=1), mean, rtol=0.02)

    latent += model.nugget_**0.5 * rng.standard_normal(latent.shape)
    given = dense_ep.given_eta(family, latent, **OWN[family])
    if family == "tweedie":
        means, variances = given.mu, given.dispersion * given.mu**given.power
    else:
        means, variances = given.mean(), given.var()
    new = means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    assert_allclose(model.predict(NEW[:3], True, include_nugget=True), new, rtol=0.01)
    assert_allclose(
        model.predict(NEW[:3], return_cov=True, include_nugget=True)[1].diagonal(),
        new[1] ** 2,
        rtol=0.02,
    )


def test_a_steep_probability_has_the_right_covariance():
    problem = case("binary")
    kernel = mralp.Matern(variance=400, length_scale=0.25)
    model = mralp.GaussianProcess(kernel, family="binomial", optimize=False).fit(
        problem.X, problem.y
    )
    at = [[1.3, 0.5], [1.3, 0.52], [1.3, 0.6]]
    mean, covariance = model.predict(at, return_cov=True, latent=True)
    draws = expit(np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000))
    assert_allclose(model.predict(at, return_cov=True)[1], np.cov(draws.T), rtol=0.015)
    assert model.predict_exceedance(at, [-1, 1, 2]).tolist() == [1, 0, 0]


@pytest.mark.parametrize("name", NAMES)
def test_leave_one_out_is_near_a_fit_without_the_row(name):
    problem = case(name)
    mean, std = problem.given().loo()
    for row in (3, 40):
        rest = problem.take(np.arange(80) != row).given()
        found = (
            state_of(rest)
            .fitted.predictand(is_new=True)
            .given(
                *np.power(rest.predict(problem.X[[row]], True, latent=True), [[1], [2]]),
                effort=problem.effort[[row]],
            )
        )
        # The other rows' sites would change a little, and most under Student's t.
        slack = (0.25 if name == "student_t" else 0.05) * std[row]
        assert_allclose(np.ravel(found.moments()), [mean[row], std[row]], atol=slack)


@pytest.mark.parametrize("name", ["binomial", "tweedie", "student_t", "censored gaussian"])
def test_blocked_scores_equal_fits_without_each_fold(name):
    problem = case(name)
    found = problem.given().validate()
    logs = []
    for fold in range(5):
        out = (found.rows.fold == fold).to_numpy()
        rest = problem.take(~out).given()
        for row in np.flatnonzero(out):
            one = problem.take([row])
            logs.append(
                (rest.evaluate(one.X, one.y, **one.rows)["log_score"], found.rows.weight[row])
            )
    assert found.blocked["log_score"] == pytest.approx(
        np.average(np.array(logs)[:, 0], weights=np.array(logs)[:, 1]), abs=1e-3
    )


def test_brier_score_and_censored_scores():
    train, test = (case("binary", 300).take(rows) for rows in (slice(200), slice(200, None)))
    chance, scores = (model := train.given()).predict(test.X), model.evaluate(test.X, test.y == 1)
    assert scores["brier"] == pytest.approx(np.mean((chance - test.y) ** 2))
    assert scores["crps"] == pytest.approx(scores["brier"], abs=1e-5)
    assert scores["log_score"] == pytest.approx(
        -np.log(np.where(test.y, chance, 1 - chance)).mean()
    )
    assert "brier" not in model.evaluate(test.X, test.y, trials=2)

    model = case("censored gaussian").given()
    mean, std = model.predict(NEW[:2], True, include_nugget=True)
    scores = model.evaluate(NEW[:2], mean + std, censored=[-1, 1])
    assert scores["log_score"] == pytest.approx(-np.mean(stats.norm.logcdf([1, -1])))
    assert scores["mae"] == pytest.approx(std[1] / 2)


@pytest.mark.parametrize("name", NAMES)
def test_residuals_are_normal_under_the_true_model(name):
    fitted = state_of(case(name, 1200).given()).fitted
    found = np.sort(each_from_the_rest(fitted, 1).quantile_residuals(fitted.observed.responses))
    assert_allclose(np.quantile(found, [0.05, 0.5, 0.95]), ndtri([0.05, 0.5, 0.95]), atol=0.17)


def test_plots():
    plt.switch_backend("agg")
    model = case("binomial", 300).given()
    image = mralp.plot.prediction(model, size=(20, 20)).images[0].get_array()
    assert 0 < image.min() < image.max() < 1
    shown, curve = mralp.plot.variogram(model, bins=5).lines
    assert_allclose(
        shown.get_ydata(),
        np.interp(shown.get_xdata(), *curve.get_data()),
        atol=0.6 * KERNEL.variance,
    )
    assert abs(mralp.plot.residuals(model).lines[0].get_ydata()).max() < 4.5
    plt.close("all")


def test_a_tiny_proportion_is_no_outlier_where_the_mean_is_small():
    found, cdf, _ = mixed("beta", -6.0, 0.5, 1)
    assert 1 - found.exceedance(np.array([1e-40]))[0] == pytest.approx(cdf(1e-40), rel=1e-3)
