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
from mralp._io.pictures import show_residuals
from mralp._model.distributions.base import Distribution
from mralp.cli import note
from mralp.cli.fit import as_json, fit_file, summary_in_flags
from mralp.model import GaussianProcess
from mralp.predictor import state_of, threads_of
from mralp.reports import score_table, validation_of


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


def run(options: Namespace) -> None:
    picture = _picture(options)
    blocks = checks.count("--blocks", options.blocks, least=2)
    model, data = fit_file(options)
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
        print(json.dumps(as_json(model, data) | scores))
    else:
        table = score_table({"leave-one-out": alone, "blocked": blocked, "map gaps": gaps})
        print(f"{summary_in_flags(model)}\n\nScores for {data.metadata.modelled}\n{table}")
    if picture:
        _draw(picture, model, each)
        note(f"saved {picture}")
