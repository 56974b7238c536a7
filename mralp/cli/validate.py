"""`mralp validate`."""

import json
import warnings
from argparse import Namespace
from pathlib import Path

from mralp import _checks as checks
from mralp import plot
from mralp._assess.validation import each_from_the_rest, folds_for
from mralp._extras import MissingExtraError, require
from mralp._io.atomic import check_output, replacing
from mralp._io.model_file import is_model_file
from mralp._io.pictures import show_residuals
from mralp._model.distributions.base import Distribution
from mralp.cli import note
from mralp.cli.fit import as_json, fit_file, summary_in_flags
from mralp.cli.options import parser
from mralp.model import GaussianProcess, load_on
from mralp.predictor import state_of, threads_of
from mralp.reports import score_table, validation_of

_FOR_A_SAVED_MODEL = ("file", "output", "json", "blocks", "threads", "scheduler")


def _draw(path: str, model: GaussianProcess, left_out: Distribution) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 8.5), layout="constrained")
    first, *others = figure.subplots(2, 2).ravel()
    plot.variogram(model, first)
    for ax, kind in zip(others, ("quantiles", "fitted", "map"), strict=True):
        show_residuals(state_of(model), left_out, ax, kind)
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


def _model(options: Namespace) -> tuple[GaussianProcess, int | None]:
    """With the number of rows that were dropped, which a saved model does not know."""
    if not is_model_file(options.file):
        model, data = fit_file(options)
        return model, data.dropped
    defaults = vars(parser().parse_args(["validate", "MODEL"]))
    for name, default in defaults.items():
        if name not in _FOR_A_SAVED_MODEL and getattr(options, name) != default:
            flag = name.replace("_", "-")
            raise ValueError(f"{options.file} is a fitted model, so leave out --{flag}.")
    model = load_on(options.client, options.file, options.threads, {})
    state_of(model).fitted.require_one_replicate("The command line")
    return model, None


def run(options: Namespace) -> None:
    picture = _picture(options)
    blocks = checks.count("--blocks", options.blocks, least=2)
    model, dropped = _model(options)
    fitted = state_of(model).fitted.gathered()
    shown = bool(model.verbose)
    with threads_of(model) as threads:
        each = each_from_the_rest(fitted, threads)
        counted = validation_of(fitted, each, folds_for(fitted, None, blocks), threads, shown)
        matched = validation_of(fitted, each, folds_for(fitted, None), threads, shown)
    alone = counted.leave_one_out
    blocked = counted.blocked
    gaps = matched.blocked
    if options.json:
        scores = {"leave_one_out": alone, "blocked": blocked, "map_gaps": gaps}
        print(json.dumps(as_json(model, dropped) | scores))
    else:
        table = score_table({"leave-one-out": alone, "blocked": blocked, "map gaps": gaps})
        print(
            f"{summary_in_flags(model)}\n\nScores for {state_of(model).metadata.modelled}\n{table}"
        )
    if picture:
        _draw(picture, model, each)
        note(f"saved {picture}")
