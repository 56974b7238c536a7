"""Several responses against dense algebra, for every kind of term and on each solver."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp._plan import sums
from tests.responses.cases import KERNELS, NUGGET, UNITS, case_of
from tests.support import COMPLETE
from tests.terms.cases import moved
from tests.terms.dense_terms import terms_of

WAYS = {"exact": ("exact", 1e-8), "split": (COMPLETE, 1e-6)}
ON_A_TREE = "active", "classes", "two scales"  # which then predicts, and is not exact
every_kernel = pytest.mark.parametrize("name", KERNELS)
PAIRS = np.outer(UNITS, UNITS)


@every_kernel
@pytest.mark.parametrize(
    ("approximation", "close", "method"), [(*WAYS["exact"], "ml"), (*WAYS["split"], "reml")]
)
def test_value_and_gradient(name, approximation, close, method):
    case = case_of(name)
    model, dense = case.fit(approximation=approximation, method=method), case.dense()
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(method), abs=close)
    for term, given, found in zip(
        terms_of(case.kernel), case.matrices, model.coregionalization_, strict=True
    ):
        assert_allclose(found, term.variance * given, rtol=1e-10)
    assert {term.variance for term in terms_of(model.kernel_)} == {1}

    value, gradient = model.log_likelihood(
        case.kernel, coregionalization=case.matrices, return_gradient=True
    )
    assert value == pytest.approx(model.log_likelihood_, abs=close)
    found = [*gradient.pop("coregionalization"), gradient.pop("nugget")]
    assert_allclose(found * PAIRS, dense.by_matrices(method) * PAIRS, rtol=close, atol=close)

    step = 2e-3
    factors, weights = np.exp(step * np.array([-2, -1, 1, 2])), np.array([1, -8, 8, -1]) / 12
    parts = [part for term in terms_of(case.kernel) for part in getattr(term, "parts", [term])]
    for key, slopes in gradient.items():
        kind, number = key.rsplit("_", 1) if key[-1].isdigit() else (key, 1)
        sizes = np.array(getattr(parts[int(number) - 1], kind))
        for index in np.ndindex(sizes.shape):
            kernels = (moved(case.kernel, key, factor, index) for factor in factors)
            expected = weights @ [case.dense(x).log_likelihood(method) for x in kernels] / step
            assert (sizes * slopes)[index] == pytest.approx(expected, rel=close, abs=close), key


@pytest.mark.parametrize(
    ("name", "way"),
    [(name, way) for name in KERNELS for way in WAYS if way == "exact" or name not in ON_A_TREE],
)
def test_predictions(name, way):
    approximation, close = WAYS[way]
    case = case_of(name, 50)
    noise = np.linspace(0, 0.3, 50)[:, None] * UNITS**2
    model, dense = case.fit(noise, approximation=approximation), case.dense(noise=noise)
    T = case.targets

    def assert_same(found, expected):
        assert_allclose(np.array(found) / UNITS, np.array(expected) / UNITS, close, close)

    mean, std = dense.moments(T)
    assert_same(model.predict(T, return_std=True), (mean, std))
    assert_same(model.predict(T), mean)
    assert_same(model.predict(T, True, False, True)[1], np.sqrt(std**2 + NUGGET.diagonal()))
    assert_same(np.sort(model.coef_).T, np.sort(dense.beta.reshape(3, -1)).T)
    assert_same(model.loo(), dense.loo())

    matrices = np.einsum("aiaj->ija", dense.predict(T)[1])
    assert_same(model.predict(T, return_cov=True)[1] / UNITS, matrices / UNITS)
    groups = np.arange(len(T)) % 3
    shares = (groups == np.arange(3)[:, None]) / 10
    spreads = np.sqrt(np.einsum("gi,ija,gj->ga", shares, matrices, shares))
    assert_same(model.predict_average(T, groups), (shares @ mean, spreads))

    means, stds = (x.to_numpy().reshape(len(T), 3, -1) for x in model.predict_terms(T, True))
    assert_same(means.sum(axis=2), mean)
    for number in range(len(dense.terms)):
        expected = dense.term(number, T)
        assert_allclose(
            [means[..., number + 1], stds[..., number + 1]] / UNITS, expected / UNITS, atol=1e-5
        )


@pytest.mark.parametrize("name", ["active", "survey", "slopes", "effects", "two scales"])
@pytest.mark.parametrize("approximation", ["exact", "neighbours", mralp.Adaptive(exact_up_to=0)])
def test_draws_are_joint_over_the_responses(name, approximation):
    case = case_of(name, 150)
    T = case.targets[::4]
    model = case.fit(approximation=approximation)
    mean, matrix = case.dense().predict(T)
    matrix = matrix.transpose(1, 0, 3, 2).reshape(mean.size, -1)
    for is_new in (False, True):
        expected = matrix + is_new * np.kron(np.eye(len(T)), NUGGET)
        draws = model.sample_y(T, 3000, 0, include_nugget=is_new)
        assert draws.shape == (len(T), 3, 3000)
        stds = np.sqrt(expected.diagonal())
        errors = (draws - mean[..., None]).reshape(mean.size, -1) / stds[:, None]
        assert abs(errors.mean(axis=1)).max() < 0.12
        assert_allclose(np.cov(errors), expected / stds / stds[:, None], atol=0.12)


@pytest.mark.parametrize("name", ["active", "two scales", "slope", "slopes", "survey"])
def test_the_gradient_is_that_of_the_approximation(name, monkeypatch):
    """On the tree, and with knots that leave a remainder."""
    monkeypatch.setattr(sums, "_FEW_PLACES", 10)
    monkeypatch.setattr(sums, "_MOST_PLACES", 10)
    monkeypatch.setattr(sums, "_MOST_KNOTS", 150)
    case = case_of(name, 400)
    model = case.fit(approximation=mralp.Adaptive(exact_up_to=0))
    assert model.solver_ == "tree"
    gradient = model.log_likelihood(return_gradient=True)[1]
    matrices = np.array([*model.coregionalization_, model.nugget_])
    slopes = np.array([*gradient["coregionalization"], gradient["nugget"]])
    rng = np.random.default_rng(0)
    for number, matrix in enumerate(matrices):
        turn = 1e-4 * rng.standard_normal((3, 3))
        root = np.linalg.cholesky(matrix)
        change = np.zeros(matrices.shape)
        change[number] = root @ (turn + turn.T) @ root.T
        up, down = (
            model.log_likelihood(nugget=x[-1], coregionalization=x[:-1])
            for x in (matrices + change, matrices - change)
        )
        assert (slopes * change).sum() == pytest.approx((up - down) / 2, rel=1e-3, abs=1e-7)
    key = next(key for key in gradient if key.startswith("length_scale"))
    index = (0,) * np.ndim(gradient[key])
    up, down = (model.log_likelihood(moved(model.kernel_, key, x, index)) for x in (1.001, 0.999))
    size = np.array(terms_of(model.kernel_)[0].length_scale)
    assert (size * gradient[key])[index] == pytest.approx((up - down) / 2e-3, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("approximation", ["exact", COMPLETE])
def test_singular_matrices(approximation):
    case = case_of("survey")
    case.matrices[:] = [np.outer(matrix[0], matrix[0]) / matrix[0, 0] for matrix in case.matrices]
    case.matrices[1] = np.zeros((3, 3))
    model, dense = case.fit(approximation=approximation), case.dense()
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(), abs=1e-7)
    found = model.predict(case.targets, return_std=True)
    assert_allclose(found / UNITS, dense.moments(case.targets) / UNITS, atol=1e-6)


def test_other_values_and_errors():
    case = case_of("two scales")
    model = case.fit()
    Y = case.Y[:, :] * 1.1 + UNITS
    noise = 0.1 * UNITS**2
    expected = case.dense(noise=noise, Y=Y).log_likelihood()
    assert model.log_likelihood(y=Y, noise_variance=list(noise)) == pytest.approx(
        expected, abs=1e-8
    )
    with pytest.raises(ValueError, match="NaN just where"):
        model.log_likelihood(y=np.nan_to_num(Y))


@every_kernel
@pytest.mark.parametrize("approximation", ["exact", "neighbours", mralp.Adaptive(exact_up_to=0)])
def test_a_file_and_a_pickle_hold_it_all(name, approximation, tmp_path):
    case = case_of(name, 130)
    model = case.fit([0.01, None, 0.002], approximation=approximation)
    model.save(tmp_path / "model.mralp")
    for other in (mralp.load(tmp_path / "model.mralp"), pickle.loads(pickle.dumps(model))):
        assert other.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-8)
        assert_allclose(other.coregionalization_, model.coregionalization_, 1e-12)
        assert_allclose(other.predict(case.targets, True), model.predict(case.targets, True), 1e-7)
        assert other.summary() == model.summary()
