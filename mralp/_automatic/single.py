"""The choice for one response, and for each part of a hurdle."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mralp._access import state_of
from mralp._automatic.request import Chosen, Request
from mralp._core.arrays import Floats
from mralp._data.columns import Encoded
from mralp._data.roles import Roles
from mralp._estimate.hurdle import HurdleRows
from mralp._fitting import fit_hurdle, fit_quietly
from mralp._model.per_row import PerRow
from mralp._select.code import code_of
from mralp._select.report import describe_choice, results_of
from mralp._select.weights import blend_of
from mralp.model import GaussianProcess

_LEAST_SHARE = 0.02  # of a pair of a hurdle's parts


def choose_single(request: Request) -> Chosen:
    selection = request.selection()
    problem = selection.problem
    winner = selection.leaders[-1]
    trials, weights = [winner], np.ones(1)
    if request.blend and winner.scores:
        trials, weights = blend_of(winner, selection.trials, selection.judge)
    stories = [describe_choice(selection)]
    stories += [f"Chosen for a blend: {trial.candidate.describe()}." for trial in trials[1:]]
    results = results_of(selection)
    members = [request.estimator(**selection.settings_of(trial)) for trial in trials]
    starts = [trial.preliminary for trial in trials]
    tables = [request.X] * len(members)
    if isinstance(request.X, Encoded):
        tables = [problem.encoded_for(Roles.of(model.kernel)) for model in members]
    del selection, problem, winner, trials
    raised = []
    for model, X, story, start in zip(members, tables, stories, starts, strict=True):
        raised.append(fit_quietly(model, X, request.y, request.per_row, story, start))
        state_of(model).code = code_of(model)
    return Chosen(members, weights, results, raised[0])


def choose_hurdle(request: Request) -> Chosen:
    problem = request.problem()
    rows = HurdleRows.read(problem.reader, problem.encoded, *problem.values)
    parts: list[Chosen] = []

    def fit(
        family: str, X: Any, y: Floats, per_row: PerRow
    ) -> tuple[GaussianProcess, list[Warning]]:
        own = request.of_rows(X, y, per_row, rows.present if parts else slice(None))
        parts.append(choose_single(replace(own, family=family)))
        return parts[-1].members[0], parts[-1].raised

    best = request.estimator(family=request.family)
    raised = fit_hurdle(best, rows, fit)
    presence, amount = parts
    pairs, weights = _paired(presence.weights, amount.weights)
    members = [best]
    for first, second in pairs[1:]:
        model = request.estimator(family=request.family)
        own = presence.members[first], amount.members[second]
        model._adopt_parts(model.family, own, rows.table.array, rows.exposure)
        members.append(model)
    return Chosen(
        members, weights, pd.concat([x.results for x in parts], ignore_index=True), raised
    )


def _paired(first: Floats, second: Floats) -> tuple[list[tuple[int, int]], Floats]:
    """Few pairs of two blends' members, in which each has about its own weight."""
    ends = np.cumsum(first), np.cumsum(second)
    cuts = np.sort(np.r_[0, *ends])
    shares = np.diff(cuts)
    kept = shares >= _LEAST_SHARE
    middles = (cuts[:-1] + shares / 2)[kept]
    pairs = zip(*(each.searchsorted(middles).tolist() for each in ends), strict=True)
    return list(pairs), shares[kept] / shares[kept].sum()
