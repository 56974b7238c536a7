"""Predictions at a Dask collection, as a lazy collection of the same kind and partitions."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import pandas as pd
from dask import delayed

from mralp._core.arrays import Floats, Integers
from mralp._data.columns import Layout
from mralp._data.partitions import partitions_of
from mralp._data.state import ModelState
from mralp._data.trend import Trend
from mralp._solver.cluster import ClusterPosterior, predict_in
from mralp._solver.plan import Plan
from mralp._solver.workers import Held, run_task


def predict_collection(
    state: ModelState, X: Any, return_std: bool, nugget: float, threads: int
) -> Any:
    pieces, evaluation = partitions_of("X", X), state.fitted.evaluation(threads)
    if hasattr(X, "columns"):
        state.read(X._meta)  # wrong columns are found now, and not in some task
    if isinstance(evaluation.posterior, ClusterPosterior):
        given = evaluation.posterior.hand_down(evaluation.coefficients(), return_std, threads)
        found = _through_subtrees(state, evaluation.posterior.solver.top, given, pieces)
    else:
        model = _whole(replace(state, fitted=state.fitted.on_one_machine("Predicting")))
        found = [_task(_predict_whole)(model, piece, return_std) for piece in pieces]
    results = []
    for row, name in enumerate(["mean", "std"] if return_std else ["mean"]):
        parts = [
            delayed(_finish)(each, piece, row, name, nugget)
            for each, piece in zip(found, pieces, strict=True)
        ]
        if hasattr(X, "columns"):
            from dask.dataframe import from_delayed

            meta = pd.Series(index=X._meta.index, dtype=float, name=name)
            results.append(from_delayed(parts, meta, X.divisions if X.known_divisions else None))
        else:
            blocks = (
                dask.array.from_delayed(p, (n,), float)
                for p, n in zip(parts, X.chunks[0], strict=True)
            )
            results.append(dask.array.concatenate(list(blocks)))
    return tuple(results) if return_std else results[0]


def _task(function: Any) -> Any:
    return delayed(partial(run_task, function, False), pure=False)


def _whole(value: Any) -> Any:
    """One copy in the graph, which Dask does not take apart."""
    return delayed(Held(value), traverse=False, pure=False)


def _predict_whole(state: ModelState, X: Any, variances: bool) -> Floats:
    return state.fitted.predict(state.read(X), variances, 1)


def _through_subtrees(
    state: ModelState, top: Plan, given: list[tuple[Any, Floats, Floats]], pieces: list[Any]
) -> list[Any]:
    shared = _whole((state.layout, state.trend, state.fitted.sample.least_squares, top))
    routes = [_task(_route)(shared, piece) for piece in pieces]
    answers = [
        _task(predict_in)(found, _whole(mean), _whole(variance), *(route[0][i] for route in routes))
        for i, (found, mean, variance) in enumerate(given)
    ]
    return [
        delayed(_merge)(route[1], route[2], *(a[i] for a in answers))
        for i, route in enumerate(routes)
    ]


def _route(
    shared: tuple[Layout, Trend, Floats, Plan], X: Any
) -> tuple[list[tuple[Floats, Floats]], Integers, Floats]:
    """Each subtree's targets, the rows that they come from, and the least-squares trend."""
    layout, trend, least_squares, top = shared
    points, variables = layout.read(X)
    basis, dealt = trend.basis(variables), top.tree.deal(points, 1, top.frame)
    columns = np.c_[basis, np.zeros(len(basis))]
    pieces = [(points[rows], columns[rows]) for rows in dealt]
    return pieces, np.concatenate(dealt), basis @ least_squares[:, 0]


def _merge(rows: Integers, offset: Floats, *answers: Floats) -> Floats:
    results = np.hstack(answers)[:, np.argsort(rows)]
    results[0] += offset
    return results


def _finish(results: Floats, X: Any, row: int, name: str, nugget: float) -> Any:
    values = np.sqrt(results[1] + nugget) if row else results[0]
    return pd.Series(values, X.index, name=name) if hasattr(X, "index") else values
