"""A fitted model's likelihood as a plain function of arrays, for frameworks that differentiate."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._access import state_of
from mralp._core.arrays import Floats
from mralp._estimate.reevaluation import Reevaluation
from mralp._estimate.state import ModelState
from mralp._io.model_file import pack_model, unpack_model
from mralp._model.parameters import Parameter, total_variance
from mralp._solver.threads import limited_threads
from mralp.kernels import NU_LIMITS
from mralp.predictor import Predictor

_SMALLEST = 1e-100  # squares and their sums must stay finite
_LARGEST = 1e100
_LIMITS = {
    "variance": (_SMALLEST, _LARGEST),
    "length_scale": (_SMALLEST, _LARGEST),
    "nu": NU_LIMITS,
    "nugget": (0, _LARGEST),
    "noise_variance": (0, _LARGEST),
}


def named_inputs(y: Any, noise_variance: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    inputs = parameters | {"y": y, "noise_variance": noise_variance}
    return {name: _unmasked(x) for name, x in inputs.items() if x is not None}


def _unmasked(x: Any) -> Any:
    """What lies under a mask is no value, and NaN makes the likelihood -inf."""
    return np.ma.filled(x.astype(np.float64), np.nan) if isinstance(x, np.ma.MaskedArray) else x


@dataclass(eq=False)
class LentLikelihood:
    """A function of the named inputs, in their order. The others stay as fitted.

    It holds the fit as it was, whatever becomes of the estimator.
    """

    state: ModelState
    names: tuple[str, ...]
    threads: int | None

    @staticmethod
    def of(gp: Any, names: Iterable[str]) -> "LentLikelihood":
        if not isinstance(gp, Predictor):
            raise TypeError(f"gp must be a fitted mralp.GaussianProcess; got {type(gp).__name__}.")
        lent = LentLikelihood(state_of(gp), tuple(names), checks.threads(gp.n_threads))
        if not lent.state.fitted.is_gaussian:
            raise ValueError(
                "gp must be a Gaussian model without censored rows. For the others, "
                "gp.log_likelihood(return_gradient=True) gives a value and a gradient."
            )
        for name in sorted({*lent.names} - {*lent._shapes, "y", "noise_variance"}):
            hint = " To vary nu, fit Matern(nu=None)." if name.partition("_")[0] == "nu" else ""
            raise ValueError(
                f"{name} is no parameter of this model, which has {', '.join(lent._shapes)}.{hint}"
            )
        return lent

    @cached_property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        fitted = self.state.fitted
        return {name: np.shape(x) for name, x in fitted.model.by_name(fitted.values).items()}

    def _keys(self, name: str) -> list[Parameter]:
        model = self.state.fitted.model
        return [key for key in model.keys if model.name(key) == name]

    def shape_of(self, name: str, given: tuple[Any, ...]) -> tuple[Any, ...]:
        """What an input is broadcast to. None is a length that is not known yet."""
        size = self.state.fitted.sample.size
        wanted = {"y": (size, *given[1:2]), "noise_variance": (size,), **self._shapes}[name]
        fits = len(given) == len(wanted) and 0 not in given
        fits = fits and all(a in (b, None) for a, b in zip(given, wanted, strict=True))
        if not fits and (given or name == "y"):
            expected = f"({size},) or ({size}, k)" if name == "y" else wanted
            raise ValueError(f"{name} must have the shape {expected}; got {given}.")
        return wanted

    def __call__(self, inputs: Sequence[Any], gradient: bool) -> list[Floats]:
        """The value, and perhaps its derivative by each input; or else -inf and zeros."""
        given = {}
        results = None
        for name, x in zip(self.names, inputs, strict=True):
            given[name] = np.asarray(x, np.float64)
            self.shape_of(name, given[name].shape)
        if all(map(self._is_possible, given, given.values())):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                results = self._evaluate(given, gradient)
        if results is None or not all(np.isfinite(each).all() for each in results):
            return [np.array(-np.inf), *(np.zeros(x.shape) for x in given.values() if gradient)]
        return results

    def _is_possible(self, name: str, x: Floats) -> bool:
        transform = self.state.fitted.model.transform
        kind = name.rstrip("_0123456789")
        lower, upper = _LIMITS.get(kind, (-_LARGEST, _LARGEST))
        if kind == "y" and not transform.is_identity:
            lower = 0 if transform.takes_zero else _SMALLEST
        return bool(lower <= x.min() and x.max() <= upper)

    def _evaluate(self, given: dict[str, Floats], gradient: bool) -> list[Floats] | None:
        """None if Σ can be factorised only with more added to it than the fit needed."""
        fitted = self.state.fitted.current()
        values = dict(fitted.values)
        y = given.get("y")
        noise = given.get("noise_variance")
        for name, x in given.items():
            values.update(zip(self._keys(name), map(float, x.flat), strict=False))
        by_rows = gradient and (y is not None or noise is not None)
        with limited_threads(self.threads) as threads:
            again = Reevaluation(fitted, fitted.model, values, gradient, by_rows, threads)
            outcome = again.total(None if y is None else y.reshape(len(y), -1), noise)
            tolerated = fitted.posterior.evaluation(threads, keep=False).jitter.observations
        if outcome.added_nugget > 2 * tolerated * total_variance(values):
            return None
        slopes = (
            np.reshape(outcome.gradient[name], x.shape) for name, x in given.items() if gradient
        )
        return [np.array(outcome.value), *slopes]

    def __getstate__(self) -> tuple[Any, ...]:
        """It holds the fit as a model file does."""
        return pack_model(self.state), self.names, self.threads

    def __setstate__(self, stored: tuple[Any, ...]) -> None:
        state = unpack_model(**stored[0])
        assert isinstance(state, ModelState)
        self.state = state
        self.names = stored[1]
        self.threads = stored[2]
