"""The estimator that chooses its own model."""

import warnings
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from mralp import _checks as checks
from mralp._access import cokriged_of, first_state
from mralp._automatic.relatives import choose_relative, choose_within
from mralp._automatic.request import Request
from mralp._automatic.responses import choose_responses
from mralp._blend import adopt_members
from mralp._data.search import Search
from mralp._model.families import FAMILIES, RELATIVES
from mralp._model.per_row import PerRow
from mralp._select.code import code_of, fit_code
from mralp.approximations import Approximation
from mralp.predictor import Predictor

_SHARED = ("coords", "lonlat", "approximation", "n_threads", "client", "verbose")
_ADDED_SETTINGS = {"multivariate": False, "blend": False}  # which older pickles lack


class GaussianProcessCV(Predictor):
    """Choose a model by blocked validation, and fit it.

    It starts from an exponential kernel, and tries in turn a transform, the smoothness and a sum of
    two scales, a direction, a trend, parameters from thinned rows, a variance that changes from
    place to place, further terms, and Student's t if some rows are wild. The terms are those that
    the residuals suggest: smooths, random effects and, with time, a lasting field, a separable one
    and a yearly cycle. With a family it tries a nugget, the kernel, the trend and the terms; for
    each part, if it is a hurdle. A change is kept only on clear evidence. Predictions, `evaluate`,
    `validate` and `save` are those of the winner, or of the blend.

    Parameters
    ----------
    coords : sequence of int or str, optional
        Positions or names of the coordinate columns of X; all by default. The other columns are
        covariates.
    lonlat : bool, default False
        The first two coordinates are longitude and latitude in degrees.
    family : str, optional
        As in `GaussianProcess`. None chooses among the models for a continuous response,
        transforms included; "gaussian" takes the values as they are. "counts" chooses between
        "poisson" and "negative_binomial", and "amounts" among "tweedie" and the hurdles.
    multivariate : bool, default False
        As in `GaussianProcess`. The model is chosen for the first response, and each other is used
        for that only if it helps. All are predicted.
    blend : bool, default False
        Predict with a weighted blend of up to four good candidates, each fitted in full. Several
        responses keep the winner alone.
    approximation : str or Approximation, default "balanced"
        For the winner. The candidates are compared on a coarse plan.
    n_threads : int, optional
        Every thread that a call uses, BLAS included; by default the cores available.
    client : dask.distributed.Client, optional
        It fits the winner. The candidates of a Dask collection run on the client's sample of it.
    random_state : int, Generator, RandomState or None, default 0
        Seeds the folds and the search.
    verbose : bool, default False
        Show progress bars.

    Attributes
    ----------
    best_estimator_ : GaussianProcess
        The winner, fitted to all rows.
    estimators_ : list of GaussianProcess
        Those that predict: the winner, and then the other members of a blend.
    weights_ : ndarray
        Theirs, which add up to one.
    cv_results_ : pandas.DataFrame
        A row for each candidate, in the order tried, with its blocked scores and its seconds.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X had names.

    Examples
    --------
    >>> import numpy as np, mralp
    >>> X = np.random.default_rng(0).uniform(0, 100, (500, 2))
    >>> field = mralp.simulate(X, mralp.Matern(variance=1, length_scale=20), random_state=0)
    >>> y = np.exp(field + np.random.default_rng(1).normal(0, 0.2, 500))
    >>> mralp.GaussianProcessCV().fit(X, y).best_estimator_.transform
    'log'
    """

    best_estimator_: Any
    estimators_: list[Any]

    def __init__(
        self,
        *,
        coords: Sequence[int | str] | None = None,
        lonlat: bool = False,
        family: str | None = None,
        multivariate: bool = False,
        blend: bool = False,
        approximation: str | Approximation = "balanced",
        n_threads: int | None = None,
        client: Any = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.coords = coords
        self.lonlat = lonlat
        self.family = family
        self.multivariate = multivariate
        self.blend = blend
        self.approximation = approximation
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
        targets: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Compare the candidates, and fit the winner in full.

        Parameters
        ----------
        X : array-like of shape (n, columns)
            The coordinates, and any covariates.
        y : array-like of shape (n,)
            The observed values.
        noise_variance : float or array-like of shape (n,), optional
            Known error variances, which are added to the nugget.
        trials : int or array-like of shape (n,), optional
            As in `GaussianProcess.fit`.
        exposure : float or array-like of shape (n,), optional
            As in `GaussianProcess.fit`.
        censored : array-like of shape (n,), optional
            As in `GaussianProcess.fit`.
        targets : array-like of shape (m, columns) or (m, coordinates), optional
            Where predictions will be wanted; by default all over the hull of the data. The
            validation leaves gaps like those between them and the data. With time, it leaves out
            stations, stretches of their records or all later rows, as most targets ask.
        groups : array-like of shape (n,), optional
            A label for each row, such as its station. The validation then leaves out whole groups.
            They may get a random effect, if they are the places or a column of X.

        Returns
        -------
        GaussianProcessCV
            The model itself.

        Warns
        -----
        ModelWarning
            If the data plainly do not follow even the winner.
        """
        checks.choice("family", self.family, [None, *FAMILIES, *RELATIVES])
        shared = {name: getattr(self, name) for name in _SHARED}
        shared["random_state"] = checks.seed(self.random_state)
        per_row = PerRow(noise_variance, trials, exposure, censored)
        blend = checks.flag("blend", self.blend)
        request = Request(shared, self.family, blend, X, y, per_row, targets, groups)
        if checks.flag("multivariate", self.multivariate):
            chosen = choose_responses(request)
        elif self.family in RELATIVES:
            chosen = choose_relative(request)
        else:
            chosen = choose_within(request)
        adopt_members(self, chosen.members, chosen.weights)
        self.cv_results_ = chosen.results
        arguments = per_row._asdict() | {"targets": targets, "groups": groups}
        given = [name for name, value in arguments.items() if value is not None]
        state = cokriged_of(self) or first_state(self)
        state.search = Search.of(fit_code(code_of(self), given), chosen.results)
        for warning in chosen.raised:
            warnings.warn(warning, stacklevel=2)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the cluster behind, and holds nothing of pandas' internals."""
        attributes = dict(super().__getstate__(), client=None)
        if "cv_results_" in attributes:
            attributes["cv_results_"] = self.cv_results_.to_dict("list")
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(_ADDED_SETTINGS | attributes)
        if "cv_results_" in attributes:
            self.cv_results_ = pd.DataFrame(attributes["cv_results_"])
