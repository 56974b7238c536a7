"""The likelihood, its gradient and the field, against expectation propagation in dense algebra."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.special import gammaln
from sklearn.exceptions import ConvergenceWarning

import mralp
from mralp._data.responses import Responses
from mralp._inference import propagation
from mralp._inference.tilting import Tilter
from mralp._model.families.lookup import family_of
from mralp._model.families.sites import Cavities
from tests.model.families import dense_ep
from tests.model.families.cases import COVARIANCE, KERNEL, NAMES, OWN, case
from tests.support import APPROXIMATIONS

NEW = np.random.default_rng(5).uniform(-0.1, 1.1, (20, 2))
every_case = pytest.mark.parametrize("name", NAMES)


@every_case
def test_exact_equals_dense_algebra(name):
    problem = case(name)
    model, (found, basis) = problem.given(), problem.dense()
    assert model.log_likelihood_ == pytest.approx(found.log_likelihood, abs=1e-5)
    assert_allclose(model.coef_, basis[0] * found.coefficients, atol=1e-5)
    blocks = COVARIANCE(problem.X, NEW), COVARIANCE(NEW, NEW), basis[: len(NEW)]
    mean, covariance = model.predict(NEW, return_cov=True, latent=True)
    expected = dense_ep.krige(found, basis, *blocks)
    assert_allclose(mean, expected[0], atol=1e-5)
    assert_allclose(covariance, expected[1], atol=1e-5)


@pytest.mark.parametrize("name", ["binary", "gamma", "censored gaussian"])
def test_reml_integrates_the_trend_out(name):
    expected = case(name).dense(restricted=True)[0].log_likelihood
    assert case(name).given(method="reml").log_likelihood_ == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
@every_case
def test_accurate_is_near_dense_algebra(name, monkeypatch):
    # The reference needs only a few digits here.
    monkeypatch.setattr(dense_ep, "GRID", np.linspace(-9, 9, 181))
    monkeypatch.setattr(dense_ep, "SETTLED", 1e-3)
    problem = case(name, 1100)
    model = problem.given(approximation="accurate")
    assert "dense leaves" in model.summary()
    assert model.log_likelihood_ == pytest.approx(problem.dense()[0].log_likelihood, abs=0.5)


def differences(model, step=1e-4):
    def moved(name, factor):
        if name == "nugget":
            return model.log_likelihood(nugget=model.nugget_ * factor)
        if name in model.family_parameters_:
            return model.log_likelihood(
                family_parameters={name: model.family_parameters_[name] * factor}
            )
        return model.log_likelihood(mralp.Matern(**{name: getattr(KERNEL, name) * factor}))

    sizes = vars(KERNEL) | model.family_parameters_ | {"nugget": model.nugget_}
    names = ["variance", "length_scale", "nugget", *model.family_parameters_]
    return {
        name: (moved(name, 1 + step) - moved(name, 1 - step)) / (2 * step * sizes[name])
        for name in names
    }


@every_case
@pytest.mark.parametrize(("approximation", "method"), [("exact", "reml"), ("adaptive", "ml")])
def test_gradient_equals_differences(name, approximation, method):
    model = case(name, 200).given(
        approximation=APPROXIMATIONS[approximation], method=method, nugget=0.1
    )
    value, gradient = model.log_likelihood(return_gradient=True)
    assert value == pytest.approx(model.log_likelihood_, abs=1e-8)
    assert gradient == pytest.approx(differences(model), rel=1e-4, abs=1e-4)


def test_gradient_on_the_papers_tapered_plan():
    model = case("poisson", 300).given(approximation=APPROXIMATIONS["mralp"])
    assert model.log_likelihood(return_gradient=True)[1] == pytest.approx(
        differences(model), rel=1e-4
    )


@pytest.mark.parametrize(("family", "transform"), [("gaussian", "log"), ("student_t", None)])
def test_gradients_by_rows_with_censoring(family, transform):
    problem = case("censored gaussian")
    y, noise = np.exp(problem.y / 2), np.linspace(0.01, 0.05, len(problem.y))
    model = mralp.GaussianProcess(
        KERNEL,
        nugget=0.05,
        family=family,
        transform=transform,
        optimize=False,
        fixed=["df"] if transform is None else [],
    )
    model.fit(problem.X, y, noise, **problem.rows)
    gradient = model.log_likelihood(return_gradient=True, by_rows=True)[1]
    assert gradient["nugget"] == pytest.approx(differences(model)["nugget"], rel=1e-4)
    for side in (-1, 0, 1):
        row = np.argmax(problem.rows["censored"] == side)
        step = 1e-5 * (np.arange(len(y)) == row)
        for name, values in (("y", y), ("noise_variance", noise)):
            up, down = (model.log_likelihood(**{name: values + s}) for s in (step, -step))
            assert gradient[name][row] == pytest.approx((up - down) / 2e-5, rel=1e-3, abs=1e-4)


def test_other_responses_each_get_their_own_sites():
    first, second = case("poisson"), case("poisson")._replace(y=case("poisson").y[::-1])
    found = first.given().log_likelihood(y=np.c_[first.y, second.y])
    assert_allclose(found, [each.given().log_likelihood_ for each in (first, second)], atol=1e-7)


def test_student_t_is_a_close_lower_bound():
    """Against importance sampling from the Gaussian posterior, widened."""
    problem, rng = case("student_t", 25), np.random.default_rng(0)
    model, X = problem.given(trend=None), problem.X
    mean, covariance = model.predict(X, return_cov=True)
    proposal = stats.multivariate_t(mean, 1.1 * covariance, df=10, seed=rng)
    draws = proposal.rvs(200_000)
    logs = stats.multivariate_normal(None, COVARIANCE(X, X)).logpdf(draws) - proposal.logpdf(draws)
    logs += stats.t.logpdf(problem.y - draws, 3.5, scale=0.3).sum(axis=1)
    assert 0 < np.log(np.exp(logs).mean()) - model.log_likelihood_ < 0.05 * len(X)


@pytest.mark.parametrize(
    ("family", "y", "effort", "mean", "variance"),
    [
        ("poisson", 20_000, 1000, 0.0, 4.0),
        ("poisson", 0, 1, 3.0, 400.0),
        ("poisson", 3, 1, -40.0, 0.5),
        ("binomial", 1, 1, -20.0, 900.0),
        ("binomial", 0, 500, 2.0, 30.0),
        ("binomial", 1, 1, -3.0, 1e-9),
        ("negative_binomial", 5000, 1, 0.0, 2.0),
        ("gamma", 1e-9, 1, 0.0, 50.0),
        ("beta", 0.3, 1, 2.0, 100.0),
        ("beta", 1e-30, 1, 0.0, 4.0),
        ("beta", 0.999, 1, -6.0, 0.5),
        ("beta", 0.6, 1, 0.0, 1e-9),
        ("tweedie", 0, 1, 2.0, 60.0),
        ("tweedie", 300.0, 1, 0.0, 3.0),
    ],
)
def test_quadrature_of_narrow_far_and_lopsided_rows(family, y, effort, mean, variance):
    rows = Responses.of(np.array([y], float), np.array([effort], float))
    cavities = Cavities(np.array([mean]), np.array([variance]))
    found = family_of(family, OWN[family]).tilt(rows, cavities, 0.0, 1)

    def log_product(eta):
        if family == "poisson":  # SciPy's would round a tiny mean to zero
            logs = y * (eta + np.log(effort)) - effort * np.exp(eta) - gammaln(y + 1)
        else:
            logs = dense_ep.log_density(
                dense_ep.given_eta(family, np.asarray(eta), effort, **OWN[family]), np.array(y)
            )
        return logs + stats.norm.logpdf(eta, mean, variance**0.5)

    with np.errstate(divide="ignore"):
        grid = mean + variance**0.5 * np.linspace(-12, 12, 200_001)
        logs = log_product(grid)
        inside = grid[logs > logs.max() - 35]
        ends, top = inside[[0, -1]], grid[logs.argmax()]
        mass, first, second = (
            quad(
                lambda x, k=k: (x - top) ** k * np.exp(log_product(x) - logs.max()),
                *ends,
                points=[top],
                epsabs=0,
                epsrel=1e-9,
                limit=200,
                full_output=True,
            )[0]
            for k in range(3)
        )
    assert found.log_mass[0] == pytest.approx(np.log(mass) + logs.max(), abs=1e-8)
    assert mean + variance * found.slope[0] == pytest.approx(top + first / mass, abs=1e-7)
    spread = 1 / (1 / variance + 1 / found.site_variance[0])
    # No site has a negative precision.
    assert spread == pytest.approx(min(second / mass - (first / mass) ** 2, variance), rel=1e-6)


def test_threads_change_nothing():
    one, two = (case("tweedie", 1500).given(n_threads=count) for count in (1, 2))
    assert one.log_likelihood_ == pytest.approx(two.log_likelihood_, abs=1e-8)


def test_a_sharp_mask_settles_in_few_sweeps(monkeypatch):
    monkeypatch.setattr(propagation, "MOST_SWEEPS", 40)
    problem, kernel = case("binary", 1500), mralp.Exponential(variance=500, length_scale=0.3)
    model = mralp.GaussianProcess(kernel, family="binomial", optimize=False)
    assert model.fit(problem.X, problem.field > 0).converged_


def test_sweeps_that_do_not_converge_are_reported(monkeypatch):
    settled = case("binary").given()
    monkeypatch.setattr(propagation, "MOST_SWEEPS", 1)
    with pytest.warns(ConvergenceWarning, match="Expectation propagation had not converged"):
        model = case("binary").given()
    assert not model.converged_
    assert "had not converged" in model.summary()
    with pytest.warns(ConvergenceWarning, match="had not converged"):
        settled.log_likelihood(mralp.Matern(variance=9))
    with pytest.raises(np.linalg.LinAlgError, match=r"folds.*had not converged"):
        settled.validate()


def test_rows_that_hardly_move_keep_their_sites():
    problem, family = case("student_t"), family_of("student_t")
    rows, first = Responses.of(problem.y), Cavities(problem.field, np.full(80, 0.2))
    tilter = Tilter(family, rows, 0.09, 1)
    before = tilter(first)
    second = first._replace(mean=first.mean + np.where(np.arange(80) < 10, 0.3, 1e-3))
    lazy, full = tilter(second, slack=0.01), family.tilt(rows, second, 0.09, 1)
    assert_allclose(lazy.site_variance, np.r_[full.site_variance[:10], before.site_variance[10:]])
    assert_allclose(lazy.log_mass, full.log_mass, atol=1e-5)
    assert_allclose(lazy.slope, full.slope, atol=2e-3)


@pytest.mark.slow
def test_student_t_on_a_rough_field_takes_few_sweeps(monkeypatch):
    sweep, sweeps = propagation.Propagation._sweep, []
    monkeypatch.setattr(propagation.Propagation, "_sweep", lambda *a: sweeps.append(1) or sweep(*a))
    X = np.random.default_rng(0).random((6000, 2))
    y = np.exp(
        1.5 * mralp.simulate(X, mralp.Exponential(variance=1, length_scale=0.1), random_state=0)
    )
    with warnings.catch_warnings(action="ignore"):
        mralp.GaussianProcess(mralp.Exponential(), family="student_t").fit(X, y)
    assert len(sweeps) < 80
