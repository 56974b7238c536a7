"""The panels that `plot`, the map writers and the command line share. Each draws on given axes."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from mralp._core.arrays import Floats
from mralp._data.grids import Grid
from mralp._data.responses import Responses
from mralp._estimate.state import ModelState
from mralp._model.distributions.base import Distribution

MOST_MARKS = 30_000
BAND = 1.96  # standard deviations
_TEXT = {"parse_math": False}  # names come from users' files


def label(ax: Any, x: str, y: str, title: str) -> Any:
    ax.set_xlabel(x, **_TEXT)
    ax.set_ylabel(y, **_TEXT)
    ax.set_title(title, wrap=False, **_TEXT)
    return ax


def distance_label(state: ModelState) -> str:
    return "distance (km)" if state.geographic else "distance"


def add_colour_scale(ax: Any, drawn: Any) -> None:
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.04, 1]))


def along_axis(ax: Any, x: Floats, is_date: bool) -> Any:
    """Encoded values, as a horizontal axis shows them."""
    if not is_date:
        return x
    ax.tick_params("x", labelrotation=30)
    return (86_400 * x).astype("M8[s]")


def show_band(ax: Any, x: Floats, is_date: bool, mean: Floats, std: Floats) -> None:
    along = along_axis(ax, x, is_date)
    ax.fill_between(along, mean - BAND * std, mean + BAND * std, alpha=0.3, linewidth=0)
    ax.plot(along, mean)


def as_map(ax: Any, names: tuple[str, ...], title: str, geographic: bool) -> Any:
    width = np.ptp(ax.get_xlim())
    height = np.ptp(ax.get_ylim())
    aspect = 1 / max(np.cos(np.radians(np.mean(ax.get_ylim()))), 0.2) if geographic else 1
    ax.set_aspect(aspect if 0.1 < aspect * height / width < 10 else "auto")
    ax.locator_params(axis="x", nbins=5)
    ax.tick_params("x", labelrotation=90 if aspect * height > 2 * width else 0)
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    return label(ax, names[0], names[1], title)


def show_map(
    ax: Any,
    grid: Grid,
    image: Floats,
    names: tuple[str, ...],
    title: str,
    geographic: bool,
    style: dict[str, Any],
) -> Any:
    if grid.bounds is None:
        drawn = ax.pcolormesh(grid.x, grid.y, image, **style)
    else:
        drawn = ax.imshow(image, extent=[grid.bounds[i] for i in (0, 2, 1, 3)], **style)
    add_colour_scale(ax, drawn)
    return as_map(ax, names, title, geographic)


def show_residuals(
    state: ModelState, rows: Responses, left_out: Distribution, ax: Any, kind: str
) -> Any:
    """The errors and the predictions are on the scale where they should be normal."""
    errors = left_out.quantile_residuals(rows)
    mean = left_out.mu
    some = np.random.default_rng(0).permutation(len(errors))[:MOST_MARKS]
    size = np.clip(8000 / len(some), 1.5, 20)
    name = "standardised leave-one-out error"
    if kind == "quantiles":
        normal = ndtri((np.arange(len(errors)) + 0.5) / len(errors))
        shown = np.unique(normal.searchsorted(np.linspace(normal[0], normal[-1], 2000)))
        ax.plot(normal[shown], np.sort(errors)[shown], ".")
        ax.axline((0, 0), slope=1, color="0.3", linewidth=1)
        return label(ax, "normal quantile", name, "Are the errors normal?")
    places = state.layout.coordinates_of(state.fitted.observed.points[some])
    if kind == "map" and not places.shape[1]:
        raise ValueError("This model has no coordinates to map. Use another kind.")
    if kind == "map" and places.shape[1] > 1:
        dots = ax.scatter(
            *places.T[:2], size, errors[some], cmap="coolwarm", vmin=-3, vmax=3, linewidths=0
        )
        add_colour_scale(ax, dots)
        return as_map(ax, state.coordinate_names, "Where are they large?", state.geographic)
    ax.scatter(places[:, 0] if kind == "map" else mean[some], errors[some], size, linewidths=0)
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, color="0.3", linewidth=1, linestyle="--" if level else "-")
    along = state.coordinate_names[0] if kind == "map" else "leave-one-out prediction"
    return label(ax, along, name, "Is their spread even?")
