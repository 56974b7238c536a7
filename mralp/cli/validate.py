"""`mralp validate`."""

import json
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
from sklearn.base import clone

from mralp import _checks as checks
from mralp import plot
from mralp._core.arrays import Floats, Integers
from mralp._extras import MissingExtraError, require
from mralp._io.atomic import check_output, replacing
from mralp._io.pictures import show_residuals
from mralp._plan.partition import balanced_tree
from mralp._plan.resolution import isotropic_frame
from mralp._progress import progress_bar
from mralp._solver.covariance import to_frame
from mralp.cli import note
from mralp.cli.fit import as_json, fit_file
from mralp.cli.measurements import Measurements
from mralp.model import GaussianProcess, state_of
from mralp.scoring import scores

_FOLDS = 5


def _folds(model: GaussianProcess, blocks: int) -> Integers:
    """Compact blocks of nearly equal counts, dealt out at random."""
    fitted = state_of(model).fitted
    points = fitted.sample.points
    points = to_frame(points, isotropic_frame(points, fitted.covariance))
    tree, _ = balanced_tree(points, -(-len(points) // blocks), 1, to_data=False)
    block = np.unique(tree.locate(points, 1), return_inverse=True)[1]
    if block.max() == 0:
        raise ValueError("All rows are at one location, so there are no blocks to leave out.")
    return np.random.default_rng(fitted.record.seed).permutation(block.max() + 1)[block] % _FOLDS


def _blocked(model: GaussianProcess, data: Measurements, blocks: int) -> Floats:
    """Each row's mean and std from the other folds, with the covariance as fitted to all rows."""
    given = {"kernel": model.kernel_, "nugget": model.nugget_, "optimize": False, "verbose": False}
    refit = clone(model).set_params(**given)
    fold = _folds(model, blocks)
    found = np.empty((2, len(data.y)))
    noise = np.zeros(len(fold)) if data.noise is None else data.noise
    with progress_bar(model.verbose, "Validating", "folds") as progress:
        for number in np.unique(fold):
            out = fold == number
            refit.fit(data.X[~out], data.y[~out], None if data.noise is None else noise[~out])
            mean, std = refit.predict(data.X[out], return_std=True, include_nugget=True)
            found[:, out] = mean, np.sqrt(std**2 + noise[out])
            progress.update()
    return found


def _draw(path: str, model: GaussianProcess, mean: Floats, std: Floats) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11, 8.5), layout="constrained")
    first, *others = figure.subplots(2, 2).ravel()
    plot.variogram(model, first)
    for ax, kind in zip(others, ("quantiles", "fitted", "map"), strict=True):
        show_residuals(state_of(model), mean, std, ax, kind)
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
    picture, blocks = _picture(options), checks.count("--blocks", options.blocks, least=2)
    model, data = fit_file(options)
    mean, std = model.loo()
    found = {
        "leave_one_out": scores(data.y, mean, std),
        "blocked": scores(data.y, *_blocked(model, data, blocks)),
    }
    if options.json:
        print(json.dumps(as_json(model, data) | found))
    else:
        print(f"{model.summary()}\n\nScores for {data.metadata.modelled}")
        print(f"{'':16}{'leave-one-out':>15}{'blocked':>15}")
        for name in found["blocked"]:
            print(f"{name:16}" + "".join(f"{each[name]:15.4g}" for each in found.values()))
        print("Lower is better, but for the coverage, which should be near 0.95.")
    if picture:
        _draw(picture, model, mean, std)
        note(f"saved {picture}")
