"""The estimator: it checks its inputs, delegates, and holds the results."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mralp import checks
from mralp.approximations import Approximation, resolve
from mralp.engine.arrays import Floats
from mralp.engine.resources import limited_threads
from mralp.estimation import Estimator
from mralp.fitted import Fitted
from mralp.kernels import Kernel, Matern
from mralp.layout import Layout
from mralp.likelihood import Sample
from mralp.parameters import NAMES, Values, covariance_at, given_values, with_values
from mralp.summary import History, jitter_message, summarise
from mralp.trend import DEGREES, Trend


class GaussianProcess(RegressorMixin, BaseEstimator):
    """y = trend + field + error, with a Gaussian process for the field.

    Parameters
    ----------
    kernel
        The field's covariance; Matérn 3/2 by default. Values that are given are starts.
    nugget
        The error variance τ². Zero is allowed.
    trend
        None (zero mean), "constant", "linear" or "quadratic" in the coordinates.
    coords
        Names or positions of the coordinate columns of X; all by default. The other columns are
        covariates.
    approximation
        "fast", "balanced", "accurate", "exact", or an `Adaptive`, `MRALP`, `MRA` or `MLP`.
    method
        "ml" or "reml".
    optimize, fixed
        `optimize=False` keeps all covariance parameters as given; `fixed` names some to keep.
        The trend's coefficients are always estimated.
    n_threads
        Every thread that a call uses, BLAS included; the cores available by default.
    random_state
        Seeds the pilot sample, the paper's random knots and Algorithm 2.

    Attributes
    ----------
    kernel_, nugget_
        The estimates.
    coef_
        The intercept, the other terms of the trend, then the covariates, in the user's units.
    log_likelihood_, converged_
        The maximum, and whether the optimiser reached it inside its bounds.
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        nugget: float | None = None,
        trend: str | None = "constant",
        coords: Sequence[int | str] | None = None,
        approximation: str | Approximation = "balanced",
        method: str = "ml",
        optimize: bool = True,
        fixed: Sequence[str] = (),
        n_threads: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.kernel = kernel
        self.nugget = nugget
        self.trend = trend
        self.coords = coords
        self.approximation = approximation
        self.method = method
        self.optimize = optimize
        self.fixed = fixed
        self.n_threads = n_threads
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Estimate the parameters. `noise_variance` is a known error variance for each row."""
        kernel = Matern() if self.kernel is None else self.kernel
        given, approximation = _given(kernel, self.nugget), resolve(self.approximation)
        free, seed = self._free(given), checks.seed(self.random_state)
        checks.choice("trend", self.trend, list(DEGREES))
        checks.choice("method", self.method, ["ml", "reml"])
        layout = Layout.of(X, checks.table("X", X).shape, self.coords)
        variables = layout.variables(X)
        rows = len(variables)
        if rows == 0:
            raise ValueError("X has no rows, so there is nothing to fit. Pass some observations.")
        values = checks.vector("y", y, rows)[:, None].copy()
        noise = None if noise_variance is None else checks.variances(noise_variance, rows)

        with self._threads() as threads:
            trend = Trend.build(self.trend, variables, layout.variable_names, layout.dimensions)
            points = np.ascontiguousarray(variables[:, : layout.dimensions])
            sample = Sample(points, trend.basis(variables), values, noise, self.method == "reml")
            estimator = Estimator(kernel, seed, threads)
            estimate = estimator.estimate(sample, approximation, given, free)
            covariance = covariance_at(kernel, estimate.values, noise)
            evaluation = estimate.likelihood(covariance, threads, keep=bool(free))

        self.kernel_, self.nugget_ = with_values(kernel, estimate.values), estimate.values["nugget"]
        self._fitted = Fitted(
            layout, trend, self.kernel_, estimate.values, estimate.likelihood, evaluation
        )
        self._history = History(
            approximation, free, estimator.evaluations, tuple(estimate.problems)
        )
        self.coef_ = self._fitted.coefficients
        self.log_likelihood_ = float(evaluation.values[0])
        self.converged_ = not estimate.problems
        self.n_features_in_ = layout.width
        self.__dict__.pop("feature_names_in_", None)
        if layout.names is not None:
            self.feature_names_in_ = np.array(layout.names, object)
        for problem in estimate.problems:
            warnings.warn(problem, ConvergenceWarning, stacklevel=2)
        _report_jitter(evaluation.evidence.added_nugget)
        return self

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_nugget: bool = False,
    ) -> Any:
        """The mean at X, and with it the standard deviation or the covariance matrix.

        These are of trend + field, with the uncertainty of the trend. `include_nugget` makes them
        those of a new observation.
        """
        fitted = self._checked()
        if return_std and return_cov:
            raise ValueError("Ask for return_std or for return_cov, not both.")
        variables, nugget = fitted.layout.variables(X), self.nugget_ if include_nugget else 0.0
        with self._threads() as threads:
            matrix = fitted.predictive_covariance(variables, threads) if return_cov else None
            results = fitted.predict(variables, bool(return_std), threads)
        if matrix is not None:
            np.fill_diagonal(matrix, matrix.diagonal() + nugget)
            return results[0], matrix
        return (results[0], np.sqrt(results[1] + nugget)) if return_std else results[0]

    def log_likelihood(
        self,
        kernel: Kernel | None = None,
        nugget: float | None = None,
        y: ArrayLike | None = None,
        return_gradient: bool = False,
    ) -> Any:
        """The log-likelihood on the fitted plan, at other parameters or data.

        What is left out stays as fitted, and the trend is estimated again. A 2-D `y` gives one
        value for each column. With `return_gradient` the result is (value, gradient), where the
        gradient is a dict of derivatives by "variance", "length_scale" and "nugget".
        """
        fitted = self._checked()
        kernel = fitted.kernel if kernel is None else kernel
        values = fitted.values | _given(kernel, nugget)
        responses = None if y is None else checks.columns("y", y, fitted.plan.size)
        single = responses is None or responses.ndim == 1
        if responses is not None and single:
            responses = responses[:, None]
        with self._threads() as threads:
            results, gradients, added = fitted.evaluate(
                kernel, values, responses, bool(return_gradient), threads
            )
        _report_jitter(added)
        value = float(results[0]) if single else results
        if not return_gradient:
            return value
        if single:
            return value, gradients[0]
        return value, {name: np.array([each[name] for each in gradients]) for name in values}

    def covariance(self, A: ArrayLike, B: ArrayLike | None = None) -> Floats:
        """The approximate prior covariance between the rows of A and B, without the nugget."""
        fitted = self._checked()
        a = fitted.layout.variables(A, "A")
        b = None if B is None else fitted.layout.variables(B, "B")
        with self._threads() as threads:
            return fitted.prior_covariance(a, b, threads)

    def solve(self, b: ArrayLike) -> Floats:
        """(covariance + errors)⁻¹ b, for one or more columns in the order of the training rows."""
        fitted = self._checked()
        columns = checks.columns("b", b, fitted.plan.size)
        with self._threads() as threads:
            solved = fitted.solve(columns[:, None] if columns.ndim == 1 else columns, threads)
        return solved.reshape(columns.shape)

    def summary(self) -> str:
        """The estimates, how the fit went and the size of the plan, as text."""
        return summarise(self._checked(), self._history)

    def _checked(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    def _threads(self) -> AbstractContextManager[int]:
        threads = None if self.n_threads is None else checks.count("n_threads", self.n_threads)
        return limited_threads(threads)

    def _free(self, given: Values) -> tuple[str, ...]:
        fixed = (self.fixed,) if isinstance(self.fixed, str) else tuple(self.fixed or ())
        for name in fixed:
            checks.choice("Each name in fixed", name, NAMES)
            if name not in given:
                raise ValueError(f"{name} is fixed but has no value. Give one, or leave it free.")
        checks.choice("optimize", self.optimize, [True, False, np.True_, np.False_])
        return tuple(name for name in NAMES if self.optimize and name not in fixed)


def _given(kernel: Any, nugget: Any) -> Values:
    if not isinstance(kernel, Kernel):
        raise ValueError(f"kernel must be an mralp kernel, such as Matern(nu=1.5); got {kernel!r}.")
    nugget = None if nugget is None else checks.number("nugget", nugget, zero=True)
    return given_values(kernel, nugget)


def _report_jitter(added: float) -> None:
    if added:
        warnings.warn(jitter_message(added), LinAlgWarning, stacklevel=3)
