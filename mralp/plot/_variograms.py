"""Empirical variograms beside the fitted ones."""

from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._access import cokriged_of, state_of, threads_of
from mralp._extras import require
from mralp._io.pictures import add_colour_scale, label
from mralp.empirical import Sector, binned
from mralp.plot._cross import ResponseResiduals
from mralp.plot._panels import axes_or_new, modelled, stationary_field
from mralp.plot._variogram_panels import View, detrended, show_cross_variograms, show_variogram
from mralp.predictor import Predictor

_SECTORS = 12  # of a half circle


def variogram(
    model: Predictor, ax: Any = None, *, bins: int = 20, max_distance: float | None = None
) -> Any:
    """Plot the empirical variogram of the data less their trend, and the fitted curve.

    Under anisotropy, distances are stretched to the units of the first length scale's axis. The
    data are transformed, and divided by the local scale, if the model does so. Where the rows'
    error variances differ, each pair is brought to their mean. With a family or with censored rows,
    one draw of the field at the rows, given the data, stands in for them.

    With `multivariate=True` the q responses get a triangle of panels: their own variograms on the
    diagonal, and the cross variograms below it. One of those is half the mean product of two
    responses' differences, between rows that have both. If those are fewer than 500, and than half
    of the rarer response's rows, it is the fitted sill less the residuals' cross covariance.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default. Several responses take a q x q array of them.
    bins : int, default 20
        The number of equal bins.
    max_distance : float, optional
        Where they end; by default six length scales, or a third of the data's diagonal.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on; for several responses, the q x q array.
    """
    whole = cokriged_of(model)
    state = whole.parts[0] if whole else state_of(model)
    state.fitted.require_one_replicate("A variogram")
    view = View.of(stationary_field(state, "plot.variogram"), state, bins, max_distance)
    with threads_of(model) as threads:
        if whole:
            axes = _square_of_axes(ax, len(whole.responses))
            for unused in axes[np.triu_indices(len(axes), 1)]:
                unused.set_axis_off()
            panels = {(i, j): axes[i, j] for i, j in np.ndindex(axes.shape) if j <= i}
            show_cross_variograms(whole, view, panels, threads)
            for upper in axes[:-1].ravel():
                upper.set_xlabel("")
            return axes
        return show_variogram(state, view, axes_or_new(ax), threads)


def _square_of_axes(axes: Any, count: int) -> Any:
    if axes is None:
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        size = 3.6 * count, 2.8 * count
        return pyplot.subplots(count, count, figsize=size, layout="constrained")[1]
    if np.shape(axes) != (count, count):
        raise ValueError(
            f"The variograms of {count} responses need {count} x {count} axes in ax, as from "
            f"plt.subplots({count}, {count}); or leave it out."
        )
    return np.asarray(axes)


def variogram_map(
    model: Predictor, ax: Any = None, *, bins: int = 8, max_distance: float | None = None
) -> Any:
    """Map the empirical variogram of the data less their trend, by distance and direction.

    A valley through the centre shows the direction along which the field changes least. Only the
    first two coordinates count, and the values are those of `variogram`. Of several responses, it
    shows the first.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    bins : int, default 8
        The number of rings.
    max_distance : float, optional
        Where they end; by default three length scales, or a third of the data's diagonal.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    whole = cokriged_of(model)
    state = whole.parts[0] if whole else state_of(model)
    rng = np.random.default_rng(0)
    if len(state.layout.coordinates) < 2:
        raise ValueError("A variogram map needs two coordinates. Use plot.variogram.")
    points = state.fitted.observed.points[:, : 2 + state.geographic]
    field = stationary_field(state, "plot.variogram_map").typical
    longest = max(term.length_scale for term in field.outline.terms)
    ax = axes_or_new(ax)
    reach = min(float(np.linalg.norm(np.ptp(points, axis=0))) / 3 or 1.0, 3 * longest)
    reach = reach if max_distance is None else checks.number("max_distance", max_distance)
    edges = np.linspace(0, reach, checks.count("bins", bins) + 1)
    title = "Semivariance"
    if whole:
        with threads_of(model) as threads:
            residuals = ResponseResiduals.of(whole, rng, threads)
        values = residuals.values[whole.value_ranges[0]]
        errors = residuals.known_errors[whole.value_ranges[0]]
        title += f" of {modelled(model, 0)}"
    else:
        state.fitted.require_one_replicate("A variogram")
        with threads_of(model) as threads:
            values, errors, _ = detrended(state.fitted, rng, threads)
    image = np.full((_SECTORS, bins), np.nan)
    width = 180 / _SECTORS
    for number, row in enumerate(image):
        sector = Sector.of(state.layout, points, number * width, width / 2)
        empirical = binned(points, values, edges, 60_000, rng, errors - errors.mean(), sector)
        row[np.clip(edges.searchsorted(empirical.distance) - 1, 0, bins - 1)] = (
            empirical.semivariance
        )
    turns = np.radians((np.arange(2 * _SECTORS + 1) - 0.5) * width)
    drawn = ax.pcolormesh(
        np.outer(np.cos(turns), edges), np.outer(np.sin(turns), edges), np.vstack([image] * 2)
    )
    add_colour_scale(ax, drawn)
    ax.set_aspect(1)
    names = (
        ("km east", "km north")
        if state.geographic
        else [f"lag in {n}" for n in state.coordinate_names]
    )
    return label(ax, names[0], names[1], title)
