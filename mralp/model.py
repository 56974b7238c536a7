"""The estimator: it checks its inputs, delegates, and holds the results."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.grids import Grid, predict_on
from mralp._data.samples import SampleReader
from mralp._data.state import ModelState
from mralp._data.trend import DEGREES, Trend
from mralp._extras import require
from mralp._fit.diagnostics import approximation_error, leave_one_out
from mralp._fit.draws import conditional_draws
from mralp._fit.estimate import Estimator
from mralp._fit.fitted import FitRecord, Fitted
from mralp._fit.likelihood import Sample
from mralp._fit.parameters import NUGGET, Parameters
from mralp._io.descriptions import Correlations
from mralp._io.model_file import pack_model, read_model, unpack_model, write_model
from mralp._io.old_pickles import stored_model
from mralp._io.summary import jitter_message, summarise
from mralp._progress import progress_bar
from mralp._solver.joint import prior_covariance
from mralp._solver.threads import limited_threads, warn_of_missing_threads
from mralp._solver.workers import Workers
from mralp.approximations import Approximation, resolve
from mralp.kernels import Kernel, Matern, Stationary


class Report(str):
    """Text that shows as itself in a notebook or at the prompt, with its table as two dicts."""

    estimates: dict[str, float]
    standard_errors: dict[str, float]

    def __repr__(self) -> str:
        return str(self)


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
    lonlat
        The first two coordinates are longitude and latitude in degrees. Distance is then the
        chord, in km, on a sphere of radius 6371.
    approximation
        "fast", "balanced", "accurate", "exact", or an `Adaptive`, `MRALP`, `MRA` or `MLP`.
    method
        "ml" or "reml".
    optimize, fixed
        `optimize=False` keeps all covariance parameters as given; `fixed` names some to keep.
        The trend's coefficients are always estimated.
    n_threads
        Every thread that a call uses, BLAS included; the cores available by default.
    client
        A `dask.distributed.Client`, whose workers then hold the subtrees. With one, X and y may be
        Dask collections.
    random_state
        Seeds the pilot sample, the paper's random knots and Algorithm 2.
    verbose
        Shows progress bars for the fit and for long predictions.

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
        lonlat: bool = False,
        approximation: str | Approximation = "balanced",
        method: str = "ml",
        optimize: bool = True,
        fixed: Sequence[str] = (),
        n_threads: int | None = None,
        client: Any = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.nugget = nugget
        self.trend = trend
        self.coords = coords
        self.lonlat = lonlat
        self.approximation = approximation
        self.method = method
        self.optimize = optimize
        self.fixed = fixed
        self.n_threads = n_threads
        self.client = client
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Estimate the parameters. `noise_variance` is a known error variance for each row."""
        approximation, seed = resolve(self.approximation), checks.seed(self.random_state)
        checks.choice("trend", self.trend, list(DEGREES))
        checks.choice("method", self.method, ["ml", "reml"])
        kernel, shown = Matern() if self.kernel is None else self.kernel, bool(self.verbose)
        with threads_of(self) as threads, progress_bar(shown, "Fitting", "evaluations") as progress:
            layout, trend, sample = self._read_sample(X, y, noise_variance, seed)
            warn_of_missing_threads(sample.size, threads)
            parameters = Parameters.of(kernel, layout.axes)
            given = parameters.given(self.nugget)
            free = parameters.free(given, self.fixed)
            if not checks.flag("optimize", self.optimize):
                free = ()
            estimator = Estimator(sample, parameters, seed, threads, progress)
            estimate = estimator.estimate(approximation, given, free)
            problems = tuple(estimate.problems)
            record = FitRecord(approximation, seed, free, estimate.evaluations, problems)
            fitted = Fitted(parameters, estimate.values, record, estimate.likelihood)
            evaluation = fitted.evaluation(threads, keep=bool(free))
            self._adopt(ModelState(layout, trend, fitted), threads)
        for problem in problems:
            warnings.warn(problem, ConvergenceWarning, stacklevel=2)
        _report_jitter(evaluation.added_nugget)
        return self

    def _read_sample(self, X: Any, y: Any, noise: Any, seed: int) -> tuple[Layout, Trend, Sample]:
        workers = None if self.client is None else Workers(self.client)
        reader = SampleReader(self.coords, self.lonlat, self.trend, self.method == "reml", workers)
        if not checks.is_collection(X):
            return reader.read(X, y, noise)
        from mralp._data.partitions import read_collection

        return read_collection(reader, X, y, noise, seed)

    def _adopt(self, state: ModelState, threads: int) -> None:
        self._state, fitted = state, state.fitted
        self.kernel_: Any = fitted.parameters.kernel_at(fitted.values)
        self.nugget_, self.coef_ = fitted.nugget, state.coefficients(threads)[0]
        self.log_likelihood_ = float(fitted.evaluation(threads, keep=False).values[0])
        self.converged_ = not fitted.record.problems
        self.n_features_in_ = state.layout.width
        self.__dict__.pop("feature_names_in_", None)
        if state.layout.names is not None:
            self.feature_names_in_ = np.array(state.layout.names, object)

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
        if return_std and return_cov:
            raise ValueError("Ask for return_std or for return_cov, not both.")
        fitted = self._local("return_cov") if return_cov else state_of(self).fitted
        nugget = self.nugget_ if include_nugget else 0.0
        with threads_of(self) as threads:
            if checks.is_collection(X) and not return_cov:
                from mralp._data.lazy_predictions import predict_collection

                return predict_collection(state_of(self), X, bool(return_std), nugget, threads)
            rows = self._state.read(X)
            matrix = fitted.predictive_covariance(rows, threads) if return_cov else None
            results = fitted.predict(rows, bool(return_std), threads, bool(self.verbose))
        if matrix is not None:
            np.fill_diagonal(matrix, matrix.diagonal() + nugget)
            return results[0], matrix
        return (results[0], np.sqrt(results[1] + nugget)) if return_std else results[0]

    def predict_grid(
        self,
        size: tuple[int, int] | None = None,
        *,
        spacing: float | None = None,
        bounds: Sequence[float] | None = None,
        held: Mapping[Any, float] | None = None,
        include_nugget: bool = False,
    ) -> Any:
        """An xarray Dataset of "mean" and "std" at cell centres over the first two coordinates.

        Give `size` as (columns, rows), or `spacing`. `bounds` are west, south, east and north;
        those of the data by default. `held` gives each other column of X one value.
        """
        xarray, state = require("xarray", "geo", "A Dataset"), state_of(self)
        grid = Grid.covering(state, size, spacing, bounds)
        mean, std = predict_on(self, state.layout, grid, held, include_nugget)
        x, y = state.coordinate_names[:2]
        return xarray.Dataset(
            {"mean": ((y, x), mean), "std": ((y, x), std)}, {x: grid.x, y: grid.y}
        )

    def log_likelihood(
        self,
        kernel: Kernel | None = None,
        nugget: float | None = None,
        y: ArrayLike | None = None,
        return_gradient: bool = False,
        *,
        noise_variance: ArrayLike | None = None,
        by_rows: bool = False,
    ) -> Any:
        """The log-likelihood on the fitted plan, at other parameters or data.

        What is left out stays as fitted, and the trend is estimated again. A 2-D `y` gives one
        value for each column. With `return_gradient` the result is (value, gradient), where the
        gradient is a dict of derivatives by "variance", "length_scale", "nugget" and so on.
        """
        fitted = state_of(self).fitted
        if checks.flag("by_rows", by_rows) and not return_gradient:
            raise ValueError("by_rows adds to the gradient. Pass return_gradient=True as well.")
        parameters, values = fitted.parameters.changed(fitted.values, kernel, nugget)
        size, keep = fitted.sample.size, bool(return_gradient)
        noise = None if noise_variance is None else checks.variances(noise_variance, size)
        responses = None if y is None else checks.columns("y", y, size)
        single = responses is None or responses.ndim == 1
        if responses is not None and single:
            responses = responses[:, None]
        model = parameters.covariance(values), values[NUGGET]
        results: list[float] = []
        gradients: list[dict[str, Any]] = []
        added = 0.0
        with threads_of(self) as threads:
            for found in fitted.evaluations(*model, responses, noise, keep, threads):
                results += list(found.values)
                added = found.added_nugget
                if return_gradient:
                    gradients += fitted.gradients(found, parameters, values, by_rows, threads)
        _report_jitter(added)
        value = float(results[0]) if single else np.array(results)
        if not return_gradient:
            return value
        if single:
            return value, gradients[0]
        stacked = {n: np.array([g[n] for g in gradients]) for n in parameters.by_name(values)}
        for name in ("y", "noise_variance") if by_rows else ():
            stacked[name] = np.reshape([g[name] for g in gradients], (-1, size)).T
        return value, stacked

    def covariance(self, A: ArrayLike, B: ArrayLike | None = None) -> Floats:
        """The approximate prior covariance between the rows of A and B, without the nugget."""
        fitted = self._local("covariance")
        a = self._state.read(A, "A").points
        b = None if B is None else self._state.read(B, "B").points
        with threads_of(self) as threads:
            return prior_covariance(fitted.plan, fitted.covariance, a, b, threads)

    def solve(self, b: ArrayLike) -> Floats:
        """(covariance + errors)⁻¹ b, for one or more columns in the order of the training rows."""
        fitted = self._local("solve")
        columns = checks.columns("b", b, fitted.plan.size)
        with threads_of(self) as threads:
            solved = fitted.solve(columns[:, None] if columns.ndim == 1 else columns, threads)
        return solved.reshape(columns.shape)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = None) -> Floats:
        """Joint draws of trend + field given the data, of shape (len(X), n_samples)."""
        fitted, count = self._local("sample_y"), checks.count("n_samples", n_samples)
        rows, rng = self._state.read(X), np.random.default_rng(checks.seed(random_state))
        with threads_of(self) as threads:
            return conditional_draws(fitted, rows, count, rng, threads)

    def loo(self) -> tuple[Floats, Floats]:
        """The mean and standard deviation of each observation given all the others.

        The errors are included, and the trend is estimated without that observation; the
        covariance parameters stay as fitted.
        """
        fitted = self._local("loo")
        with threads_of(self) as threads:
            mean, variance = leave_one_out(fitted, threads)
        return mean, np.sqrt(variance)

    def predict_average(
        self, X: ArrayLike, groups: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """The mean and standard deviation of the average of trend + field over each group.

        `groups` has a label for each row of X, and the results are in the labels' sorted order.
        `weights`, such as areas, are scaled to sum to one in each group.
        """
        fitted = self._local("predict_average")
        rows = self._state.read(X)
        group, shares = checks.groups(groups, weights, len(rows.points))
        with threads_of(self) as threads:
            mean, variance = fitted.sums(rows, group, shares, threads)
        return mean, np.sqrt(variance)

    def approximation_error(self) -> float:
        """An estimate of the log-likelihood that the approximation loses, from a finer one.

        It is the expected loss on data that follow the fitted model, over all rows.
        """
        fitted = self._local("approximation_error")
        with threads_of(self) as threads:
            return approximation_error(fitted, threads)

    def summary(self) -> Report:
        """The estimates with standard errors, how the fit went and the size of the plan, as text.

        The first call costs one gradient for each estimated parameter.
        """
        with threads_of(self) as threads:
            text, estimates, errors = summarise(state_of(self), threads)
        report = Report(text)
        report.estimates, report.standard_errors = estimates, errors
        return report

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, to one file that `mralp.load` opens."""
        write_model(path, state_of(self), vars(self), self.log_likelihood_)

    def set_params(self, **params: Any) -> Self:
        """As in scikit-learn. A name such as `kernel__nu` replaces the kernel by a changed copy."""
        nested = {name: params.pop(name) for name in list(params) if name.startswith("kernel__")}
        super().set_params(**params)
        if nested:
            kernel = Matern() if self.kernel is None else self.kernel
            changes = {name.removeprefix("kernel__"): value for name, value in nested.items()}
            if not isinstance(kernel, Stationary) or not changes.keys() <= vars(kernel).keys():
                raise ValueError(f"{kernel!r} cannot take {list(nested)}. Set a whole kernel.")
            self.kernel = kernel._with(**changes)
        return self

    def _local(self, question: str) -> Fitted:
        return state_of(self).fitted.on_one_machine(question)

    def __sklearn_clone__(self) -> Self:
        """A copy shares the client, which cannot be copied."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, client=None)
        copy: Self = BaseEstimator.__sklearn_clone__(twin)
        copy.client = self.client
        return copy

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the fit as a model file does, and leaves the cluster behind."""
        attributes: dict[str, Any] = super().__getstate__() | {"client": None}
        if "_state" in attributes:
            attributes["_stored"] = pack_model(attributes.pop("_state"))
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = dict(attributes)
        if "_fitted" in attributes:
            attributes["_stored"] = stored_model(attributes)
        if "_stored" in attributes:
            attributes["_state"] = unpack_model(**attributes.pop("_stored"))
        super().__setstate__(attributes)


def load(
    path: str | os.PathLike[str],
    *,
    n_threads: int | None = None,
    correlations: Correlations | None = None,
) -> GaussianProcess:
    """Open a model that `save` or `mralp fit` wrote. No code in the file is ever run."""
    return load_on(None, path, n_threads, correlations or {})


def load_on(
    client: Any, path: str | os.PathLike[str], n_threads: int | None, correlations: Correlations
) -> GaussianProcess:
    """`load`, with the subtrees on the workers of a Dask client unless that is None."""
    workers = None if client is None else Workers(client)
    with limited_threads(checks.threads(n_threads)) as threads:
        state, settings = read_model(path, correlations, workers, threads)
        seed = state.fitted.record.seed
        model = GaussianProcess(**settings, n_threads=n_threads, client=client, random_state=seed)
        model._adopt(state, threads)
    return model


def state_of(model: GaussianProcess) -> ModelState:
    """The one way into a fitted model, for the rest of this package."""
    check_is_fitted(model)
    if (fitted := model._state.fitted.current()) is not model._state.fitted:
        return replace(model._state, fitted=fitted)
    return model._state


def threads_of(model: GaussianProcess) -> AbstractContextManager[int]:
    return limited_threads(checks.threads(model.n_threads))


def _report_jitter(added: float) -> None:
    if added:
        warnings.warn(jitter_message(added), LinAlgWarning, stacklevel=3)
