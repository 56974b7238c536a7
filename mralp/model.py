"""The estimator of one model: it checks its inputs, delegates, and holds the results."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import LinAlgWarning
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning

from mralp import _checks as checks
from mralp._access import cokriged_of, first_state, local_fit, parts_of, state_of, threads_of
from mralp._assess.approximation_error import approximation_error
from mralp._assess.summary import jitter_message
from mralp._blend import Blend, adopt_members
from mralp._core.arrays import Floats
from mralp._estimate.hurdle import HurdleState
from mralp._estimate.reevaluation import Outcome, Reevaluation
from mralp._estimate.responses.reader import require_same_names
from mralp._estimate.responses.reevaluation import reevaluated
from mralp._estimate.responses.state import CokrigedState
from mralp._estimate.state import ModelState
from mralp._fitting import fit_quietly
from mralp._inference.propagation import UNSETTLED
from mralp._io.descriptions import Correlations
from mralp._io.model_file import ADDED_SETTINGS, Saved, pack_model, read_model, unpack_model
from mralp._io.old_pickles import stored_model
from mralp._model.families import DEFAULT_FAMILY
from mralp._model.families.lookup import family_of
from mralp._model.per_row import PerRow
from mralp._predict.points import rescaled_covariance
from mralp._solver.threads import limited_threads
from mralp._solver.workers import Workers
from mralp.approximations import Approximation
from mralp.kernels import Kernel, Matern, Part
from mralp.predictor import Predictor


class _HiddenIfNone:
    """An attribute that is not there while it is None.

    scikit-learn takes anything that has a `transform` for a transformer, and calls it.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)[self._name] = value

    def __get__(self, model: Any, owner: type | None = None) -> Any:
        if model is None or (value := vars(model).get(self._name)) is None:
            raise AttributeError(
                f"{self._name} is None, and then hidden from scikit-learn. Use get_params()."
            )
        return value


class GaussianProcess(Predictor):
    """y = trend + field + error, with a Gaussian process for the field.

    Parameters
    ----------
    kernel : Kernel, default Matern(nu=1.5)
        The field's covariance. Values that are given are where the search starts.
    nugget : float or array-like, optional
        The error variance τ², or a start for it. Zero is allowed. For several responses it is a
        matrix, or its diagonal.
    trend : {None, "constant", "linear", "quadratic"}, default "constant"
        A polynomial in the coordinates. None is a mean of zero.
    coords : sequence of int or str, optional
        Positions or names of the coordinate columns of X; all by default, but for classes. The
        other columns are covariates. A GeoDataFrame's points come first, and these follow them.
    lonlat : bool, default False
        The first two coordinates are longitude and latitude in degrees. Distance is then the
        chord, in km, on a sphere of radius 6371.
    family : str, default "gaussian"
        How a value arises from trend + field: with an error that is "gaussian" or "student_t";
        "binomial" or "beta", with a logit link; or "poisson", "negative_binomial", "gamma",
        "lognormal" or "tweedie", with a log link. With a link the nugget is on its scale, and is
        zero unless a start is given. "delta_gamma" and "delta_lognormal" are hurdles: a binomial
        model of whether y is above zero, times one of the amounts that are. Both have the kernel's
        terms, and the exposure and any nugget are the amount's.
    family_parameters : dict, optional
        Starts for "df" (student_t; 4), "shape" (negative_binomial and gamma; 1), "dispersion"
        (lognormal and tweedie; 1), "power" (tweedie; 1.5), or "precision" (beta; 10). One that is
        `fixed` and not given keeps that default.
    multivariate : bool, default False
        Co-kriging: the columns of y are 2 to 10 correlated responses, with NaN where one was not
        measured. Each term of the kernel is multiplied by a matrix, and the nugget is a matrix too.
    coregionalization : sequence of array-like, optional
        Those matrices, or starts for them: one for each term, as in `coregionalization_`.
    stationary : bool, default True
        False lets the field's variance and the nugget vary smoothly over the first two
        coordinates, as far as the data give clear evidence. `kernel_` and `nugget_` then hold
        their averages.
    transform : {None, "log", "power"}, default None
        Model the logarithm of y, or a Box-Cox transform whose exponent is estimated, with a shift
        if there are zeros. Data and predictions stay in the user's units; `kernel_`, `nugget_` and
        `coef_` are on the transformed scale. Several responses may have a list, with one for each.
    approximation : str or Approximation, default "balanced"
        "fast", "balanced" or "accurate" ask for an accuracy, by whichever solver is cheaper. Or
        "exact", "neighbours", or an `Adaptive`, `Neighbours`, `MRALP`, `MRA` or `MLP`.
    method : {"ml", "reml", "ols"}, default "ml"
        Maximum likelihood, or restricted maximum likelihood. "ols" takes the trend from ordinary
        least squares and as known, so that the field cannot take over a covariate's effect.
    optimize : bool, default True
        False keeps the covariance parameters as given. The trend's coefficients are always
        estimated.
    fixed : sequence of str, default ()
        Parameters to keep as given, such as "nugget", "variance_2" or "length_scale[1]".
    n_threads : int, optional
        Every thread that a call uses, BLAS included. By default the cores available, or
        OMP_NUM_THREADS if that is less.
    client : dask.distributed.Client, optional
        Its workers then share the solver, and X and y may be Dask collections.
    random_state : int, Generator, RandomState or None, default 0
        Seeds the samples that start the search, the paper's knots and Algorithm 2.
    verbose : bool, default False
        Show progress bars for the fit and for long predictions.

    Attributes
    ----------
    kernel_ : Kernel
        The kernel with its estimates.
    nugget_ : float or ndarray
        The estimated error variance; for q responses, the q x q covariance of one row's errors.
    coregionalization_ : list of ndarray
        For q responses: each term's q x q matrix. The variances in `kernel_` are then 1.
    family_parameters_ : dict of str to float
        The estimates of the family's own parameters, if it has any.
    coef_ : ndarray
        The intercept, the other terms of the trend, then the covariates, in the user's units.
        With k fields or responses it has a row for each.
    log_likelihood_ : float
        The maximum, with the Jacobian of a transform, and summed over the fields.
    converged_ : bool
        Whether the search reached it inside its bounds.
    solver_ : {"tree", "neighbours", "exact"}
        That of the likelihood.
    parts_ : (GaussianProcess, GaussianProcess)
        Of a hurdle: the models of presence and of the amount. They have the `kernel_`, `nugget_`
        and `coef_`, and `log_likelihood_` is the sum of theirs.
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

    transform = _HiddenIfNone()

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        nugget: ArrayLike | None = None,
        trend: str | None = "constant",
        coords: Sequence[int | str] | None = None,
        lonlat: bool = False,
        family: str = DEFAULT_FAMILY,
        family_parameters: Mapping[str, float] | None = None,
        multivariate: bool = False,
        coregionalization: ArrayLike | None = None,
        stationary: bool = True,
        transform: str | Sequence[str | None] | None = None,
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
        self.family = family
        self.family_parameters = family_parameters
        self.multivariate = multivariate
        self.coregionalization = coregionalization
        self.stationary = stationary
        self.transform = transform
        self.approximation = approximation
        self.method = method
        self.optimize = optimize
        self.fixed = fixed
        self.n_threads = n_threads
        self.client = client
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> Self:
        """Estimate the covariance parameters and the trend.

        Parameters
        ----------
        X : array-like of shape (n, columns)
            The coordinates, and any covariates. A pandas, polars or Arrow table, or a GeoDataFrame
            of points, may have dates, which count in days, and categorical or text covariates.
        y : array-like of shape (n,) or (n, k)
            The observed values. k columns are independent Gaussian fields that share the rows and
            the covariance, each with its own trend. Predictions then have a second axis for them.
            With `multivariate=True` they are responses, and NaN marks a value that was not
            measured. The other arguments are then one for all, a list, or in the shape of y.
        noise_variance : float or array-like of shape (n,), optional
            Known error variances, which are added to the nugget.
        trials : int or array-like of shape (n,), optional
            For "binomial": `y` counts the successes out of so many; 1 by default.
        exposure : float or array-like of shape (n,), optional
            With a log link: the time, area or population that multiplies the mean of `y`.
        censored : array-like of shape (n,), optional
            -1 where the true value is below the `y` that is given, 1 where it is above, and else 0.

        Returns
        -------
        GaussianProcess
            The model itself.

        Warns
        -----
        ConvergenceWarning
            If the search did not settle, ended at a bound, or left out copied rows.
        ModelWarning
            If parameters were estimated, and the data plainly do not follow the model.
        LinAlgWarning
            If something had to be added to the nugget.
        """
        for warning in fit_quietly(self, X, y, PerRow(noise_variance, trials, exposure, censored)):
            warnings.warn(warning, stacklevel=2)
        return self

    def _forget(self) -> None:
        for name in list(vars(self)):
            if name.endswith("_") or name in ("_state", "_hurdle"):
                del self.__dict__[name]

    def _adopt_parts(
        self, family: str, parts: Sequence["GaussianProcess"], table: Floats, exposure: Any
    ) -> None:
        self._forget()
        self._hurdle = family, table, exposure
        self.parts_ = presence, amount = tuple(parts)
        self.family_parameters_: dict[str, Any] = amount.family_parameters_
        self.log_likelihood_: float = presence.log_likelihood_ + amount.log_likelihood_
        self.converged_: bool = presence.converged_ and amount.converged_
        self.solver_: str = presence.solver_
        self.n_features_in_: int = presence.n_features_in_
        if hasattr(presence, "feature_names_in_"):
            self.feature_names_in_: Any = presence.feature_names_in_

    def _adopt(self, state: ModelState | CokrigedState, threads: int) -> None:
        self._forget()
        self._state = state
        fitted = state.fitted
        self.kernel_: Any = state.kernel
        self.nugget_: Any = fitted.nugget
        if isinstance(state, CokrigedState):
            *self.coregionalization_, self.nugget_ = state.matrices()
        coefficients = state.coefficients(threads)[0]
        self.coef_ = coefficients[0] if len(coefficients) == 1 else coefficients
        self.family_parameters_ = fitted.model.family.by_name(fitted.values)
        self.log_likelihood_ = state.log_likelihood(threads)
        self.converged_ = not fitted.record.problems
        self.solver_ = fitted.solver_name
        self.n_features_in_ = state.layout.width
        if state.layout.names is not None:
            self.feature_names_in_ = np.array(state.layout.names, object)

    def log_likelihood(
        self,
        kernel: Kernel | None = None,
        nugget: ArrayLike | None = None,
        y: ArrayLike | None = None,
        return_gradient: bool = False,
        *,
        noise_variance: ArrayLike | None = None,
        by_rows: bool = False,
        family_parameters: Mapping[str, float] | None = None,
        coregionalization: ArrayLike | None = None,
    ) -> Any:
        """The log-likelihood on the fitted plan, at other parameters, values or errors.

        What is left out stays as fitted, and the trend is estimated again. On the tree, calls
        that leave the kernel as it is are faster, and those that change only `y` much faster.

        Parameters
        ----------
        kernel : Kernel, optional
            It takes the values that it lacks from the fitted kernel.
        nugget : float or array-like, optional
            The error variance that all rows share, or its matrix for several responses.
        y : array-like of shape (n,) or (n, k), optional
            Other values at the training rows. Each of k columns gets its own result. Without
            it, the result is the sum over the fitted fields. Several responses take one table,
            with the fitted one's gaps.
        return_gradient : bool, default False
            Also give the derivatives.
        noise_variance : float or array-like of shape (n,), optional
            Known error variances, in place of those given to `fit`.
        by_rows : bool, default False
            Add "y" and "noise_variance" to the gradient, each in the shape of `y`. For a sum over
            fields, the second has one value for each row.
        family_parameters : dict, optional
            Other values for some of `family_parameters_`.
        coregionalization : sequence of array-like, optional
            For several responses: each term's matrix. A variance in `kernel` multiplies it.

        Returns
        -------
        value : float or ndarray of shape (k,)
            Alone, unless the gradient is asked for.
        gradient : dict
            Derivatives by "variance", "length_scale", "nugget" and so on: by the parameters
            themselves, not their logarithms. With k columns each has a first axis of length k.
            That by a matrix is the symmetric G with which the value changes by Σ G * change.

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
        if whole := cokriged_of(self):
            if by_rows or family_parameters:
                raise ValueError(
                    "multivariate=True takes no by_rows or family_parameters. Leave them out."
                )
            require_same_names(y, whole.names)
            question = (coregionalization, nugget), (y, noise_variance), bool(return_gradient)
            with threads_of(self) as threads:
                outcome = reevaluated(whole, kernel, *question, threads)
            _warn_of([outcome])
            return (outcome.value, outcome.gradient) if return_gradient else outcome.value
        if coregionalization is not None:
            raise ValueError("coregionalization needs multivariate=True. Leave it out.")
        changes = kernel, nugget, y, noise_variance, family_parameters
        if parts_of(self) and not return_gradient and all(each is None for each in changes):
            return self.log_likelihood_
        fitted = state_of(self).fitted
        if checks.flag("by_rows", by_rows) and not return_gradient:
            raise ValueError("by_rows adds to the gradient. Pass return_gradient=True as well.")
        model, values = fitted.model.changed(fitted.values, kernel, nugget)
        size = fitted.sample.size
        family = fitted.model.family
        if family_parameters is not None:
            changed = family_of(family.identifier, family_parameters).given()
            values |= {key: changed[key] for key in changed if key.kind in family_parameters}
        PerRow(noise_variance).require_meaning(family)
        noise = None if noise_variance is None else checks.variances(noise_variance, size)
        responses = None if y is None else family.rounded(checks.columns("y", y, size))
        is_total = responses is None or responses.ndim == 1
        if responses is not None and is_total:
            responses = responses[:, None]
        if responses is not None:
            fitted.model.transform.require_in_domain(responses)
        with threads_of(self) as threads:
            again = Reevaluation(fitted, model, values, bool(return_gradient), by_rows, threads)
            if responses is None or is_total:
                outcomes = [again.total(responses, noise)]
            else:
                outcomes = again.each(responses, noise)
        _warn_of(outcomes)
        value = outcomes[0].value if is_total else np.array([each.value for each in outcomes])
        if not return_gradient:
            return value
        return value, outcomes[0].gradient if is_total else again.stacked(outcomes)

    def covariance(self, A: ArrayLike, B: ArrayLike | None = None) -> Floats:
        """The approximate prior covariance of the field, without the nugget.

        Like `solve`, it is on the transformed scale if there is a transform. With neighbours it is
        the kernel's own.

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
        fitted = local_fit(self, "covariance")
        state = state_of(self)
        a = state.read(A, "A")
        b = a if B is None else state.read(B, "B")
        with threads_of(self) as threads:
            others = None if B is None else b.points
            matrix = fitted.prior_covariance(a.points, others, threads)
        return rescaled_covariance(matrix, a, b)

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
        fitted = local_fit(self, "solve")
        if not fitted.is_gaussian:
            raise ValueError(
                "solve has no meaning with a family or with censored rows, as the values are not "
                "jointly Gaussian. Use covariance for the field, or log_likelihood."
            )
        columns = checks.columns("b", b, fitted.plan.size)
        scale = fitted.model.local_variance.factors(fitted.sample.points)[0][:, None]
        with threads_of(self) as threads:
            solved = (
                fitted.posterior.solve(
                    (columns[:, None] if columns.ndim == 1 else columns) / scale, threads
                )
                / scale
            )
        return solved.reshape(columns.shape)

    def approximation_error(self) -> float:
        """Estimate the log-likelihood that the approximation loses, from a finer one.

        Returns
        -------
        float
            The expected loss over all rows, on data that follow the fitted model.
        """
        if parts := parts_of(self):
            return float(sum(part.approximation_error() for part in parts))
        whole = cokriged_of(self)
        fitted = whole.fitted.gathered() if whole else local_fit(self, "approximation_error")
        with threads_of(self) as threads:
            return approximation_error(fitted, threads)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as in scikit-learn.

        Parameters
        ----------
        deep : bool, default True
            Add those of any estimator among them.

        Returns
        -------
        dict
            The values by their names.
        """
        twin: Any = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, transform="shown")
        arguments: dict[str, Any] = BaseEstimator.get_params(twin, deep)
        return arguments | (
            {"transform": vars(self)["transform"]} if "transform" in arguments else {}
        )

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
            if not isinstance(kernel, Part) or not changes.keys() <= vars(kernel).keys():
                raise ValueError(f"{kernel!r} cannot take {list(nested)}. Set a whole kernel.")
            self.kernel = kernel._with(**changes)
        return self

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing, as a regressor has no `transform` method whose output could be set.

        A pipeline calls this on every step that has an attribute of that name.

        Parameters
        ----------
        transform : str, optional
            It is ignored.

        Returns
        -------
        GaussianProcess
            The model itself.
        """
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the fit as a model file does, and leaves the cluster behind."""
        attributes: dict[str, Any] = super().__getstate__() | {"client": None}
        if "_state" in attributes:
            attributes["_stored"] = pack_model(attributes.pop("_state"))
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = ADDED_SETTINGS | attributes
        if "nugget_" in attributes:
            attributes.setdefault("family_parameters_", {})
        if "_fitted" in attributes:
            attributes["_stored"] = stored_model(attributes)
        if "_stored" in attributes:
            attributes["_state"] = unpack_model(**attributes.pop("_stored"))
            attributes.setdefault("solver_", attributes["_state"].fitted.solver_name)
        super().__setstate__(attributes)


def _warn_of(outcomes: list[Outcome]) -> None:
    if not all(each.converged for each in outcomes):
        warnings.warn(UNSETTLED, ConvergenceWarning, stacklevel=3)
    if outcomes and outcomes[-1].added_nugget:
        warnings.warn(jitter_message(outcomes[-1].added_nugget), LinAlgWarning, stacklevel=3)


def load(
    path: str | os.PathLike[str],
    *,
    n_threads: int | None = None,
    correlations: Correlations | None = None,
) -> Any:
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
        The fitted model. A blend gives an object with the methods of `GaussianProcessCV` but `fit`,
        and with its `estimators_`, `weights_` and `best_estimator_`.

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
) -> Any:
    """`load`, with the subtrees on the workers of a Dask client unless that is None."""
    workers = None if client is None else Workers(client)
    with limited_threads(checks.threads(n_threads)) as threads:
        saved = read_model(path, correlations, workers, threads)
        of_machine = {"n_threads": n_threads, "client": client}
        if isinstance(saved, Saved):
            return _restored(saved, of_machine, threads)
        blend = Blend(**of_machine)
        members = [_restored(member, of_machine, threads) for member in saved.members]
        adopt_members(blend, members, saved.weights)
        return blend


def _restored(saved: Saved, of_machine: dict[str, Any], threads: int) -> GaussianProcess:
    model = GaussianProcess(**saved.settings, **of_machine)
    state = saved.state
    if isinstance(state, HurdleState):
        parts = [_restored(part, of_machine, threads) for part in saved.parts]
        model._adopt_parts(state.family.identifier, parts, state.table, state.exposure)
    else:
        model._adopt(state, threads)
    model.random_state = first_state(model).fitted.record.seed
    return model
