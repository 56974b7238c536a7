import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import mralp
from tests.frameworks.cases import (
    IMPOSSIBLE,
    POINT,
    count_passes,
    dense_answer,
    grid_posterior,
    lender,
)
from tests.support import COMPLETE, blocks
from tests.terms.cases import KERNELS, case_of, moved


def compiled(gp):
    inputs = {name: pt.tensor(name, shape=[None] * np.ndim(x)) for name, x in POINT.items()}
    value = mralp.pymc.log_likelihood(gp, **inputs)
    return pytensor.function([*inputs.values()], [value, *pt.grad(value, [*inputs.values()])])


@pytest.mark.parametrize("solver", ["exact", COMPLETE], ids=["exact", "neighbours"])
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_against_dense_algebra_in_one_pass_and_after_a_pickle(method, solver, monkeypatch):
    function, calls = compiled(lender(solver, method=method)), count_passes(monkeypatch)
    expected, slopes = dense_answer(restricted=method == "reml")
    for each in (function, pickle.loads(pickle.dumps(function))):
        value, *gradient = each(**POINT)
        assert value == pytest.approx(expected, rel=1e-9)
        for found, slope in zip(gradient, slopes.values(), strict=True):
            assert found == pytest.approx(slope, rel=1e-6, abs=1e-6)
    assert len(calls) == 2


def test_impossible_inputs_give_minus_infinity():
    function = compiled(lender())
    for change in IMPOSSIBLE:
        value, *gradient = function(**POINT | change)
        assert value == -np.inf, change
        assert not any(slope.any() for slope in gradient)
    with pytest.raises(ValueError, match=r"y must have the shape \(120,\)"):
        function(**POINT | {"y": np.ones(7)})


def test_two_models_are_not_merged_and_one_number_serves_all_rows():
    size, models = pt.dscalar(), [lender(), lender(trend=None)]
    values = [mralp.pymc.log_likelihood(gp, noise_variance=size) for gp in models]
    *found, slope = pytensor.function([size], [*values, pt.grad(values[0], size)])(0.02)
    assert found == pytest.approx([gp.log_likelihood(nugget=0.07) for gp in models])
    assert slope == pytest.approx(models[0].log_likelihood(None, 0.07, None, True)[1]["nugget"])
    with pytest.raises(TypeError, match="first derivatives only"):
        pt.grad(pt.grad(values[0], size), size)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "settings", [{"mp_ctx": "fork"}, {"mp_ctx": "spawn"}], ids=["fork", "spawn"]
)
def test_chains_in_processes_find_the_dense_posterior(settings):
    with pm.Model():
        nugget = pm.LogNormal("nugget", 0, 1)
        pm.Potential("field", mralp.pymc.log_likelihood(lender(), nugget=nugget))
        trace = pm.sample(
            400, tune=100, chains=2, cores=2, random_seed=0, progressbar=False, **settings
        )
    logs = np.log(trace.posterior["nugget"].to_numpy())
    mean, std = grid_posterior("nugget", np.linspace(-5, -1, 60))
    assert [logs.mean(), logs.std()] == pytest.approx([mean, std], abs=0.25 * std)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_manuals_examples():
    names = {"np": np, "mralp": mralp}
    exec("\n".join(blocks("docs/embedding.md", "python")[1:]), names)
    for slopes in (names["slopes"], names["trace"].posterior["slope"].to_numpy()):
        assert abs(slopes.mean() - 2) < 3 * slopes.std() < 0.1


def test_in_jax_with_either_kind_of_gradient():
    import jax
    from pymc.sampling.jax import get_jaxified_graph

    gp, nugget = lender(), pt.dscalar()
    value = mralp.pymc.log_likelihood(gp, nugget=nugget)
    function = get_jaxified_graph([nugget], [value, pt.grad(value, nugget)])
    expected, gradient = gp.log_likelihood(nugget=0.07, return_gradient=True)
    assert jax.jit(function)(0.07) == pytest.approx((expected, gradient["nugget"]))
    assert jax.jit(jax.grad(lambda x: function(x)[0]))(0.07) == pytest.approx(gradient["nugget"])


def test_what_lies_under_a_mask_is_no_value():
    masked = np.ma.masked_array(POINT["y"], np.arange(len(POINT["y"])) == 3)
    assert mralp.pymc.log_likelihood(lender(), masked).eval() == -np.inf
    assert mralp.jax.log_likelihood(lender(), masked) == -np.inf


def test_terms():
    case = case_of(KERNELS["network"], 100)
    value = mralp.pymc.log_likelihood(case.fit(), variance_1=0.6, length_scale_3=3.0)
    kernel = moved(moved(case.kernel, "variance_1", 2), "length_scale_3", 0.5)
    assert value.eval() == pytest.approx(case.dense(kernel).log_likelihood())
