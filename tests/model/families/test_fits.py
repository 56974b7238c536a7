"""Estimates, warnings and the automatic choice."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import mralp
from mralp._access import state_of
from mralp._assess.diagnostics.rows import harmful_outliers
from mralp._inference.propagation import Propagation
from tests.model.families.cases import KERNEL, NAMES, OWN, case
from tests.support import public_data, rms, wavy


@pytest.fixture(autouse=True)
def _every_warning_counts():
    warnings.simplefilter("error", mralp.ModelWarning)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_estimates_are_within_their_errors_of_the_truth(name):
    problem = case(name, 1500)
    model = problem.fitted(nugget=0.5 if name == "poisson" else None)
    report, truth = model.summary(), OWN[problem.family] | {"variance": 1.3, "length_scale": 0.25}
    assert model.converged_
    assert model.family_parameters_.keys() == OWN[problem.family].keys()
    for key, value in (truth | ({"nugget": problem.nugget} if problem.nugget else {})).items():
        assert (
            abs(np.log(report.estimates[key] / value))
            < 3 * report.standard_errors[key] / report.estimates[key]
        ), key
    assert problem.nugget or model.nugget_ == 0
    assert model.log_likelihood_ > model.log_likelihood(
        KERNEL, problem.nugget, family_parameters=OWN[problem.family]
    )


def test_the_maximum_and_its_errors_equal_those_from_values_alone():
    model = case("negative_binomial", 150).fitted()

    def loss(x):
        kernel = mralp.Matern(variance=x[0], length_scale=x[1])
        return -model.log_likelihood(kernel, family_parameters={"shape": x[2]})

    report, names = model.summary(), ["variance", "length_scale", "shape"]
    best = np.array([report.estimates[name] for name in names])
    assert (
        minimize(lambda x: loss(np.exp(x)), np.log(best), method="Nelder-Mead").fun
        > loss(best) - 1e-4
    )
    steps = np.diag(2e-3 * best)
    hessian = [
        [
            (loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b))
            / (4 * a.sum() * b.sum())
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(
        [report.standard_errors[name] for name in names],
        np.diag(np.linalg.inv(hessian)) ** 0.5,
        rtol=0.01,
    )


def test_a_familys_parameters_can_be_fixed():
    problem = case("tweedie")
    model = problem.fitted(family_parameters={"power": 1.7}, fixed=["power"])
    assert model.family_parameters_["power"] == 1.7
    assert "dispersion" in model.summary().standard_errors
    assert case("student_t").fitted(fixed="df").family_parameters_ == {"df": 4.0}
    assert clone(model).get_params() == model.get_params()
    assert mralp.GaussianProcess().fit(*wavy(40)).family_parameters_ == {}


def test_sums_directions_and_the_globe():
    problem = case("negative_binomial", 300)
    plain = problem.fitted().log_likelihood_
    with warnings.catch_warnings(action="ignore"):
        for kernel in (mralp.Matern() + mralp.Exponential(), mralp.Matern(anisotropy="rotated")):
            assert plain - 0.01 < problem.fitted(kernel=kernel).log_likelihood_ < plain + 6
    assert problem.fitted(lonlat=True).log_likelihood_ == pytest.approx(plain, abs=0.02)


def test_no_dispersion_is_an_answer_and_no_problem():
    problem = case("binomial", 400)
    counts = np.random.default_rng(3).poisson(np.exp(problem.field))
    poisson, wider = (
        mralp.GaussianProcess(family=f).fit(problem.X, counts)
        for f in ("poisson", "negative_binomial")
    )
    assert wider.family_parameters_["shape"] > 20
    assert wider.log_likelihood_ > poisson.log_likelihood_ - 1e-3


def test_student_t_discounts_wild_rows():
    problem, rng = case("censored gaussian", 4000), np.random.default_rng(1)
    X, new, y = problem.X[:3000], problem.X[3000:], problem.field[:3000] + rng.normal(0, 0.3, 3000)
    spoilt = y + (np.arange(3000) < 30) * rng.choice([-20, 5, 1000], 3000)
    with pytest.warns(mralp.ModelWarning, match='wild.*family="student_t"'):
        mralp.GaussianProcess().fit(X, y + 5 * (np.arange(3000) < 3))
    clean, robust = (
        rms(mralp.GaussianProcess(family=family).fit(X, values).predict(new) - problem.field[3000:])
        for family, values in (("gaussian", y), ("student_t", spoilt))
    )
    assert robust < 1.2 * clean


def test_censoring_beats_half_the_limit():
    problem, rng = case("censored gaussian", 1500), np.random.default_rng(2)
    y = np.exp(problem.field + rng.normal(0, 0.3, 1500))
    below, model = y < (limit := np.quantile(y, 0.6)), mralp.GaussianProcess(transform="log")
    model.fit(problem.X, np.maximum(y, limit), censored=-1 * below)
    assert model.nugget_ == pytest.approx(0.09, rel=0.15)
    honest = rms(model.predict(problem.X, latent=True) - problem.field)
    with warnings.catch_warnings(action="ignore"):
        model.fit(problem.X, np.where(below, limit / 2, y))
    assert honest < 0.7 * rms(model.predict(problem.X, latent=True) - problem.field)


def test_the_power_of_censored_values_is_the_top_of_the_profile():
    problem = case("censored gaussian", 300)
    y, known = (problem.y + 0.3) ** 2, problem.rows["censored"] == 0
    model = mralp.GaussianProcess(transform="power").fit(problem.X, y, **problem.rows)

    def profile(exponent):
        plain = mralp.GaussianProcess().fit(problem.X, (y**exponent - 1) / exponent, **problem.rows)
        return plain.log_likelihood_ + (exponent - 1) * np.log(y[known]).sum()

    best = model.summary().estimates["exponent"]
    assert model.log_likelihood_ == pytest.approx(profile(best), abs=1e-3)
    assert model.log_likelihood_ > max(profile(best - 0.05), profile(best + 0.05))


def test_flags_for_detection_limits_are_questioned():
    problem = case("censored gaussian")
    flags = problem.rows["censored"] < 0
    with pytest.raises(ValueError, match=r"which side.*-1 \* flags"):
        mralp.GaussianProcess().fit(problem.X, problem.y, censored=flags)
    with warnings.catch_warnings(record=True, action="always") as caught:
        mralp.GaussianProcess().fit(problem.X, problem.y, censored=1 * flags)
    assert any("mark those rows with -1" in str(each.message) for each in caught)


def test_overdispersion_and_wild_counts_are_pointed_out():
    problem = case("negative_binomial", 600)
    with warnings.catch_warnings(record=True, action="always") as caught:
        problem._replace(family="poisson").fitted()
    assert any(
        "overdispersed" in str(w.message) and "negative_binomial" in str(w.message) for w in caught
    )
    with pytest.warns(mralp.ModelWarning, match="wild") as caught:
        problem._replace(y=problem.y + 3000 * (np.arange(600) == 7)).fitted(
            nugget=0.0, fixed="nugget", family_parameters={"shape": 2.5}
        ).summary()
    assert caught[0].message.rows[0] == 7


def test_copied_rows_do_not_shrink_the_nugget():
    problem = case("student_t", 200)
    with pytest.warns(Warning, match="100 row.* repeat an earlier one"):
        twice = problem.take(np.r_[:200, :100]).fitted()
    assert twice.nugget_ == pytest.approx(problem.fitted().nugget_, rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_saved_and_pickled_models_are_whole(name, tmp_path):
    model = case(name, 150).fitted(
        approximation=mralp.Adaptive(exact_up_to=0), family_parameters=OWN[case(name).family]
    )
    model.save(tmp_path / "model")
    for loaded in (mralp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert loaded.get_params() == model.get_params() | {"fixed": loaded.fixed}
        assert loaded.family_parameters_ == model.family_parameters_
        assert loaded.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-7)
        assert loaded.log_likelihood(nugget=0.2) == pytest.approx(model.log_likelihood(nugget=0.2))
        assert_allclose(loaded.loo(), model.loo(), rtol=1e-6)
        assert loaded.summary().standard_errors == pytest.approx(
            model.summary().standard_errors, rel=1e-3
        )


@pytest.mark.slow
def test_the_choice_within_a_family():
    problem = case("negative_binomial", 2000)
    found = mralp.GaussianProcessCV(family="poisson").fit(problem.X, problem.y, **problem.rows)
    assert found.best_estimator_.family == "poisson"
    assert found.best_estimator_.nugget_ == pytest.approx(0.4, rel=0.4)
    assert "With a nugget" in found.summary()
    assert set(found.cv_results_.family) == {"poisson"}
    found = mralp.GaussianProcessCV(family="binomial").fit(
        case("binary", 300).X, case("binary", 300).y
    )
    assert not found.cv_results_.nugget.any()


@pytest.mark.slow
def test_the_choice_tries_student_t_only_with_wild_rows():
    X, field = case("student_t", 600).X, case("student_t", 600).field
    y = field + np.random.default_rng(0).normal(0, 0.2, 600)
    assert set(mralp.GaussianProcessCV().fit(X, y).cv_results_.family) == {"gaussian"}
    y[:6] += [8, -8, 10, -12, 9, 30]
    assert mralp.GaussianProcessCV().fit(X, y).best_estimator_.family == "student_t"


def test_wild_rows_that_do_not_mislead_their_neighbours_are_no_reason_to_try_student_t():
    """A field that is rough in one corner has such rows, and its sweeps would take very long."""
    rng, kernel = np.random.default_rng(0), mralp.Exponential(variance=1, length_scale=0.1)
    X = rng.random((3000, 2))
    field = mralp.simulate(X, kernel, random_state=0)
    rough = field * (1 + 3 * np.exp(-(X**2).sum(axis=1) / 0.06))
    spiked = field + np.r_[rng.choice([-3, 3], 30), np.zeros(2970)]
    for y, expected in ((rough, False), (spiked, True)):
        with pytest.warns(mralp.ModelWarning) as caught:
            model = mralp.GaussianProcess(mralp.Exponential()).fit(X, y)
        assert any(each.message.rows for each in caught)
        assert harmful_outliers(state_of(model).fitted, 1).any() == expected


def test_student_t_is_not_fitted_where_a_transform_explains_the_wild_rows():
    X = np.random.default_rng(0).random((800, 2))
    kernel = mralp.Exponential(variance=3, length_scale=0.1)
    y = np.exp(mralp.simulate(X, kernel, nugget=0.1, random_state=0))
    model = mralp.GaussianProcessCV().fit(X, y)
    assert model.best_estimator_.transform in ("log", "power")
    (remark,) = model.cv_results_.remark[model.cv_results_.family == "student_t"]
    assert "not fitted" in remark
    assert "Chosen" in str(model.summary())


def test_a_search_whose_trials_never_settle_gives_up(monkeypatch):
    sweep, trials = Propagation.__call__, []

    def unsettled(self, values, tolerance, prior=None, rival=None):
        found = sweep(self, values, tolerance, prior, rival)
        trials.append(rival is not None)
        found.converged = rival is None
        return found

    monkeypatch.setattr(Propagation, "__call__", unsettled)
    problem = case("student_t", 600)
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        model = mralp.GaussianProcess(family="student_t").fit(problem.X, problem.y)
    assert not model.converged_
    assert sum(trials) == 3


@pytest.mark.slow
def test_the_choice_of_a_transform_for_censored_values():
    problem = case("censored gaussian", 400)
    found = mralp.GaussianProcessCV().fit(problem.X, np.exp(problem.y), **problem.rows)
    assert found.best_estimator_.transform in ("log", "power")
    assert found.summary().estimates.get("exponent", 0) < 0.25


def test_public_counts_equal_the_dense_answers():
    """Expectation propagation in dense algebra, by maximum likelihood."""
    warnings.simplefilter("ignore", mralp.ModelWarning)
    atoll = public_data("rongelap")
    model = mralp.GaussianProcess(mralp.Exponential(), family="poisson")
    model.fit(atoll[["x", "y"]], atoll["count"], exposure=atoll.time)
    found = (
        model.coef_[0],
        model.kernel_.variance,
        model.kernel_.length_scale,
        model.log_likelihood_,
    )
    assert (
        abs(np.subtract(found, [1.83063, 0.29639, 103.27, -1317.983])) < [1e-3, 1e-3, 0.1, 1e-3]
    ).all()
    villages = public_data("loaloa")
    X = villages[
        ["longitude", "latitude", "elev1", "elev2", "elev3", "elev4", "maxNDVI1", "seNDVI"]
    ]
    model = mralp.GaussianProcess(
        mralp.Exponential(length_scale=0.7), family="binomial", coords=[0, 1], fixed="length_scale"
    )
    model.fit(X, villages.npos, trials=villages.ntot)
    assert_allclose([model.kernel_.variance, model.log_likelihood_], [1.4310, -645.348], atol=1e-3)


def test_cod_is_near_sdmtmb():
    trawls = public_data("pcod")
    X, settings = trawls[["X", "Y", "depth_scaled", "depth_scaled2"]], {"coords": [0, 1]}
    model = mralp.GaussianProcess(mralp.Matern(1), family="binomial", **settings).fit(
        X, trawls.present
    )
    assert_allclose(model.coef_, [1.14, -2.17, -1.59], rtol=0.08)
    assert_allclose(
        [model.kernel_.length_scale, model.kernel_.variance**0.5], [21.8, 1.65], rtol=0.12
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.set_params(family="tweedie").fit(X, trawls.density)
    assert model.kernel_.length_scale > 1, "it must not end on the plateau of no range"
    assert any("overdispersed" in str(each.message) for each in caught)


def test_two_rows_that_contradict_each_other_settle():
    """Either may be the wild one, and neither has a neighbour to decide it."""
    X, y = case("student_t").X, case("student_t").field
    kernel, places = mralp.Matern(variance=1, length_scale=0.01), np.r_[0:80, 0:80]
    values = y[places] + np.random.default_rng(0).normal(0, 1e-3, 160) + 0.8 * (np.arange(160) < 5)
    model = mralp.GaussianProcess(
        kernel, nugget=4e-6, family="student_t", fixed="df", optimize=False
    )
    assert model.fit(X[places], values).converged_
    assert_allclose(abs(model.predict(X[:5]) - y[:5] - 0.4), 0.4, atol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "student_t"])
def test_nearly_all_censored_noise_does_not_pass_for_a_field(family):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(4)
    X, y = rng.random((150, 3)), rng.standard_t(4, 150)
    rows = X, np.maximum(y, limit := np.quantile(y, 0.9))
    model = mralp.GaussianProcess(family=family).fit(*rows, censored=-1 * (y < limit))
    noise = mralp.Matern(variance=1e-4, length_scale=0.02), 1.0
    assert model.log_likelihood_ > model.log_likelihood(*noise) - 1


def test_a_censored_count_far_from_its_cavity():
    problem, y = case("poisson"), np.where(np.arange(80) == 3, 1e6, case("poisson").y)
    kernel = mralp.Matern(variance=0.01, length_scale=50)
    model = mralp.GaussianProcess(kernel, family="poisson", optimize=False)
    beyond = model.fit(problem.X, y, censored=1 * (y == 1e6)).log_likelihood_
    assert beyond == pytest.approx(model.fit(problem.X, y).log_likelihood_, rel=1e-4)


def test_a_gamma_that_leaves_all_its_errors_to_the_field_converges():
    X = np.random.default_rng(0).random((400, 2))
    y = np.exp(mralp.simulate(X, mralp.Exponential(variance=1, length_scale=0.05), random_state=1))
    model = mralp.GaussianProcess(mralp.Exponential(), family="gamma").fit(X, y)
    logs = mralp.GaussianProcess(mralp.Exponential(), transform="log").fit(X, y)
    assert model.log_likelihood_ == pytest.approx(logs.log_likelihood_, abs=0.02)
    values = []
    for shape in (1e6, 2e6):
        parameters = {"shape": shape}
        value, gradient = model.log_likelihood(return_gradient=True, family_parameters=parameters)
        values.append(value)
    assert gradient["shape"] * 4e12 == pytest.approx(np.diff(values)[0] * 2e6, rel=0.05)
