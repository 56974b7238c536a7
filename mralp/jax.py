"""The log-likelihood as a JAX function, for NumPyro, BlackJAX and optax."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mralp._extras import require
from mralp.embedding import LentLikelihood, named_inputs

jax = require("jax", "jax", "mralp.jax")

__all__ = ["log_likelihood"]
_SINGLE_PRECISION = (
    "JAX is in single precision, which cannot hold a large log-likelihood to the digits that a "
    'sampler compares. Call jax.config.update("jax_enable_x64", True) first, or set '
    "JAX_ENABLE_X64=1."
)


def log_likelihood(gp: Any, y: Any = None, noise_variance: Any = None, **parameters: Any) -> Any:
    """The log-likelihood, under `jit`, `vmap` and first derivatives by every input.

    Parameters
    ----------
    gp : GaussianProcess
        A fitted Gaussian model, which lends its rows and its plan. Its trend is estimated again
        at each call; fit it with `trend=None` to use a mean of your own.
    y : array of shape (n,) or (n, k), optional
        Other values at the training rows. k columns are independent fields.
    noise_variance : array of shape () or (n,), optional
        Known error variances, in place of those given to `fit`.
    **parameters
        Named as in the gradient of `GaussianProcess.log_likelihood`: "variance", "length_scale",
        "nugget" and so on. What is left out stays as fitted.

    Returns
    -------
    jax.Array
        A scalar. It is -inf, with a gradient of zero, at inputs that are not finite or out of
        range, or where the covariance matrix cannot be factorised.
    """
    if not jax.config.jax_enable_x64:
        raise ValueError(_SINGLE_PRECISION)
    given = named_inputs(y, noise_variance, parameters)
    lent = LentLikelihood.of(gp, given)
    inputs = []
    for name, x in given.items():
        x = jax.numpy.asarray(
            x if isinstance(x, list | tuple | jax.Array) else np.asarray(x), float
        )
        inputs.append(jax.numpy.broadcast_to(x, lent.shape_of(name, x.shape)))
    return _differentiable(lent, *inputs)


def _call(lent: LentLikelihood, inputs: Sequence[Any], gradient: bool) -> Any:
    """Outside any trace it needs no callback, which JAX would compile anew for each call."""
    if not any(isinstance(x, jax.core.Tracer) for x in inputs):
        return [jax.numpy.asarray(each) for each in lent(inputs, gradient)]
    shapes = [(), *(x.shape for x in inputs if gradient)]
    results = [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]
    return jax.pure_callback(
        partial(lent, gradient=gradient), results, inputs, vmap_method="sequential"
    )


@partial(jax.custom_jvp, nondiff_argnums=[0])
def _differentiable(lent: LentLikelihood, *inputs: Any) -> Any:
    return _call(lent, inputs, gradient=False)[0]


@_differentiable.defjvp
def _with_slope(lent: LentLikelihood, inputs: Any, tangents: Any) -> tuple[Any, Any]:
    value, *slopes = _call(lent, inputs, gradient=True)
    return value, sum(map(jax.numpy.vdot, slopes, tangents))


def value_and_slopes(lent: LentLikelihood, *inputs: Any) -> tuple[Any, ...]:
    """For mralp.pymc. JAX can differentiate the value, and drops the slopes if they are unused."""
    slopes = _call(lent, [jax.lax.stop_gradient(x) for x in inputs], gradient=True)[1:]
    return _differentiable(lent, *inputs), *slopes
