"""Predictions at a Dask collection, as a lazy collection of the same kind and partitions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import pandas as pd
from dask import delayed

from mralp._core.arrays import Floats, Integers
from mralp._data.columns import Layout
from mralp._data.targets import Targets
from mralp._estimate.dask_reader import partitions_of
from mralp._estimate.state import ModelState
from mralp._model.distributions.base import Distribution
from mralp._model.model import Model
from mralp._model.predictand import Predictand, Question
from mralp._model.trend import Trend
from mralp._predict.points import distribution
from mralp._solver.cluster import ClusterPosterior, predict_in
from mralp._solver.plan import Plan
from mralp._solver.workers import Held, run_task

# The rows of `Fitted.predict`, and the targets' scales.
_Kriged = tuple[Floats, Targets]


def moments(with_std: bool) -> list[Question]:
    names = ["mean", "std"] if with_std else ["mean"]
    return [Question(partial(_moment, i), name) for i, name in enumerate(names)]


def _moment(number: int, predicted: Distribution) -> Floats:
    return predicted.moments()[number]


def _alone(predicted: Distribution) -> Distribution:
    return predicted


def predict_collection(
    models: Sequence[tuple[ModelState, Predictand]],
    X: Any,
    questions: Sequence[Question],
    variances: bool,
    threads: int,
    combine: Callable[..., Distribution] = _alone,
) -> list[Any]:
    """The questions go to what `combine` makes of the models' distributions."""
    states, predictands = zip(*models, strict=True)
    pieces = partitions_of("X", X)
    if hasattr(X, "columns"):
        states[0].read(X._meta)  # wrong columns are found now, and not in some task
    kriged = _kriged(states, pieces, variances, threads)
    collections = []
    for question in questions:
        how = _whole((predictands, combine, question, states[0].y_columns))
        parts = [_task(_answer)(how, *each) for each in zip(pieces, *kriged, strict=True)]
        collections.append(_collection(X, parts, question.columns, states[0].y_columns))
    return collections


def _kriged(
    states: Sequence[ModelState], pieces: list[Any], variances: bool, threads: int
) -> list[list[Any]]:
    """For each model, each piece. Models that travel do so together, as they may share a fit."""
    results = {}
    whole = {}
    for number, state in enumerate(states):
        predictors: Any = state.fitted.posterior.predictors(threads)[0]
        last = predictors[-1][0]
        if not isinstance(last, ClusterPosterior):
            whole[number] = replace(state, fitted=state.fitted.on_one_machine("Predicting"))
            continue
        given = [
            posterior.hand_down(coefficients, variances and posterior is last, threads)
            for posterior, coefficients in predictors
        ]
        results[number] = _through_subtrees(state, last.solver.top, given, pieces)
    models = _whole(whole)
    for number in whole:
        results[number] = [_task(_predict_whole)(models, number, x, variances) for x in pieces]
    return [results[number] for number in range(len(states))]


def _collection(X: Any, parts: list[Any], columns: str | tuple[float, ...], replicates: int) -> Any:
    width: tuple[int, ...] = () if isinstance(columns, str) else (len(columns),)
    if replicates > 1:
        width = replicates, *width
    if hasattr(X, "columns"):
        from dask.dataframe import from_delayed

        meta = _labelled(np.empty((0, *width)), X._meta, columns)
        return from_delayed(parts, meta, X.divisions if X.known_divisions else None)
    pairs = zip(parts, X.chunks[0], strict=True)
    return dask.array.concatenate(
        [dask.array.from_delayed(p, (n, *width), float) for p, n in pairs]
    )


def _task(function: Any) -> Any:
    return delayed(partial(run_task, function, False), pure=False)


def _whole(value: Any) -> Any:
    """One copy in the graph, which Dask does not take apart."""
    return delayed(Held(value), traverse=False, pure=False)


def _predict_whole(states: dict[int, ModelState], number: int, X: Any, variances: bool) -> _Kriged:
    state = states[number]
    targets = state.read(X)
    return state.fitted.posterior.predict(targets, variances, 1), _scales(targets)


def _scales(targets: Targets) -> Targets:
    """Without the rest, which need not travel."""
    return targets._replace(points=np.empty(0), basis=np.empty(0))


def _through_subtrees(
    state: ModelState, top: Plan, given: list[list[tuple[Any, Floats, Floats]]], pieces: list[Any]
) -> list[Any]:
    """`given` has a list of the subtrees for each block of replicates."""
    fitted = state.fitted
    shared = _whole((state.layout, state.trend, fitted.model, fitted.sample.least_squares, top))
    routes = [_task(_route)(shared, piece) for piece in pieces]
    answers = [
        [
            _task(predict_in)(
                posterior, _whole(mean), _whole(variance), *(route[0][i] for route in routes)
            )
            for i, (posterior, mean, variance) in enumerate(block)
        ]
        for block in given
    ]
    return [
        delayed(_merge)(route[1], route[2], route[3], [[a[i] for a in block] for block in answers])
        for i, route in enumerate(routes)
    ]


def _route(
    shared: tuple[Layout, Trend, Model, Floats, Plan], X: Any
) -> tuple[list[tuple[Floats, Floats]], Integers, Floats, Targets]:
    """Each subtree's targets, the rows that they come from, their rough trend and their scales."""
    layout, trend, model, least_squares, top = shared
    points, variables = layout.read(X)
    targets = model.targets(points, trend.basis(variables))
    dealt = top.tree.deal(points, 1, top.frame)
    pieces = [(points[rows], targets.basis[rows]) for rows in dealt]
    return pieces, np.concatenate(dealt), (targets.basis @ least_squares).T, _scales(targets)


def _merge(rows: Integers, offset: Floats, scales: Targets, answers: list[list[Floats]]) -> _Kriged:
    results = np.block(answers)[:, np.argsort(rows)]
    results[: len(offset)] += offset
    return results, scales


def _answer(
    how: tuple[Sequence[Predictand], Callable[..., Distribution], Question, int],
    X: Any,
    *kriged: _Kriged,
) -> Any:
    predictands, combine, question, y_columns = how
    pairs = zip(kriged, predictands, strict=True)
    predicted = combine(*(distribution(*each, predictand) for each, predictand in pairs))
    answer = question.answer(predicted)
    if y_columns > 1:
        answer = answer.reshape(-1, y_columns, *answer.shape[1:])
    return _labelled(answer, X, question.columns)


def _labelled(values: Floats, X: Any, columns: str | tuple[float, ...]) -> Any:
    if not hasattr(X, "index"):
        return values
    if isinstance(columns, str):
        return (
            pd.Series(values, X.index, name=columns)
            if values.ndim == 1
            else pd.DataFrame(values, X.index)
        )
    if values.ndim == 3:
        labels = pd.MultiIndex.from_product([range(values.shape[1]), columns])
        return pd.DataFrame(values.reshape(len(values), len(labels)), X.index, labels)
    return pd.DataFrame(values, X.index, list(columns))
