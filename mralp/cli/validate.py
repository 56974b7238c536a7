"""`mralp validate`."""

import json
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from mralp import _checks as checks
from mralp import plot
from mralp._answers.base import Answers
from mralp._assess.validation import folds_for, folds_of_groups
from mralp._core.arrays import Integers
from mralp._extras import MissingExtraError, require
from mralp._io.atomic import check_output, replacing
from mralp._io.model_file import is_model_file
from mralp._io.pictures import show_residuals
from mralp._io.table import Table
from mralp._model.distributions.base import Distribution
from mralp.cli import note
from mralp.cli.fit import as_json, fit_file, summary_in_flags
from mralp.cli.options import parser
from mralp.model import GaussianProcess, load_on
from mralp.predictor import answers_of, first_state, parts_of
from mralp.reports import score_table

_FOR_A_SAVED_MODEL = ("file", "output", "json", "blocks", "groups", "threads", "scheduler")


def _draw(path: str, model: GaussianProcess, answers: Answers, left_out: Distribution) -> None:
    from matplotlib.figure import Figure

    state = answers.state
    kinds = ["quantiles", "fitted", *["map"] * bool(state.layout.coordinates)]
    has_variogram = state.fitted.covariance.is_stationary and not parts_of(model)
    figure = Figure((11, 8.5), layout="constrained")
    axes = (figure.add_subplot(2, 2, number + 1) for number in range(4))
    if has_variogram:
        plot.variogram(model, next(axes))
    for kind in kinds:
        show_residuals(state, answers.observed.responses, left_out, next(axes), kind)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=100, format=Path(path).suffix[1:].lower())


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


def _model(options: Namespace) -> tuple[GaussianProcess, int | None, Integers | None]:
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


def _saved_groups(model: GaussianProcess, name: str) -> Integers:
    state = first_state(model)
    slots = [slot for slot in state.layout.space.slots if slot.dimension >= 0]
    try:
        slot = slots[Table("The model", [slot.label for slot in slots]).find(name)]
    except ValueError as error:
        raise ValueError(f"{error}. For other groups, validate from the measurements.") from None
    return np.asarray(pd.factorize(state.fitted.gathered().sample.points[:, slot.dimension])[0])


def run(options: Namespace) -> None:
    picture = _picture(options)
    blocks = checks.count("--blocks", options.blocks, least=2)
    model, dropped, groups = _model(options)
    with answers_of(model) as answers:
        here = answers.here()
        fitted = here.state.fitted
        each = here.each_from_the_rest()
        if groups is None:
            counted = here.validation(each, folds_for(fitted, None, blocks))
        else:
            counted = here.validation(each, folds_of_groups(fitted, groups))
        gaps = here.validation(each, folds_for(fitted, None)).blocked
    alone = counted.leave_one_out
    blocked = counted.blocked
    if options.json:
        scores = {"leave_one_out": alone, "blocked": blocked, "map_gaps": gaps}
        print(json.dumps(as_json(model, dropped) | scores))
    else:
        heading = "blocked" if groups is None else "by groups"
        table = score_table({"leave-one-out": alone, heading: blocked, "map gaps": gaps})
        print(f"{summary_in_flags(model)}\n\nScores for {here.state.metadata.modelled}\n{table}")
    if picture:
        _draw(picture, model, here, each)
        note(f"saved {picture}")
