"""`mralp validate`."""

import json
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp import _checks as checks
from mralp import plot
from mralp._access import answers_of, cokriged_of, first_state, parts_of
from mralp._answers.base import Answers, RowAnswers
from mralp._answers.cokriged import CokrigedAnswers
from mralp._assess.responses.validation import each_value_from_the_rest
from mralp._assess.validation import folds_for, folds_of_groups
from mralp._core.arrays import Integers
from mralp._estimate.responses.state import CokrigedState, in_turn
from mralp._estimate.state import ModelState
from mralp._extras import MissingExtraError, require
from mralp._io.atomic import check_output, replacing
from mralp._io.model_file import is_model_file
from mralp._io.pictures import show_residuals
from mralp._io.table import Table
from mralp._model.distributions.base import Distribution
from mralp.cli import note
from mralp.cli.fit import as_json, fit_file, modelled_names, summary_in_flags
from mralp.cli.options import parser
from mralp.model import load_on
from mralp.predictor import Predictor
from mralp.reports import Validation, score_table

_FOR_A_SAVED_MODEL = ("file", "output", "json", "blocks", "groups", "threads", "scheduler")


def _kinds(state: ModelState) -> list[str]:
    return ["quantiles", "fitted", *["map"] * bool(state.layout.coordinates)]


def _figure(model: Predictor, answers: Answers, left_out: Distribution) -> Any:
    from matplotlib.figure import Figure

    state = answers.state
    has_variogram = state.fitted.covariance.is_stationary and not parts_of(model)
    figure = Figure((11, 8.5), layout="constrained")
    axes = (figure.add_subplot(2, 2, number + 1) for number in range(4))
    if has_variogram:
        plot.variogram(model, next(axes))
    for kind in _kinds(state):
        show_residuals(state, answers.observed.responses, left_out, next(axes), kind)
    return figure


def _figure_of_responses(model: Predictor, answers: CokrigedAnswers) -> Any:
    """All the variograms, above the errors of the value."""
    from matplotlib.figure import Figure

    state = answers.state
    count = len(answers.parts)
    has_variograms = state.fitted.covariance.is_stationary
    heights = [2.6 * count, 4] if has_variograms else [4]
    figure = Figure((max(13, 3 * count * has_variograms), sum(heights)), layout="constrained")
    bands = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    if has_variograms:
        plot.variogram(model, bands[0].subplots(count, count))
    left_out = each_value_from_the_rest(answers.whole, answers.threads)[0]
    kinds = _kinds(state)
    for kind, ax in zip(kinds, bands[-1].subplots(1, len(kinds)), strict=True):
        show_residuals(state, answers.observed.responses, left_out, ax, kind)
    bands[-1].suptitle(f"The errors of {modelled_names(model)[0]}", parse_math=False)
    return figure


def _picture(options: Namespace) -> str | None:
    path = options.output or "mralp-validate.png"
    try:
        require("matplotlib", "plot", "The diagnostic picture")
    except MissingExtraError as error:
        if options.output:
            raise
        warnings.warn(str(error), stacklevel=1)
        return None
    if Path(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"The picture {path} must end in .png, .pdf or .svg.")
    check_output(path, options.file)
    return path


def _model(options: Namespace) -> tuple[Predictor, int | None, Integers | None]:
    """With the number of rows that were dropped, which a saved model does not know; and groups."""
    if not is_model_file(options.file):
        model, data = fit_file(options)
        return model, data.dropped, None if data.groups is None else pd.factorize(data.groups)[0]
    defaults = vars(parser().parse_args(["validate", "MODEL"]))
    for name, default in defaults.items():
        if name not in _FOR_A_SAVED_MODEL and getattr(options, name) != default:
            flag = name.replace("_", "-")
            raise ValueError(f"{options.file} is a fitted model, so leave out --{flag}.")
    model = load_on(options.client, options.file, options.threads, {})
    first_state(model).fitted.require_one_replicate("The command line")
    return model, None, _saved_groups(model, options.groups) if options.groups else None


def _saved_groups(model: Predictor, name: str) -> Integers:
    state = first_state(model)
    slots = [slot for slot in state.layout.space.slots if slot.dimension >= 0]
    try:
        slot = slots[Table("The model", [slot.label for slot in slots]).find(name)]
    except ValueError as error:
        raise ValueError(f"{error}. For other groups, validate from the measurements.") from None
    labels = state.fitted.gathered().sample.points[:, slot.dimension]
    groups = np.asarray(pd.factorize(labels)[0])
    whole = cokriged_of(model)
    return _by_row(whole, groups) if whole else groups


def _by_row(whole: CokrigedState, of_values: Integers) -> Integers:
    """From a label for each measured value. Any will do for a row that has none."""
    labels = np.zeros(whole.size, np.intp)
    labels[in_turn(whole.responses, [each.rows for each in whole.responses])] = of_values
    return labels


def _whole_rows_out(answers: CokrigedAnswers, groups: Integers | None, blocks: int) -> Validation:
    if groups is None:
        groups = _by_row(answers.whole, folds_for(answers.whole.fitted, None, blocks).fold)
    return answers.validate(None, groups)


def run(options: Namespace) -> None:
    picture = _picture(options)
    blocks = checks.count("--blocks", options.blocks, least=2)
    model, dropped, groups = _model(options)
    with answers_of(model) as answers:
        here = answers.here()
        if isinstance(here, CokrigedAnswers):
            counted = _whole_rows_out(here, groups, blocks)
            gaps = here.validate(None, None).blocked
            draw = partial(_figure_of_responses, model, here)
        else:
            assert isinstance(here, RowAnswers)
            fitted = here.state.fitted
            each = here.each_from_the_rest()
            if groups is None:
                counted = here.validation(each, folds_for(fitted, None, blocks))
            else:
                counted = here.validation(each, folds_of_groups(fitted, groups))
            gaps = here.validation(each, folds_for(fitted, None)).blocked
            draw = partial(_figure, model, here, each)
    alone = counted.leave_one_out
    blocked = counted.blocked
    if options.json:
        scores = {"leave_one_out": alone, "blocked": blocked, "map_gaps": gaps}
        print(json.dumps(as_json(model, dropped) | scores, default=np.ndarray.tolist))
    else:
        heading = "blocked" if groups is None else "by groups"
        columns = {"leave-one-out": alone, heading: blocked, "map gaps": gaps}
        table = score_table(columns, counted.responses)
        names = ", ".join(modelled_names(model))
        print(f"{summary_in_flags(model)}\n\nScores for {names}\n{table}")
    if picture:
        figure = draw()
        with replacing(picture) as temporary:
            figure.savefig(temporary, dpi=100, format=Path(picture).suffix[1:].lower())
        note(f"saved {picture}")
