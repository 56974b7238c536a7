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
from mralp._fit.fitted import FitRecord, Fitted
from mralp._fit.joint import conditional_draws, predictive_covariance, weighted_sums
from mralp._fit.likelihood import Sample
from mralp._fit.parameters import NUGGET, Parameters
from mralp._fit.search import estimate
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
    """The text of `GaussianProcess.summary`, which shows as itself at a prompt.

    Attributes
    ----------
    estimates : dict of str to float
        The covariance parameters and the trend's coefficients, by their names in the text.
    standard_errors : dict of str to float
        For those that have one: not a fixed parameter, or one at a bound.
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]

    def __repr__(self) -> str:
        return str(self)


class GaussianProcess(RegressorMixin, BaseEstimator):
    """y = trend + field + error, with a Gaussian process for the field.

    Parameters
    ----------
    kernel : Kernel, default Matern(nu=1.5)
        The field's covariance. Values that are given are where the search starts.
    nugget : float, optional
        The error variance τ², or a start for it. Zero is allowed.
    trend : {None, "constant", "linear", "quadratic"}, default "constant"
        A polynomial in the coordinates. None is a mean of zero.
    coords : sequence of int or str, optional
        Positions or names of the coordinate columns of X; all by default. The other columns are
        covariates.
    lonlat : bool, default False
        The first two coordinates are longitude and latitude in degrees. Distance is then the
        chord, in km, on a sphere of radius 6371.
    approximation : str or Approximation, default "balanced"
        "fast", "balanced", "accurate", "exact", or an `Adaptive`, `MRALP`, `MRA` or `MLP`.
    method : {"ml", "reml"}, default "ml"
        Maximum likelihood, or restricted maximum likelihood.
    optimize : bool, default True
        False keeps the covariance parameters as given. The trend's coefficients are always
        estimated.
    fixed : sequence of str, default ()
        Parameters to keep as given, such as "nugget", "variance_2" or "length_scale[1]".
    n_threads : int, optional
        Every thread that a call uses, BLAS included. By default the cores available, or
        OMP_NUM_THREADS if that is less.
    client : dask.distributed.Client, optional
        Its workers then hold the subtrees, and X and y may be Dask collections.
    random_state : int, Generator, RandomState or None, default 0
        Seeds the samples that start the search, the paper's knots and Algorithm 2.
    verbose : bool, default False
        Show progress bars for the fit and for long predictions.

    Attributes
    ----------
    kernel_ : Kernel
        The kernel with its estimates.
    nugget_ : float
        The estimated error variance.
    coef_ : ndarray
        The intercept, the other terms of the trend, then the covariates, in the user's units.
    log_likelihood_ : float
        The maximum.
    converged_ : bool
        Whether the search reached it inside its bounds.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had names.

    Examples
    --------
    >>> import numpy as np, mralp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(0, 10, (2000, 2))
    >>> y = np.sin(X[:, 0]) + rng.normal(0, 0.3, 2000)
    >>> gp = mralp.GaussianProcess().fit(X, y)
    >>> round(gp.nugget_**0.5, 1)
    0.3
    >>> gp.predict([[np.pi / 2, 5]]).round()
    array([1.])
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
        """Estimate the covariance parameters and the trend.

        Parameters
        ----------
        X : array-like of shape (n, columns)
            The coordinates, and any covariates.
        y : array-like of shape (n,)
            The observed values.
        noise_variance : float or array-like of shape (n,), optional
            Known error variances, which are added to the nugget.

        Returns
        -------
        GaussianProcess
            The model itself.

        Warns
        -----
        ConvergenceWarning
            If the search did not settle, ended at a bound, or left out copied rows.
        LinAlgWarning
            If something had to be added to the nugget.
        """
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
            found = estimate(
                sample, parameters, approximation, given, free, seed, threads, progress
            )
            record = FitRecord(approximation, seed, free, found.evaluations, found.problems)
            fitted = Fitted(parameters, found.values, record, found.likelihood, found.evaluation)
            evaluation = fitted.evaluation(threads, keep=bool(free))
            self._adopt(ModelState(layout, trend, fitted), threads)
        if found.copies:
            warnings.warn(
                f"{found.copies:,} row(s) repeat an earlier one exactly, value included, and were "
                "left out of the estimates; the model still has them. If they were entered twice, "
                "drop them.",
                ConvergenceWarning,
                stacklevel=2,
            )
        for problem in found.problems:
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
        """Krige trend + field.

        The uncertainty includes that of the trend, but not that of the covariance parameters.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The targets, with the columns that were fitted. A Dask collection gives lazy results.
        return_std : bool, default False
            Also give the standard deviations.
        return_cov : bool, default False
            Also give the covariance matrix. It excludes `return_std`.
        include_nugget : bool, default False
            Give the uncertainty of a new observation, and not that of trend + field.

        Returns
        -------
        mean : ndarray of shape (m,)
            Alone, unless more is asked for.
        std : ndarray of shape (m,)
            With `return_std`.
        cov : ndarray of shape (m, m)
            With `return_cov`.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> mean, std = gp.predict([[1.6], [30.0]], return_std=True)
        >>> mean.round(1), std.round(1)
        (array([ 1. , -0.2]), array([0.1, 1.2]))
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or for return_cov, not both.")
        fitted = self._local("return_cov") if return_cov else state_of(self).fitted
        nugget = self.nugget_ if include_nugget else 0.0
        with threads_of(self) as threads:
            if checks.is_collection(X) and not return_cov:
                from mralp._data.lazy_predictions import predict_collection

                return predict_collection(state_of(self), X, bool(return_std), nugget, threads)
            targets = self._state.read(X)
            matrix = predictive_covariance(fitted, targets, threads) if return_cov else None
            results = fitted.predict(targets, bool(return_std), threads, bool(self.verbose))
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
        """Predict at the centres of cells over the first two coordinates.

        Parameters
        ----------
        size : (int, int), optional
            Columns and rows. By default the longer side has 300 cells.
        spacing : float, optional
            The side of square cells, instead of `size`.
        bounds : (float, float, float, float), optional
            West, south, east and north; those of the data by default.
        held : mapping, optional
            One value for each other column of X, by its name or position.
        include_nugget : bool, default False
            Give the uncertainty of a new observation, and not that of trend + field.

        Returns
        -------
        xarray.Dataset
            "mean" and "std", with north at the top.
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
        """The log-likelihood on the fitted plan, at other parameters, values or errors.

        What is left out stays as fitted, and the trend is estimated again. Calls that leave the
        kernel as it is are faster, and those that change only `y` much faster.

        Parameters
        ----------
        kernel : Kernel, optional
            It takes the values that it lacks from the fitted kernel.
        nugget : float, optional
            The error variance that all rows share.
        y : array-like of shape (n,) or (n, k), optional
            Other values at the training rows. Each of k columns gets its own result.
        return_gradient : bool, default False
            Also give the derivatives.
        noise_variance : float or array-like of shape (n,), optional
            Known error variances, in place of those given to `fit`.
        by_rows : bool, default False
            Add "y" and "noise_variance" to the gradient, each in the shape of `y`.

        Returns
        -------
        value : float or ndarray of shape (k,)
            Alone, unless the gradient is asked for.
        gradient : dict
            Derivatives by "variance", "length_scale", "nugget" and so on: by the parameters
            themselves, not their logarithms. With k columns each has a first axis of length k.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> gp.log_likelihood(nugget=1.0) < gp.log_likelihood()
        True
        >>> value, gradient = gp.log_likelihood(return_gradient=True, by_rows=True)
        >>> sorted(gradient), gradient["y"].shape
        (['length_scale', 'noise_variance', 'nugget', 'variance', 'y'], (21,))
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
        """The approximate prior covariance of the field, without the nugget.

        Parameters
        ----------
        A : array-like of shape (a, columns)
            Rows like those of X.
        B : array-like of shape (b, columns), optional
            Other rows; A by default.

        Returns
        -------
        ndarray of shape (a, b)
            The covariance of each row of A with each row of B.
        """
        fitted = self._local("covariance")
        a = self._state.read(A, "A").points
        b = None if B is None else self._state.read(B, "B").points
        with threads_of(self) as threads:
            return prior_covariance(fitted.plan, fitted.covariance, a, b, threads)

    def solve(self, b: ArrayLike) -> Floats:
        """Multiply by the inverse covariance matrix of the observations, errors included.

        Parameters
        ----------
        b : array-like of shape (n,) or (n, k)
            In the order of the training rows.

        Returns
        -------
        ndarray
            (covariance + errors)⁻¹ b, in the shape of `b`.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> np.allclose((gp.covariance(X) + 0.01 * np.eye(21)) @ gp.solve(X), X)
        True
        """
        fitted = self._local("solve")
        columns = checks.columns("b", b, fitted.plan.size)
        with threads_of(self) as threads:
            solved = fitted.solve(columns[:, None] if columns.ndim == 1 else columns, threads)
        return solved.reshape(columns.shape)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = None) -> Floats:
        """Draw trend + field at all targets jointly, given the data.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The targets, with the columns that were fitted.
        n_samples : int, default 1
            The number of draws.
        random_state : int, Generator, RandomState or None
            None gives other draws each time.

        Returns
        -------
        ndarray of shape (m, n_samples)
            One draw in each column.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> gp.sample_y([[1.0], [2.0], [3.0]], n_samples=100, random_state=0).shape
        (3, 100)
        """
        fitted, count = self._local("sample_y"), checks.count("n_samples", n_samples)
        targets, rng = self._state.read(X), np.random.default_rng(checks.seed(random_state))
        with threads_of(self) as threads:
            return conditional_draws(fitted, targets, count, rng, threads)

    def loo(self) -> tuple[Floats, Floats]:
        """Predict each observation from all the others.

        The trend is estimated without that observation; the covariance parameters stay as fitted.

        Returns
        -------
        mean : ndarray of shape (n,)
            In the order of the training rows.
        std : ndarray of shape (n,)
            With the errors included.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> mralp.scores(np.sin(X[:, 0]), *gp.loo())["rmse"] < 0.2
        True
        """
        fitted = self._local("loo")
        with threads_of(self) as threads:
            mean, variance = leave_one_out(fitted, threads)
        return mean, np.sqrt(variance)

    def predict_average(
        self, X: ArrayLike, groups: ArrayLike, weights: ArrayLike | None = None
    ) -> tuple[Floats, Floats]:
        """Predict the average of trend + field over groups of targets (block kriging).

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The targets, with the columns that were fitted.
        groups : array-like of shape (m,)
            A label for each target.
        weights : array-like of shape (m,), optional
            Such as areas. They are scaled to sum to one in each group.

        Returns
        -------
        mean : ndarray
            One for each group, in the order of `np.unique(groups)`.
        std : ndarray
            Of each average.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> mean, std = gp.predict_average([[1.0], [2.0], [4.0], [5.0]], ["b", "b", "a", "a"])
        >>> mean.round(1)
        array([-0.8,  0.9])
        """
        fitted = self._local("predict_average")
        targets = self._state.read(X)
        group, shares = checks.groups(groups, weights, len(targets.points))
        with threads_of(self) as threads:
            mean, variance = weighted_sums(fitted, targets, group, shares, threads)
        return mean, np.sqrt(variance)

    def approximation_error(self) -> float:
        """Estimate the log-likelihood that the approximation loses, from a finer one.

        Returns
        -------
        float
            The expected loss over all rows, on data that follow the fitted model.
        """
        fitted = self._local("approximation_error")
        with threads_of(self) as threads:
            return approximation_error(fitted, threads)

    def summary(self) -> Report:
        """Report the estimates with standard errors, how the fit went, and the plan's size.

        The first call costs one gradient for each estimated parameter.

        Returns
        -------
        Report
            Text, with the dicts `estimates` and `standard_errors`.
        """
        with threads_of(self) as threads:
            text, estimates, errors = summarise(state_of(self), threads)
        report = Report(text)
        report.estimates, report.standard_errors = estimates, errors
        return report

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, to one file that `mralp.load` opens.

        Parameters
        ----------
        path : str or path-like
            A file that is there is replaced only once the new one is complete.
        """
        write_model(path, state_of(self), vars(self), self.log_likelihood_)

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments, as in scikit-learn.

        Parameters
        ----------
        **params
            A name such as `kernel__nu` replaces the kernel by a changed copy.

        Returns
        -------
        GaussianProcess
            The model itself.
        """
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
    """Open a model that `save` or `mralp fit` wrote. No code in the file is ever run.

    Parameters
    ----------
    path : str or path-like
        The file.
    n_threads : int, optional
        As in `GaussianProcess`. A file holds no such setting of the machine.
    correlations : mapping of str to callable, optional
        The function of each `CustomKernel`, by its name.

    Returns
    -------
    GaussianProcess
        The fitted model.

    Examples
    --------
    >>> import numpy as np, mralp
    >>> X = np.linspace(0, 10, 21)[:, None]
    >>> kernel = mralp.Matern(variance=1, length_scale=3)
    >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
    >>> gp.save("sine.mralp")
    >>> mralp.load("sine.mralp").kernel_
    Matern(nu=1.5, variance=1.0, length_scale=3.0)
    """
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
