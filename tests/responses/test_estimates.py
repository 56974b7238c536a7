"""The search for the matrices: known answers, its maximum, and what must not matter to it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mralp
from tests.responses.cases import (
    ERRORS,
    FIELD,
    case_of,
    cokriging,
    dense_of,
    frame,
    like,
    simulated,
    sparse_survey,
)
from tests.responses.dense_responses import DenseResponses
from tests.support import public_data, rms
from tests.terms.cases import trend


def jura():
    table = public_data("jura")
    is_test = (table["split"] == "test").to_numpy()
    Y = table[["Cd", "Ni", "Zn"]].copy()
    Y.loc[is_test, "Cd"] = np.nan
    return table[["Xloc", "Yloc"]], Y, is_test, table["Cd"][is_test]


def test_jura():
    X, Y, is_test, truth = jura()
    model = cokriging().fit(X, Y)
    assert model.log_likelihood_ == pytest.approx(-2968.3552, abs=1e-3)
    assert model.kernel_.length_scale == pytest.approx(0.17045, rel=1e-3)
    lower = np.tril_indices(3)
    field = [0.6653, 2.8239, 52.715, 17.643, 130.45, 912.45]
    assert_allclose(model.coregionalization_[0][lower], field, rtol=1e-3)
    assert_allclose(model.nugget_[lower], [0.2407, 0.2721, 2.8966, 2.6144, 4.3005, 85.898], 1e-3)
    assert abs(model.predict(X[is_test])[:, 0] - truth).mean() < 0.481


def test_jura_in_logarithms():
    X, Y, is_test, truth = jura()
    model = cokriging(transform="log").fit(X, Y)
    assert model.log_likelihood_ + np.nansum(np.log(Y)) == pytest.approx(-254.0777, abs=1e-3)
    assert abs(model.predict_quantiles(X[is_test], 0.5)[:, 0, 0] - truth).mean() < 0.412


def test_pnw_weather():
    table = public_data("pnw_weather")
    X, Y = table[["lon", "lat"]], table[["pressure", "temperature"]]
    model = cokriging(mralp.Matern(nu=None), trend=None, lonlat=True).fit(X, Y)
    assert model.log_likelihood_ > -1270.9
    published = np.outer(*[[221.37, 3.3431]] * 2) * [[1, -0.395], [-0.395, 1]]
    kernel = mralp.Matern(0.509, length_scale=212.81 * (2 * 0.509) ** 0.5)
    value = model.log_likelihood(kernel, [48.49**2, 0], coregionalization=published)
    assert value == pytest.approx(-1270.8746, abs=2e-3)


@pytest.mark.parametrize("rank", [3, 1])
def test_no_other_optimiser_finds_more(rank):
    """SciPy's, on the Cholesky factors of a dense model, from our estimates and from the truth."""
    points = np.random.default_rng(rank).random((50, 2))
    field = FIELD if rank == 3 else np.outer(FIELD[0], FIELD[0])
    Y = simulated(points, field, length=0.3)[1]
    Y[::3, 0] = np.nan
    model = cokriging().fit(points, Y)
    lower = np.tril_indices(3)

    def loss(numbers):
        roots = np.zeros((2, 3, 3))
        roots[:, *lower] = numbers[1:].reshape(2, -1)
        field, errors = roots @ roots.transpose(0, 2, 1)
        kernel = mralp.Exponential(variance=1, length_scale=np.exp(numbers[0]))
        dense = DenseResponses(kernel, [field], errors, frame(points), Y, ["x0", "x1"], trend)
        return -dense.log_likelihood()

    for length, *matrices in [
        (model.kernel_.length_scale, *model.coregionalization_, model.nugget_),
        (0.3, field, ERRORS),
    ]:
        roots = [np.linalg.cholesky(each + 1e-3 * np.eye(3))[lower] for each in matrices]
        best = minimize(loss, np.r_[np.log(length), *roots], options={"gtol": 1e-3})
        assert model.log_likelihood_ > -best.fun - 1e-5


@pytest.mark.parametrize(("sites", "close"), [(200, 1e-4), (1200, 1e-3)])
def test_units_and_order_do_not_matter(sites, close):
    X, Y, T, *_ = sparse_survey(sites, 50, 0.4)
    units, order = np.array([1e-9, -3.0, 1e11]), [2, 0, 1]
    model = cokriging().fit(X, Y)
    other = cokriging().fit(X, ((Y + 100) * units)[:, order])
    back = np.argsort(order)
    jacobian = np.isfinite(Y).sum(axis=0) @ np.log(abs(units))
    assert other.log_likelihood_ + jacobian == pytest.approx(model.log_likelihood_, abs=50 * close)
    for ours, theirs in [
        (model.nugget_, other.nugget_),
        (model.coregionalization_[0], other.coregionalization_[0]),
    ]:
        assert_allclose(theirs[np.ix_(back, back)] / np.outer(units, units), ours, atol=close)
    mean, std = (each[:, back] for each in other.predict(T, return_std=True))
    assert_allclose([mean / units - 100, std / abs(units)], model.predict(T, True), atol=close)


def test_standard_errors_are_those_of_the_dense_hessian():
    X, Y, *_ = sparse_survey(130, 0, 0.7, seed=3, errors=3 * ERRORS, length=0.3, nu=1.5)
    Y = Y[:, :2]
    report = cokriging(mralp.Matern()).fit(X, Y).summary()
    names = ["length_scale"]
    for kind, correlation in [("variance", "correlation"), ("nugget", "nugget_correlation")]:
        names += [f"{kind}[y0]", f"{kind}[y1]", f"{correlation}[y0, y1]"]

    def value(numbers):
        field, errors = (
            np.sqrt(np.outer(x[:2], x[:2])) * [[1, x[2]], [x[2], 1]]
            for x in numbers[1:].reshape(2, 3)
        )
        kernel = mralp.Matern(variance=1, length_scale=numbers[0])
        dense = DenseResponses(kernel, [field], errors, frame(X), Y, ["x0", "x1"], trend)
        return dense.log_likelihood()

    at = np.array([report.estimates[name] for name in names])
    steps = 1e-3 * np.eye(7)
    hessian = [
        [
            value(at + a + b) - value(at + a - b) - value(at - a + b) + value(at - a - b)
            for a in steps
        ]
        for b in steps
    ]
    expected = np.sqrt(np.linalg.inv(np.array(hessian) / -4e-6).diagonal())
    assert_allclose([report.standard_errors[name] for name in names], expected, rtol=5e-3)


@pytest.mark.parametrize("name", ["two scales", "survey", "effects", "product", "slopes", "cycle"])
@pytest.mark.parametrize("n", [200, pytest.param(900, marks=pytest.mark.slow)])
def test_terms_reach_what_a_start_at_the_truth_does(name, n):
    case = case_of(name, n)
    blank = None
    for term in getattr(case.kernel, "_terms", ()):
        product = None
        for part in getattr(term, "parts", [term]):
            part = part._with(
                **dict.fromkeys({"variance", "length_scale", "angle"} & {*vars(part)})
            )
            product = part if product is None else product * part
        blank = product if blank is None else blank + product
    model = cokriging(blank, coords=case.coords or None).fit(case.X, case.Y)
    assert model.converged_
    reached, best = (  # two plans differ by more than two maxima may
        like(each, approximation="exact", coords=each.coords).fit(case.X, case.Y).log_likelihood_
        for each in (model, case.fit(optimize=True))
    )
    assert reached > max(best - 1, case.dense().log_likelihood())
    for matrix in [*model.coregionalization_, model.nugget_]:
        scales = np.sqrt(matrix.diagonal())
        assert np.linalg.eigvalsh(matrix / scales / scales[:, None])[0] > -1e-12


def test_responses_that_never_share_a_site():
    X, Y, T, fields, _ = sparse_survey(900, 300, 1)
    Y[np.arange(900)[:, None] % 3 != np.arange(3)] = np.nan
    model = cokriging().fit(X, Y)
    report = model.summary()
    assert (
        abs(report.estimates["correlation[y0, y1]"] - 0.8)
        < 3 * report.standard_errors["correlation[y0, y1]"]
        < 0.3
    )
    assert_allclose(model.nugget_, np.diag(model.nugget_.diagonal()), atol=0)
    assert "No row shows how these errors are correlated" in report
    assert model.log_likelihood_ == pytest.approx(dense_of(model, X, Y).log_likelihood(), abs=1e-6)
    alone = mralp.GaussianProcess(mralp.Exponential()).fit(X[::3], Y[::3, 0])
    assert rms(model.predict(T)[:, 0] - fields[:, 0]) < 0.95 * rms(alone.predict(T) - fields[:, 0])


def test_errors_that_are_linked_only_through_a_third_response():
    errors = 0.4 * np.array([[1, 0.9, 0.81], [0.9, 1, 0.9], [0.81, 0.9, 1]])
    X, Y, *_ = sparse_survey(400, 0, 1, errors=errors)
    Y[::2, 0] = Y[1::2, 2] = np.nan
    model = cokriging().fit(X, Y)
    nugget = model.nugget_
    assert nugget[0, 2] == pytest.approx(nugget[0, 1] * nugget[1, 2] / nugget[1, 1])
    assert nugget[0, 2] > 0.2
    assert like(model).fit(X, Y).log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-6)


@pytest.mark.parametrize("sites", [90, pytest.param(1000, marks=pytest.mark.slow)])
def test_ten_responses(sites):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(10, 3))
    field, errors = loadings @ loadings.T, np.diag(rng.uniform(0.1, 0.5, 10))
    X, Y, *_ = sparse_survey(sites, 0, 1, field=field, errors=errors)
    Y[rng.random(Y.shape) < 0.2] = np.nan
    model = cokriging().fit(X, Y)
    truth = mralp.Exponential(length_scale=0.15)
    gain = model.log_likelihood_ - model.log_likelihood(truth, errors, coregionalization=field)
    assert model.converged_
    assert 25 < gain < 85  # half of a χ² with 111 degrees of freedom, less those at a bound
    assert "singular" in model.summary()


def test_what_is_fixed_stays():
    X, Y, *_ = sparse_survey(150, 0, 0.5)
    model = cokriging(nugget=0, fixed="nugget").fit(X, Y)
    assert not model.nugget_.any()
    assert_allclose(model.predict(X[:20]), Y[:20], atol=1e-6)
    model = cokriging(coregionalization=[FIELD], fixed="coregionalization").fit(X, Y)
    assert_allclose(model.coregionalization_[0], FIELD)
    assert "variance[y0]" not in model.summary().standard_errors
    with pytest.raises(ValueError, match="coregionalization is fixed but has no value"):
        cokriging(mralp.Exponential(variance=2), fixed="variance").fit(X, Y)

    best = cokriging().fit(X, Y)
    again = cokriging(best.kernel_, optimize=False).fit(X, Y)
    assert again.kernel_ == best.kernel_
    assert again.log_likelihood_ == pytest.approx(best.log_likelihood_, abs=1e-5)
