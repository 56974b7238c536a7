"""`mralp demo`: hide patches of a real elevation grid, choose a model, and fill them in."""

import sys
import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._extras import require
from mralp._io.atomic import check_output, replacing
from mralp.selection import GaussianProcessCV

_KM_PER_DEGREE = 111.195
_WINDOW = np.s_[:180, :220]  # of its cells, so that the whole choice takes well under a minute
_PATCHES = 18


def _elevation() -> tuple[Floats, Floats]:
    """Coordinates in km (rows x columns x 2, north first) and heights in metres."""
    cbook = require("matplotlib.cbook", "plot", "The demo")
    grid = cbook.get_sample_data("jacksboro_fault_dem.npz")
    height = grid["elevation"][_WINDOW].astype(float)
    east = np.arange(height.shape[1]) * grid["dx"] * np.cos(np.radians(grid["ymin"]))
    north = np.arange(height.shape[0])[::-1] * grid["dy"]
    return _KM_PER_DEGREE * np.stack(np.meshgrid(east, north), axis=-1), height


def _patches(points: Floats) -> Flags:
    rng = np.random.default_rng(0)
    hidden = np.zeros(points.shape[:2], bool)
    for centre in rng.random((_PATCHES, 2)) * points.max(axis=(0, 1)):
        hidden |= (((points - centre) / rng.uniform(0.25, 1.1, 2)) ** 2).sum(axis=-1) < 1
    return hidden


def _draw(path: Path, points: Floats, data: Floats, mean: Floats, std: Floats) -> None:
    figure = require("matplotlib.figure", "plot", "The demo").Figure(
        (13, 4.3), layout="constrained"
    )
    east, north = points.max(axis=(0, 1))
    heights = {"cmap": "cividis", "vmin": np.nanmin(data), "vmax": np.nanmax(data)}
    panels = [
        ("Data, with patches hidden", data, heights),
        ("Prediction", mean, heights),
        ("Standard deviation", std, {"cmap": "magma", "vmin": 0}),
    ]
    axes = figure.subplots(1, 3, sharey=True)
    for ax, (title, values, colours) in zip(axes, panels, strict=True):
        figure.colorbar(ax.imshow(values, extent=(0, east, 0, north), **colours), label="m")
        ax.set(title=title, xlabel="km east")
    axes[0].set_ylabel("km north")
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110, format=path.suffix[1:] or "png")


def run(options: Namespace) -> None:
    output = Path(options.output)
    check_output(output)
    points, height = _elevation()
    hidden = _patches(points)
    print(f"Fitting {(~hidden).sum():,} cells; {hidden.sum():,} are hidden.", file=sys.stderr)
    started = time.perf_counter()
    model = GaussianProcessCV(verbose=sys.stderr.isatty())
    model.fit(points[~hidden], height[~hidden], targets=points[hidden])
    fitted = time.perf_counter()
    predictions = model.predict(points.reshape(-1, 2), return_std=True, include_nugget=True)
    mean, std = (values.reshape(height.shape) for values in predictions)
    finished = time.perf_counter()

    print(model.summary(), "\n\nScores on the hidden cells (heights in metres)", sep="")
    for name, value in model.evaluate(points[hidden], height[hidden]).items():
        print(f"{name:16}{value:10.3f}")
    _draw(output, points, np.where(hidden, np.nan, height), mean, std)
    print(f"\nFit {fitted - started:.1f} s, prediction {finished - fitted:.1f} s. Saved {output}.")
