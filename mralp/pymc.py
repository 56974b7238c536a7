"""The log-likelihood as a PyTensor operation, for PyMC."""

from functools import partial
from importlib.util import find_spec
from typing import Any

from mralp._extras import require
from mralp.embedding import LentLikelihood, named_inputs

require("pytensor", "pymc", "mralp.pymc")

import pytensor.tensor as pt  # noqa: E402
from pytensor.gradient import DisconnectedType, grad_not_implemented  # noqa: E402
from pytensor.graph import Apply, Op  # noqa: E402

__all__ = ["log_likelihood"]


def log_likelihood(gp: Any, y: Any = None, noise_variance: Any = None, **parameters: Any) -> Any:
    """The log-likelihood, for `pymc.Potential`, with first derivatives by every input.

    Parameters
    ----------
    gp : GaussianProcess
        A fitted Gaussian model, which lends its rows and its plan. Its trend is estimated again
        at each call; fit it with `trend=None` to use a mean of your own.
    y : tensor of shape (n,) or (n, k), optional
        Other values at the training rows. k columns are independent fields.
    noise_variance : tensor of shape () or (n,), optional
        Known error variances, in place of those given to `fit`.
    **parameters
        Named as in the gradient of `GaussianProcess.log_likelihood`: "variance", "length_scale",
        "nugget" and so on. What is left out stays as fitted.

    Returns
    -------
    TensorVariable
        A scalar. It is -inf, with a gradient of zero, at inputs that are not finite or out of
        range, or where the covariance matrix cannot be factorised.
    """
    given = named_inputs(y, noise_variance, parameters)
    lent = LentLikelihood.of(gp, given)
    inputs = []
    for name, x in given.items():
        x = pt.as_tensor_variable(x).astype("float64")
        shape = lent.shape_of(name, x.type.shape)
        inputs.append(x if x.ndim else pt.broadcast_to(x, shape))
    return _LogLikelihood(lent).make_node(*inputs).outputs[0]


class _LogLikelihood(Op):
    """Its outputs are the value and then each derivative, so that one pass gives them all."""

    def __init__(self, lent: LentLikelihood) -> None:
        self.lent = lent

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dscalar(), *(x.type() for x in inputs)])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for output, result in zip(outputs, self.lent(inputs, gradient=True), strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), *arguments[-1]]

    def L_op(self, inputs: Any, outputs: Any, weights: Any) -> list[Any]:
        if all(isinstance(weight.type, DisconnectedType) for weight in weights[1:]):
            return [weights[0] * slope for slope in outputs[1:]]
        reason = "mralp gives first derivatives only."
        return [grad_not_implemented(self, i, x, reason) for i, x in enumerate(inputs)]


def _in_jax(op: _LogLikelihood, **_: Any) -> Any:
    from mralp.jax import value_and_slopes

    return partial(value_and_slopes, op.lent)


# PyMC's JAX samplers ask for this by the class, with no hook at which to register it late.
if find_spec("jax") is not None:
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(_LogLikelihood)(_in_jax)
