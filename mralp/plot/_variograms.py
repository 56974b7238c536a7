"""Empirical variograms beside the fitted ones."""

from typing import Any, NamedTuple

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.targets import Targets
from mralp._estimate.responses.state import CokrigedState
from mralp._estimate.state import ModelState
from mralp._extras import require
from mralp._io.pictures import label
from mralp._predict.points import draws
from mralp._solver.covariance import Covariance, to_frame
from mralp.empirical import Sector, Variogram, binned
from mralp.plot._cross import Binning, ResponseResiduals
from mralp.plot._panels import axes_or_new, distance_label, modelled, stationary_field
from mralp.predictor import Predictor, cokriged_of, local_fit, state_of, threads_of

_SECTORS = 12  # of a half circle
_MOST_PAIRS = 200_000  # in a bin
_PAIRS_OF_ALL_PANELS = 1_200_000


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
    if whole := cokriged_of(model):
        return _triangle(model, whole, ax, bins, max_distance)
    state = state_of(model)
    view = _View.of(stationary_field(state, "plot.variogram"), state, bins, max_distance)
    ax = axes_or_new(ax)
    rng = np.random.default_rng(0)
    values, errors, name = _detrended(model, rng)
    empirical = binned(view.points, values, view.edges, _MOST_PAIRS, rng, errors - errors.mean())
    curve = errors.mean() + view.rises(rng).sum(axis=0)
    view.show(ax, empirical, name, curve).set_ylim(0, None)
    ax.legend()
    return label(ax, view.distance_label, "semivariance", "Variogram")


class _View(NamedTuple):
    """The rows and the field, stretched so that the main term is the same in all directions."""

    points: Floats
    field: Covariance
    edges: Floats  # of the bins
    distance_label: str

    @staticmethod
    def of(field: Covariance, state: ModelState, bins: int, max_distance: float | None) -> "_View":
        main = max(field.outline.terms, key=lambda term: term.directional * term.variance)
        frame = main.metric / np.linalg.norm(main.metric[0])
        points = to_frame(state.fitted.sample.unlabelled, frame)
        field = field.in_frame(frame)
        reach = float(np.linalg.norm(np.ptp(points, axis=0))) / 3 or 1.0
        reach = min(reach, 6 * max(term.length_scale for term in field.outline.terms))
        reach = reach if max_distance is None else checks.number("max_distance", max_distance)
        edges = np.linspace(0, reach, checks.count("bins", bins) + 1)
        along = " along the first axis" if main.directional else ""
        return _View(points, field, edges, distance_label(state) + along)

    @property
    def distances(self) -> Floats:
        """Those of a curve."""
        return np.linspace(0, self.edges[-1], 200)

    def rises(self, rng: np.random.Generator) -> Floats:
        """Each addend's semivariances at those distances, averaged over the directions."""
        directions = rng.standard_normal((64, self.points.shape[1]))
        directions /= np.linalg.norm(directions, axis=1)[:, None]
        lags = np.multiply.outer(self.distances, directions)
        origin = 0 * lags[:, :1]
        addends = self.field.addends
        return np.array([each.variance - each(origin, lags).mean(axis=(1, 2)) for each in addends])

    def show(self, ax: Any, empirical: Variogram, name: str, curve: Floats) -> Any:
        ax.plot(empirical.distance, empirical.semivariance, "o", label=name)
        ax.plot(self.distances, curve, label="model")
        ax.set_xlim(0, self.edges[-1])
        return ax


def _triangle(
    model: Predictor, whole: CokrigedState, axes: Any, bins: int, max_distance: float | None
) -> Any:
    state = whole.parts[0]
    view = _View.of(stationary_field(state, "plot.variogram").typical, state, bins, max_distance)
    count = len(whole.responses)
    axes = _square_of_axes(axes, count)
    rng = np.random.default_rng(0)
    with threads_of(model) as threads:
        residuals = ResponseResiduals.of(whole, rng, threads)
    matrices = whole.matrices()
    tables = np.array([matrices[term] for term in whole.fitted.model.field.addends])
    shares = view.rises(rng) / [[addend.variance] for addend in view.field.addends]
    max_pairs = min(_MOST_PAIRS, _PAIRS_OF_ALL_PANELS // (count * (count + 1) // 2))
    binning = Binning(view.points, view.edges, max_pairs, rng)
    for row, column in np.ndindex(count, count):
        ax = axes[row, column]
        if column > row:
            ax.set_axis_off()
            continue
        nugget = residuals.nugget[row, column]
        title = modelled(model, column)
        quantity = "semivariance"
        if row == column:
            empirical = residuals.direct(row, binning)
        elif residuals.share_enough(row, column):
            empirical = residuals.cross(row, column, binning)
            quantity = "cross semivariance"
        else:
            sill = nugget + tables[:, row, column].sum()
            empirical = residuals.from_covariance(row, column, sill, binning)
            quantity = "sill - cross covariance"
        view.show(ax, empirical, residuals.name, nugget + tables[:, row, column] @ shares)
        if row == column:
            ax.set_ylim(0, None)
        else:
            ax.axhline(0, color="0.3", linewidth=1)
            title += f" and {modelled(model, row)}"
        label(ax, view.distance_label if row == count - 1 else "", quantity, title)
    axes[0, 0].legend()
    return axes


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


def _detrended(model: Predictor, rng: np.random.Generator) -> tuple[Floats, Floats, str]:
    """The values that a variogram is of, their error variances, and what they are."""
    fitted = state_of(model).fitted
    fitted.require_one_replicate("A variogram")
    sample = fitted.sample
    name = "data"
    shown = sample.values
    errors = sample.error_variances(fitted.nugget)
    with threads_of(model) as threads:
        trend = sample.least_squares + fitted.posterior.evaluation(threads, keep=False).trend
        if fitted.has_sites:
            here = local_fit(model, "A variogram")
            errors = 0 * errors
            name = "a draw, given the data"
            shown = draws(here, Targets(sample.points, sample.basis), 1, rng, threads)
    return (shown - sample.basis @ trend)[:, 0], errors, name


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
        values, errors, _ = _detrended(model, rng)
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
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.04, 1]))
    ax.set_aspect(1)
    names = (
        ("km east", "km north")
        if state.geographic
        else [f"lag in {n}" for n in state.coordinate_names]
    )
    return label(ax, names[0], names[1], title)
