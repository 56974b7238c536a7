"""The estimator that chooses its own model."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import pandas as pd
from numpy.typing import ArrayLike

from mralp import _checks as checks
from mralp._data.collection import CollectionSample
from mralp._estimate.estimation import Preliminary
from mralp._estimate.hurdle import HurdleRows
from mralp._estimate.inputs import read_sample
from mralp._estimate.reader import SampleReader, with_trend
from mralp._fitting import fit_hurdle, fit_quietly
from mralp._inference.engines.choice import engine_for
from mralp._model.families import DEFAULT_FAMILY, FAMILIES
from mralp._model.families.lookup import family_of
from mralp._model.per_row import PerRow
from mralp._progress import progress_bar
from mralp._select.report import describe_choice, results_of
from mralp._select.stepwise import StepwiseSelection
from mralp._solver.workers import Workers
from mralp.approximations import Approximation, resolve
from mralp.model import GaussianProcess
from mralp.predictor import Predictor, threads_of

_Chosen = tuple[GaussianProcess, pd.DataFrame, list[Warning]]


class GaussianProcessCV(Predictor):
    """Choose a model by blocked validation, and fit it.

    It starts from an exponential kernel, and tries in turn a transform, the smoothness and a sum of
    two scales, a direction, a trend, parameters from thinned rows, a variance that changes from
    place to place, and Student's t if some rows are wild. With a family it tries a nugget, the
    kernel and the trend; for each part, if it is a hurdle. A change is kept only on clear
    evidence. Predictions, `evaluate`, `validate`, `summary` and `save` are those of the winner.

    Parameters
    ----------
    coords : sequence of int or str, optional
        Positions or names of the coordinate columns of X; all by default. The other columns are
        covariates.
    lonlat : bool, default False
        The first two coordinates are longitude and latitude in degrees.
    family : str, optional
        As in `GaussianProcess`. None chooses among the models for a continuous response,
        transforms included; "gaussian" takes the values as they are.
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

    def __init__(
        self,
        *,
        coords: Sequence[int | str] | None = None,
        lonlat: bool = False,
        family: str | None = None,
        approximation: str | Approximation = "balanced",
        n_threads: int | None = None,
        client: Any = None,
        random_state: Any = 0,
        verbose: bool = False,
    ) -> None:
        self.coords = coords
        self.lonlat = lonlat
        self.family = family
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
            validation leaves gaps like those between them and the data.

        Returns
        -------
        GaussianProcessCV
            The model itself.

        Warns
        -----
        ModelWarning
            If the data plainly do not follow even the winner.
        """
        checks.choice("family", self.family, [None, *FAMILIES])
        per_row = PerRow(noise_variance, trials, exposure, censored)
        if family_of(self.family or DEFAULT_FAMILY).parts:
            model, results, raised = self._choose_parts(X, y, per_row, targets)
        else:
            model, results, raised = self._choose(self.family, X, y, per_row, targets)
        self.best_estimator_ = model
        self.cv_results_ = results
        self.n_features_in_ = model.n_features_in_
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(model, "feature_names_in_"):
            self.feature_names_in_ = model.feature_names_in_
        for warning in raised:
            warnings.warn(warning, stacklevel=2)
        return self

    def _reader(self, family: str | None) -> SampleReader:
        workers = None if self.client is None else Workers(self.client)
        settings = self.coords, self.lonlat, "constant", workers
        return SampleReader(*settings, family=family_of(family or DEFAULT_FAMILY))

    def _choose_parts(self, X: Any, y: Any, per_row: PerRow, targets: Any) -> _Chosen:
        """A hurdle's, each for itself."""
        tables = []

        def fit(family: str, *rows: Any) -> tuple[GaussianProcess, list[Warning]]:
            X, y, per_row = rows
            part, results, raised = self._choose(family, X, y, per_row, targets)
            tables.append(results)
            return part, raised

        model = GaussianProcess(**self.get_params(deep=False))
        raised = fit_hurdle(model, HurdleRows.read(self._reader(self.family), X, y, per_row), fit)
        return model, pd.concat(tables, ignore_index=True), raised

    def _choose(self, family: str | None, X: Any, y: Any, per_row: PerRow, targets: Any) -> _Chosen:
        approximation = resolve(self.approximation)
        seed = checks.seed(self.random_state)
        shown = bool(self.verbose)
        reader = self._reader(family)
        with threads_of(self) as threads, progress_bar(shown, "Choosing", "models") as progress:
            layout, _, observed = read_sample(reader, X, y, per_row, seed)
            if observed.replicates > 1:
                raise ValueError(
                    f"y has {observed.replicates:,} columns, and the automatic choice takes one. "
                    "Let it choose on one of them, and give its kernel to GaussianProcess for all."
                )
            engine = engine_for(approximation, seed, threads)
            if reader.family.needs_sites(observed.censored):
                engine = engine.with_sites()
            engine.check(observed)
            points = None if targets is None else layout.places(targets, "targets")
            samples = partial(with_trend, layout, observed.here())
            lowest = observed.lowest_value()
            selection = StepwiseSelection(
                samples,
                layout.space,
                len(layout.covariate_terms),
                points,
                family,
                seed,
                threads,
            )
            is_whole = not isinstance(observed, CollectionSample)
            winner = selection.run(lowest, progress, is_whole, engine.takes_sites(observed))
        settings = self.get_params(deep=False) | winner.settings()
        model = GaussianProcess(**settings | {"random_state": seed})
        choice = describe_choice(selection)
        results = results_of(selection)
        preliminary = Preliminary(
            winner.model.transform, winner.model.local_variance, winner.values or None
        )
        del selection, winner, samples, observed
        return model, results, fit_quietly(model, X, y, per_row, choice, preliminary)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the cluster behind, and holds nothing of pandas' internals."""
        attributes = dict(super().__getstate__(), client=None)
        if "cv_results_" in attributes:
            attributes["cv_results_"] = self.cv_results_.to_dict("list")
        return attributes

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        if "cv_results_" in attributes:
            self.cv_results_ = pd.DataFrame(attributes["cv_results_"])
