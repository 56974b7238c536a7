"""From an estimator's arguments and rows to its fit: of one model, a hurdle or several responses.

Each function sets the estimator's attributes, and returns the warnings.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from mralp import _checks as checks
from mralp._access import state_of, threads_of
from mralp._assess.diagnostics.checks import misfits
from mralp._assess.diagnostics.terms import too_coarse
from mralp._assess.responses.diagnostics import response_misfits
from mralp._assess.summary import copies_message, jitter_message
from mralp._core.arrays import Floats
from mralp._data.metadata import Metadata
from mralp._data.roles import Roles
from mralp._estimate.estimation import Preliminary, fit_model
from mralp._estimate.fitted import Fitted
from mralp._estimate.hurdle import PART_NAMES, HurdleRows
from mralp._estimate.inputs import read_sample
from mralp._estimate.reader import SampleReader
from mralp._estimate.responses.estimation import fit_responses, require_supported
from mralp._estimate.responses.reader import MULTIVARIATE, read_responses
from mralp._estimate.specification import specification_of
from mralp._estimate.state import ModelState
from mralp._inference.engines.choice import engine_for
from mralp._messages import InputError, Text, text_of, with_rows_of
from mralp._model.families.lookup import family_of
from mralp._model.model import METHODS
from mralp._model.per_row import PerRow
from mralp._model.transforms import Transform
from mralp._model.trend import DEGREES
from mralp._progress import progress_bar
from mralp._solver.threads import warn_of_missing_threads
from mralp._solver.workers import Workers
from mralp.approximations import resolve
from mralp.reports import ModelWarning, warning_of

Estimator = Any  # a GaussianProcess


def fit_quietly(
    model: Estimator,
    X: Any,
    y: Any,
    per_row: PerRow,
    choice: str | None = None,
    preliminary: Preliminary | None = None,
) -> list[Warning]:
    """`fit`, which returns its warnings.

    A model that was chosen automatically comes with the story of that `choice`, and with the
    estimates that it won with.
    """
    approximation = resolve(model.approximation)
    seed = checks.seed(model.random_state)
    checks.choice("trend", model.trend, list(DEGREES))
    checks.choice("method", model.method, METHODS)
    is_multivariate = checks.flag("multivariate", model.multivariate)
    transform = Transform.of(None if is_multivariate else vars(model)["transform"])
    workers = None if model.client is None else Workers(model.client)
    settings = model.coords, model.lonlat, model.trend
    family = family_of(model.family, model.family_parameters)
    shown = bool(model.verbose)
    reader = SampleReader(*settings, workers, transform.kind, family, Roles.of(model.kernel))
    if is_multivariate:
        return _fit_responses(model, reader, X, y, per_row)
    if model.coregionalization is not None:
        raise InputError(Text("coregionalization needs ", MULTIVARIATE, "."), "Leave it out.")
    if family.parts:
        return fit_hurdle(model, HurdleRows.read(reader, X, y, per_row), _part_fitter(model))
    with threads_of(model) as threads, progress_bar(shown, "Fitting", "evaluations") as progress:
        layout, trend, observed = read_sample(reader, X, y, per_row, seed)
        warn_of_missing_threads(observed.size, threads)
        specification = specification_of(model, layout.space, family, transform, observed)
        fitted = fit_model(
            observed,
            specification,
            engine_for(approximation, seed, threads, workers),
            progress,
            preliminary,
        )
        added = fitted.posterior.evaluation(threads, keep=bool(specification.free)).added_nugget
        findings = (
            misfits(fitted, choice is not None, threads) if specification.free or choice else []
        )
        fitted.record.misfits += (*findings, *too_coarse(fitted))
        model._adopt(ModelState(layout, trend, fitted, Metadata(crs=layout.crs), choice), threads)
    return _warnings_of(fitted, added)


def _fit_responses(
    model: Estimator, reader: SampleReader, X: Any, y: Any, per_row: PerRow
) -> list[Warning]:
    require_supported(model, reader.family)
    seed = checks.seed(model.random_state)
    shown = bool(model.verbose)
    with threads_of(model) as threads, progress_bar(shown, "Fitting", "evaluations") as progress:
        layout, size, responses = read_responses(reader, X, y, per_row, vars(model)["transform"])
        warn_of_missing_threads(size, threads)
        engine = engine_for(resolve(model.approximation), seed, threads, reader.workers)
        state = fit_responses(model, layout, size, responses, engine, progress)
        added = state.fitted.posterior.evaluation(threads, keep=False).added_nugget
        state.fitted.record.misfits += tuple(response_misfits(state, threads))
        model._adopt(state, threads)
    return _warnings_of(state.fitted, added)


def _warnings_of(fitted: Fitted, added: float) -> list[Warning]:
    problems = [copies_message(fitted)] if fitted.record.copies else []
    return [
        *map(ConvergenceWarning, [*problems, *fitted.record.problems]),
        *map(warning_of, fitted.record.misfits),
        *([LinAlgWarning(jitter_message(added))] if added else []),
    ]


# From a part's family and rows to its model and the warnings.
PartFitter = Callable[[str, Any, Floats, PerRow], tuple[Estimator, list[Warning]]]


def _part_fitter(model: Estimator) -> PartFitter:
    def fit(name: str, X: Any, y: Floats, per_row: PerRow) -> tuple[Estimator, list[Warning]]:
        part: Estimator = clone(model).set_params(family=name)
        hurdle = family_of(model.family)
        if name == hurdle.parts[0]:  # single trials show no nugget
            fixed = [model.fixed] if isinstance(model.fixed, str) else model.fixed or ()
            of_amount = {"nugget", *(key.kind for key in hurdle.keys)}
            kept = tuple(each for each in fixed if each not in of_amount)
            part.set_params(nugget=None, family_parameters=None, fixed=kept)
        return part, fit_quietly(part, X, y, per_row)

    return fit


def fit_hurdle(model: Estimator, rows: HurdleRows, fit: PartFitter) -> list[Warning]:
    """Messages name their part, and count rows as the user does."""
    parts = []
    raised: list[Warning] = []
    for name, family, data, numbers in zip(
        PART_NAMES,
        family_of(model.family).parts,
        (rows.of_presence(), rows.of_amount()),
        (np.arange(len(rows.values)), np.flatnonzero(rows.present)),
        strict=True,
    ):
        prefix = f"In the model of the {name}: "
        try:
            part, own = fit(family, *data)
        except ValueError as error:
            error.args = (with_rows_of(numbers, text_of(error), prefix),)
            raise
        record = state_of(part).fitted.record
        record.misfits = tuple(with_rows_of(numbers, text) for text in record.misfits)
        for warning in own:
            text = with_rows_of(numbers, text_of(warning), prefix)
            is_misfit = isinstance(warning, ModelWarning)
            raised.append(warning_of(text) if is_misfit else type(warning)(text))
        parts.append(part)
    model._adopt_parts(model.family, parts, rows.table.array, rows.exposure)
    return raised
