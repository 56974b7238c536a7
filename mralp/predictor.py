"""What every fitted estimator answers: predictions, scores, a summary and a file."""

import os
from collections.abc import Callable, Mapping, Sequence
from operator import methodcaller
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from mralp import _checks as checks
from mralp._access import (
    answers_of,
    cokriged_of,
    first_state,
    fitted_of,
    hurdle_of,
    members_of,
    parts_of,
    state_of,
    weights_of,
)
from mralp._answers.hurdle import refuse_latent
from mralp._core.arrays import Floats
from mralp._data.labelled import map_dataset
from mralp._estimate.responses.reader import with_gaps
from mralp._extras import require
from mralp._io.atomic import check_output
from mralp._io.model_file import Saved, SavedBlend, write_model
from mralp._model.per_row import PerRow
from mralp._model.predictand import Question
from mralp._predict.grids import grid_over, predict_on
from mralp._predict.polygons import grouped_targets
from mralp._report.estimates import notebook_html
from mralp._select.code import code_of
from mralp.reports import Report, Validation, warn_of_missing_effort, warn_of_unpredictable


class Predictor(RegressorMixin, BaseEstimator):
    """The methods that `GaussianProcess` and `GaussianProcessCV` share."""

    n_threads: int | None
    client: Any
    verbose: bool

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        include_nugget: bool = False,
        *,
        latent: bool = False,
    ) -> Any:
        """Krige trend + field.

        The uncertainty includes that of the trend, but not that of the covariance parameters.
        With a link, these are the moments of the expected observation: a probability, or a rate for
        an exposure of one, averaged over the nugget's errors. After a transform they are those of
        trend + field transformed back, and `include_nugget` raises the mean to a new observation's.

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
        latent : bool, default False
            Stay on the scale of the link or of the transform, if there is one.

        Returns
        -------
        mean : ndarray of shape (m,), or (m, k) for k fields
            Alone, unless more is asked for.
        std : ndarray of shape (m,) or (m, k)
            With `return_std`.
        cov : ndarray of shape (m, m) or (m, m, k)
            With `return_cov`.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> mean, std = gp.predict([[1.6], [18.0]], return_std=True)
        >>> mean.round(1), std.round(1)
        (array([ 1. , -0.3]), array([0.1, 1.2]))
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or for return_cov, not both.")
        wanted = bool(include_nugget), checks.flag("latent", latent)
        with answers_of(self) as answers:
            if return_cov:
                return answers.here("return_cov").covariance(X, *wanted)
            if checks.is_collection(X):
                from mralp._predict.lazy import moments

                results = answers.lazily(X, moments(bool(return_std)), *wanted, bool(return_std))
            else:
                results = list(answers.moments(X, *wanted, bool(return_std)))
        return tuple(results) if return_std else results[0]

    def predict_terms(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Predict the trend and each term of the kernel apart, on the scale of `latent=True`.

        The trend has the covariates, and so the straight part of each `Smooth`.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The targets, with the columns that were fitted.
        return_std : bool, default False
            Also give each one's standard deviation. Their errors are correlated.

        Returns
        -------
        mean : pandas.DataFrame
            "trend", and then a column for each term of the sum. They add up to the prediction.
            Several responses make a first level of the columns.
        std : pandas.DataFrame
            With `return_std`.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> rng = np.random.default_rng(0)
        >>> X = np.c_[rng.uniform(0, 6, 300), rng.integers(10, size=300)]
        >>> y = np.sin(X[:, 0]) + X[:, 1] % 2 + rng.normal(0, 0.2, 300)
        >>> gp = mralp.GaussianProcess(mralp.Smooth(0) + mralp.RandomEffect(1)).fit(X, y)
        >>> list(gp.predict_terms(X))
        ['trend', 'Smooth(x0)', 'RandomEffect(x1)']
        """
        refuse_latent(bool(parts_of(self)))
        with answers_of(self) as answers:
            moments = answers.here("predict_terms").terms(X)
        index = X.index if isinstance(X, pd.DataFrame) else None
        columns = pd.Index(answers.term_names)
        mean, std = (pd.DataFrame(each.T, index, columns) for each in moments)
        return (mean, std) if checks.flag("return_std", return_std) else mean

    def predict_quantiles(self, X: ArrayLike, q: ArrayLike, include_nugget: bool = False) -> Any:
        """Predict quantiles, in the user's units.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The targets, with the columns that were fitted. A Dask collection gives lazy results.
        q : float or array-like of shape (levels,)
            Probabilities between 0 and 1.
        include_nugget : bool, default False
            Give those of a new observation, and not those of trend + field.

        Returns
        -------
        ndarray of shape (m, levels), or (m, k, levels) for k fields
            The last axis is for the probabilities.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> gp.predict_quantiles([[1.6]], [0.025, 0.975]).round(1)
        array([[0.8, 1.1]])
        """
        levels = checks.probabilities("q", q)
        question = Question(methodcaller("quantiles", levels), tuple(levels.tolist()))
        return self._answer(X, question, include_nugget)

    def predict_exceedance(
        self, X: ArrayLike, threshold: ArrayLike, include_nugget: bool = False
    ) -> Any:
        """Predict the probability of being above a threshold.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The targets, with the columns that were fitted. A Dask collection gives lazy results.
        threshold : float or array-like of shape (m,)
            In the user's units. With k fields or responses it may have the shape (k,) or (m, k); if
            m = k, a vector is by rows. A Dask collection takes a single one.
        include_nugget : bool, default False
            Give that of a new observation, and not that of trend + field.

        Returns
        -------
        ndarray of shape (m,), or (m, k) for k fields
            The probabilities.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> gp.predict_exceedance([[1.6], [4.7]], 0.5).round(2)
        array([1., 0.])
        """
        limit = checks.numbers("threshold", threshold)
        if limit.ndim:
            state = first_state(self)
            shape = len(state.layout.encode(X)), state.y_columns
            is_by_column = limit.shape in (shape, (1, shape[1]), shape[1:]) and shape[1] > 1
            if limit.shape == shape[:1] or not is_by_column:
                limit = checks.vector("threshold", limit, shape[0])[:, None]
            limit = np.broadcast_to(limit, shape).ravel()
        question = Question(methodcaller("exceedance", limit), "probability")
        return self._answer(X, question, include_nugget)

    def _answer(self, X: Any, question: Question, include_nugget: bool) -> Any:
        is_new = bool(include_nugget)
        with answers_of(self) as answers:
            if checks.is_collection(X):
                return answers.lazily(X, [question], is_new, False, True)[0]
            return answers.shaped(question.answer(answers.distribution(X, is_new)))

    def predict_grid(
        self,
        size: tuple[int, int] | None = None,
        *,
        spacing: float | None = None,
        bounds: Sequence[float] | None = None,
        held: Mapping[Any, Any] | None = None,
        include_nugget: bool = False,
        latent: bool = False,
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
            For each other column of X, by its name or position: one value, or an xarray array over
            the two coordinates, on any grid. Where that has no data, the result is NaN.
        include_nugget : bool, default False
            Give the uncertainty of a new observation, and not that of trend + field.
        latent : bool, default False
            Stay on the scale of the link or of the transform, if there is one.

        Returns
        -------
        xarray.Dataset
            "mean" and "std", with north at the top, and a last dimension "field" for several.
            The model's CRS, if it has one, is the coordinate "spatial_ref", as in rioxarray.
        """
        require("xarray", "geo", "A Dataset")
        state = first_state(self)
        grid = grid_over(state, size, spacing, bounds)
        mean, std = predict_on(self, state, grid, held, include_nugget, latent)
        return map_dataset({"mean": mean, "std": std}, grid, state.coordinate_names[:2], state.crs)

    def sample_y(
        self,
        X: ArrayLike,
        n_samples: int = 1,
        random_state: Any = None,
        *,
        latent: bool = False,
        include_nugget: bool = False,
    ) -> Floats:
        """Draw what `predict` describes, at all targets jointly, given the data.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The targets, with the columns that were fitted.
        n_samples : int, default 1
            The number of draws.
        random_state : int, Generator, RandomState or None
            None gives other draws each time.
        latent : bool, default False
            Stay on the scale of the link or of the transform, if there is one.
        include_nugget : bool, default False
            Draw new observations, with one trial or an exposure of one.

        Returns
        -------
        ndarray of shape (m, n_samples), or (m, k, n_samples) for k fields
            The last axis is for the draws.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> gp.sample_y([[1.0], [2.0], [3.0]], n_samples=100, random_state=0).shape
        (3, 100)
        """
        with answers_of(self) as answers:
            count = checks.count("n_samples", n_samples)
            rng = np.random.default_rng(checks.seed(random_state))
            is_new = checks.flag("include_nugget", include_nugget)
            return answers.here("sample_y").draws(X, count, rng, is_new, bool(latent))

    def loo(self) -> tuple[Floats, Floats]:
        """Predict each observation from all the others.

        The trend is estimated without that observation; the covariance parameters stay as fitted.
        Of several responses, one value is left out and not its row, and a gap in y gives NaN.

        Returns
        -------
        mean : ndarray of shape (n,), or (n, k) for k fields
            In the order of the training rows.
        std : ndarray of shape (n,) or (n, k)
            With the errors included. Both are for the row's own trials or exposure.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> mralp.scores(np.sin(X[:, 0]), *gp.loo())["rmse"] < 0.2
        True
        """
        with answers_of(self) as answers:
            left_out = answers.here("loo").each_from_the_rest()
        outcome = "Their std is huge; leave them out of any score, as validate() does."
        warn_of_unpredictable(answers.lone_rows(), "the others", outcome)
        mean, std = map(answers.shaped, left_out.moments())
        return mean, std

    def predict_average(
        self,
        X: ArrayLike,
        groups: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        *,
        as_frame: bool = False,
        total: bool = False,
        include_nugget: bool = False,
    ) -> Any:
        """Predict the average of the expected observation over groups of targets (block kriging).

        With a link or a transform, that includes the nugget's share of the mean.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The targets, with the columns that were fitted. Or a GeoDataFrame of polygons, whose
            other columns are then taken to be the same all over each.
        groups : array-like of shape (m,), optional
            A label for each target. Polygons need none, and then keep their order.
        weights : array-like of shape (m,), optional
            Such as areas. They are scaled to sum to one in each group, unless for a `total`.
        as_frame : bool, default False
            Give a data frame of "mean" and "std", with the labels as its index.
        total : bool, default False
            Give each group's weighted sum: from a density and the areas of cells, a total. A
            polygon's area is in the squared units of the coordinates, or in km² with lonlat.
        include_nugget : bool, default False
            Add the noise of one new observation at each target to the std. The mean is the same.

        Returns
        -------
        mean : ndarray
            One for each group, in the order of `np.unique(groups)`, even for ordered categories.
            Several fields make a second axis, or a second level of the index.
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
        with answers_of(self) as answers:
            here = answers.here("predict_average")
            is_total = checks.flag("total", total)
            X, group, shares, labels = grouped_targets(here.state, X, groups, weights, is_total)
            mean, std = here.sums(X, group, shares, checks.flag("include_nugget", include_nugget))
        if checks.flag("as_frame", as_frame):
            if mean.ndim == 2:
                replicates = range(mean.shape[1])
                labels = pd.MultiIndex.from_product([labels, replicates], names=[None, "field"])
            return pd.DataFrame({"mean": mean.ravel(), "std": std.ravel()}, labels)
        return mean, std

    def evaluate(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        censored: ArrayLike | None = None,
    ) -> dict[str, Any]:
        """Score held-out rows under the model's own distribution of new observations.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The held-out rows, with the columns that were fitted.
        y : array-like of shape (m,), or (m, k) for k fields
            Their values, in the user's units. The scores are over all fields together. With
            `multivariate=True`, NaN marks a value that was not measured.
        noise_variance : float or array-like of shape (m,), optional
            Their known error variances, as in `fit`.
        trials : int or array-like of shape (m,), optional
            As in `fit`.
        exposure : float or array-like of shape (m,), optional
            As in `fit`.
        censored : array-like of shape (m,), optional
            As in `fit`. Such a row has its exact log score; for the other scores it counts as the
            value within its limit that is nearest to the predicted median.

        Returns
        -------
        dict of str to float
            As from `mralp.scores`, with "brier" for a binomial model of single trials. With
            `multivariate=True` each is an array, with an entry for each response.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> gp.evaluate(X[:-1] + 0.25, np.sin(X[:-1, 0] + 0.25))["coverage"]
        1.0
        """
        per_row = PerRow(noise_variance, trials, exposure, censored)
        with answers_of(self) as answers:
            return answers.scores(X, y, per_row)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        trials: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> float:
        """The coefficient of determination of `predict`, as for any scikit-learn regressor.

        Parameters
        ----------
        X : array-like of shape (m, columns)
            The held-out rows, with the columns that were fitted.
        y : array-like of shape (m,), or (m, k) for k fields
            Their values.
        sample_weight : array-like of shape (m,), optional
            Weights on the rows.
        trials : int or array-like of shape (m,), optional
            As in `fit`.
        exposure : float or array-like of shape (m,), optional
            As in `fit`.

        Returns
        -------
        float
            R². Its best is 1. Several responses give the mean of theirs.
        """
        per_row = PerRow(trials=trials, exposure=exposure)
        with answers_of(self) as answers:
            per_row.require_meaning(answers.family)
            warn_of_missing_effort(answers.family, answers.observed, per_row)
        mean = self.predict(X)
        name = answers.family.effort
        if name and (given := getattr(per_row, name)) is not None:
            mean = mean * checks.for_each_row(name, given, len(mean))
        if cokriged_of(self):
            return _mean_r2(with_gaps("y", y), mean, sample_weight)
        return float(r2_score(y, mean, sample_weight=sample_weight))

    def validate(
        self, targets: ArrayLike | None = None, *, groups: ArrayLike | None = None
    ) -> Validation:
        """Score the training rows by leave-one-out, and across gaps like those of the map.

        For the second, blocks are left out in five folds. Their size, and weights on the rows, make
        the held-out rows as far from the rest as the targets are from the data. The covariance
        parameters stay as fitted. Of several responses, those that were measured at the targets
        stay in while another is left out.

        Parameters
        ----------
        targets : array-like of shape (m, columns) or (m, coordinates), optional
            Where predictions are wanted; by default all over the hull of the data.
        groups : array-like of shape (n,), optional
            In place of `targets`, a label for each training row, such as its station. Whole groups
            are then left out: one at a time, or in at least ten folds if that would take long.

        Returns
        -------
        Validation
            With the dicts of scores `leave_one_out` and `blocked`, and the data frame `rows`.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.linspace(0, 10, 21)[:, None]
        >>> kernel = mralp.Matern(variance=1, length_scale=3)
        >>> gp = mralp.GaussianProcess(kernel, nugget=0.01, optimize=False).fit(X, np.sin(X[:, 0]))
        >>> found = gp.validate(targets=[[11.0], [12.0]])
        >>> found.leave_one_out["rmse"] < found.blocked["rmse"]
        True
        """
        state = first_state(self)
        if targets is not None and groups is not None:
            raise ValueError("Give targets or groups, not both: each says what to leave out.")
        has_places = targets is not None and state.layout.coordinates
        points = state.layout.places(targets, "targets") if has_places else None
        with answers_of(self) as answers:
            numbers = None if groups is None else checks.groups(groups, None, answers.size)[0]
            return answers.here().validate(points, numbers)

    def summary(self) -> Report:
        """Report the estimates with standard errors, how the fit went, and the plan's size.

        The first call costs one gradient for each estimated parameter.

        Returns
        -------
        Report
            Text, with the dicts `estimates` and `standard_errors`.
        """
        with answers_of(self) as answers:
            summary = answers.whole_summary()
        report = Report(summary.text)
        report.estimates = summary.estimates
        report.standard_errors = summary.standard_errors
        return report

    def report(self, path: str | os.PathLike[str], *, name: str | None = None) -> None:
        """Write a report that can be handed on: one HTML file, with no script and no link.

        It says in plain words what was fitted and how large the errors are likely to be. Then come
        the data, the maps, the terms, the variogram, the validation, the warnings, the estimates,
        any candidates, and the code that repeats the fit. It needs the `plot` extra.

        Parameters
        ----------
        path : str or path-like
            A file that is there is replaced only once the new one is complete.
        name : str, optional
            What was measured, such as "zinc (mg/kg)". Several responses have their columns' names.

        Examples
        --------
        >>> import numpy as np, mralp
        >>> X = np.random.default_rng(0).uniform(0, 10, (200, 2))
        >>> y = mralp.simulate(X, mralp.Matern(variance=1, length_scale=3), nugget=0.1)
        >>> mralp.GaussianProcess().fit(X, y).report("zinc.html", name="zinc (mg/kg)")
        """
        write_report(self, path, name)

    def _repr_mimebundle_(self, **settings: Any) -> dict[str, str]:
        """In a notebook, a fitted model shows its summary."""
        try:
            check_is_fitted(self)
        except NotFittedError:
            return dict(super()._repr_mimebundle_(**settings))
        return {"text/plain": repr(self), "text/html": self._summary_as_html()}

    @property
    def _repr_html_(self) -> Any:
        try:
            check_is_fitted(self)
        except NotFittedError:
            return super()._repr_html_
        return self._summary_as_html

    def _summary_as_html(self) -> str:
        with answers_of(self) as answers:
            return notebook_html(answers.summary(is_quick=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its data, to one file that `mralp.load` opens.

        Parameters
        ----------
        path : str or path-like
            A file that is there is replaced only once the new one is complete.
        """
        members = tuple(map(_saved, members_of(self)))
        write_model(path, SavedBlend(members, weights_of(self)) if members[1:] else members[0])

    def __sklearn_clone__(self) -> Self:
        """A copy shares the client, which cannot be copied."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__, client=None)
        copy: Self = BaseEstimator.__sklearn_clone__(twin)
        copy.client = self.client
        return copy


def _mean_r2(y: Floats, mean: Floats, sample_weight: Any) -> float:
    """Each response's is over the rows that have it."""
    if y.shape != mean.shape:
        raise ValueError(f"y must have the shape of the predictions, {mean.shape}; got {y.shape}.")
    weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
    scores = [
        r2_score(values[rows], predicted[rows], sample_weight=weights[rows])
        for values, predicted, rows in zip(y.T, mean.T, ~np.isnan(y.T), strict=True)
        if rows.any()
    ]
    if not scores:
        raise ValueError("y has no values. Pass some held-out rows to score.")
    return float(np.mean(scores))


def _saved(model: Any) -> Saved:
    state = hurdle_of(model) if parts_of(model) else cokriged_of(model) or state_of(model)
    return Saved(state, vars(model), model.log_likelihood_, tuple(map(_saved, parts_of(model))))


def write_report(
    model: Predictor,
    path: str | os.PathLike[str],
    name: str | None = None,
    wording: Callable[[str], str] = str,
) -> None:
    """`wording` puts the library's messages in the words of an interface."""
    best = fitted_of(model)
    if not isinstance(name, str | None):
        raise ValueError(f'name must be text, such as "zinc (mg/kg)"; got {name!r}.')
    require("matplotlib", "plot", "A report")
    check_output(os.fspath(path))
    from mralp._report.document import write_document
    from mralp._report.study import Study

    with answers_of(model) as answers:
        write_document(Study(answers.here(), name, code_of(best), wording), path)
