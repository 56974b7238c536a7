import jax
import numpy as np
import numpyro
import pytest

import mralp
from tests.frameworks.cases import (
    IMPOSSIBLE,
    POINT,
    X,
    Y,
    count_passes,
    dense_answer,
    grid_posterior,
    lender,
)
from tests.support import COMPLETE, given
from tests.terms.cases import KERNELS, case_of, moved

jax.config.update("jax_enable_x64", True)


def function_of(gp):
    return lambda inputs: mralp.jax.log_likelihood(gp, **inputs)


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["jit", "eager"])
@pytest.mark.parametrize("solver", ["exact", COMPLETE], ids=["exact", "neighbours"])
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_against_dense_algebra_in_one_pass(wrap, method, solver, monkeypatch):
    function, calls = function_of(lender(solver, method=method)), count_passes(monkeypatch)
    value, gradient = jax.block_until_ready(wrap(jax.value_and_grad(function))(POINT))
    assert len(calls) == 1
    expected, slopes = dense_answer(restricted=method == "reml")
    assert [value, wrap(function)(POINT)] == pytest.approx([expected] * 2, rel=1e-9)
    for name, slope in slopes.items():
        assert np.array(gradient[name]) == pytest.approx(slope, rel=1e-6, abs=1e-6), name


def test_vmap_forward_mode_and_broadcasting():
    gp, sizes = lender(), np.array([0.1, 0.2, 0.4])

    def function(size):
        return mralp.jax.log_likelihood(gp, length_scale=size, noise_variance=size / 10)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(sizes)
    for size, value, slope in zip(sizes, values, slopes, strict=True):
        kernel = mralp.Matern(length_scale=[size, size])
        expected, by = gp.log_likelihood(
            kernel, None, None, True, noise_variance=size / 10, by_rows=True
        )
        total = by["length_scale"].sum() + by["noise_variance"].sum() / 10
        assert [value, slope, jax.jacfwd(function)(size)] == pytest.approx([expected, total, total])


def test_columns_add_up():
    values = np.c_[Y, Y[::-1], Y**2]
    value, gradient = jax.value_and_grad(function_of(lender()))(POINT | {"y": values})
    each, slopes = zip(*map(dense_answer, values.T), strict=True)
    assert value == pytest.approx(sum(each))
    for name, found in gradient.items():
        parts = [slope[name] for slope in slopes]
        assert np.array(found) == pytest.approx(np.transpose(parts) if name == "y" else sum(parts))


def test_sums_angles_and_a_transform():
    kernel = mralp.Matern(None, variance=1, length_scale=[0.3, 0.2], angle=20) + mralp.Exponential(
        variance=0.2, length_scale=0.5
    )
    gp = given(X, np.exp(Y), kernel, transform="log")
    function = function_of(gp)
    inputs = {"angle_1": -30.0, "nu_1": 1.2, "variance_2": 0.3, "y": np.exp(Y)}
    gradient = jax.grad(function)(inputs)
    for name, x in inputs.items():
        step = 1e-5 * x
        above, below = (function(inputs | {name: x + side * step}) for side in (1, -1))
        assert np.sum(gradient[name] * step) == pytest.approx(float(above - below) / 2, rel=1e-4), (
            name
        )
    assert (
        function({"y": 0 * Y}) == function({"y": -np.exp(Y)}) == function({"nu_1": 1e4}) == -np.inf
    )


def test_impossible_inputs_give_minus_infinity():
    function = jax.jit(jax.value_and_grad(function_of(lender())))
    for change in IMPOSSIBLE:
        value, gradient = function(POINT | change)
        assert value == -np.inf, change
        assert not any(slope.any() for slope in gradient.values())


def test_nothing_given_and_a_later_fit():
    gp = lender()
    function, expected = jax.jit(function_of(gp)), gp.log_likelihood_
    assert mralp.jax.log_likelihood(gp) == pytest.approx(expected)
    function({"nugget": 0.1})
    gp.fit(X[:50], Y[:50])
    assert function({"nugget": 0.05}) == pytest.approx(expected)


def test_errors_give_the_cause():
    gp = lender()
    for inputs, cause in [
        ({"lengthscale": 1.0}, "has variance, length_scale, nugget"),
        ({"nu": 1.0}, r"Matern\(nu=None\)"),
        ({"length_scale": np.ones(3)}, r"shape \(2,\); got \(3,\)"),
        ({"y": Y[1:]}, r"\(120,\) or \(120, k\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mralp.jax.log_likelihood(gp, **inputs)
    with pytest.raises(ValueError, match="Gaussian model"):
        mralp.jax.log_likelihood(given(X, Y > 0, family="binomial"))
    with pytest.raises(ValueError, match="not fitted"):
        mralp.jax.log_likelihood(mralp.GaussianProcess())
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        mralp.jax.log_likelihood(gp)


def test_nuts_finds_the_dense_posterior():
    gp = lender()

    def model():
        variance = numpyro.sample("variance", numpyro.distributions.LogNormal(0, 1))
        numpyro.factor("field", mralp.jax.log_likelihood(gp, variance=variance))

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=100, num_samples=600, progress_bar=False
    )
    sampler.run(jax.random.key(0))
    logs = np.log(sampler.get_samples()["variance"])
    mean, std = grid_posterior("variance", np.linspace(-3, 2, 60))
    assert [logs.mean(), logs.std()] == pytest.approx([mean, std], abs=0.25 * std)


def test_terms():
    case = case_of(KERNELS["survey"], 100)
    values = {"variance_3": 0.9, "variance_4": 0.2, "length_scale_2": 3.0}
    value, gradient = jax.value_and_grad(function_of(case.fit()))(values)
    kernel = case.kernel
    for name, factor in (("variance_3", 1.8), ("variance_4", 0.5), ("length_scale_2", 1.5)):
        kernel = moved(kernel, name, factor)
    assert value == pytest.approx(case.dense(kernel).log_likelihood())
    for name, size in values.items():
        up, down = (case.dense(moved(kernel, name, x)).log_likelihood() for x in (1.001, 0.999))
        assert gradient[name] * size == pytest.approx((up - down) / 0.002, rel=1e-4)
