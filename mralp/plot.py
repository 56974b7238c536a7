"""Pictures of a fitted model. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.targets import Targets
from mralp._estimate.hurdle import PART_NAMES
from mralp._estimate.state import ModelState
from mralp._extras import require
from mralp._io.pictures import MOST_MARKS, as_map, label, show_map, show_residuals
from mralp._io.term_pictures import TermPictures
from mralp._predict.grids import grid_over, predict_on
from mralp._predict.points import draws
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.plan import Plan
from mralp._solver.sums.plan import SumPlan
from mralp.empirical import Sector, binned
from mralp.predictor import (
    Predictor,
    answers_of,
    first_state,
    local_fit,
    state_of,
    states_of,
    threads_of,
)

__all__ = [
    "covariance",
    "partition",
    "prediction",
    "residuals",
    "terms",
    "uncertainty",
    "variogram",
    "variogram_map",
]


_SECTORS = 12  # of a half circle


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def _map(
    model: Predictor, ax: Any, of_std: bool, size: Any, bounds: Any, held: Any, style: Any
) -> Any:
    state = first_state(model)
    state.fitted.require_one_replicate("A picture of a map")
    grid = grid_over(state, size, None, bounds)
    mean, std = predict_on(model, state, grid, held, nugget=False)
    image, title = (std, "Standard deviation of") if of_std else (mean, "Predicted")
    title = f"{title} {state.metadata.modelled}"
    return show_map(_axes(ax), grid, image, state.coordinate_names, title, state.geographic, style)


def prediction(
    model: Predictor,
    ax: Any = None,
    *,
    size: tuple[int, int] | None = None,
    bounds: Any = None,
    held: Mapping[Any, Any] | None = None,
    **style: Any,
) -> Any:
    """Map the predicted mean.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    size : (int, int), optional
        Columns and rows. By default the longer side has 300 cells.
    bounds : (float, float, float, float), optional
        West, south, east and north; those of the data by default.
    held : mapping, optional
        One value for each other column of X, by its name or position.
    **style
        Passed to `imshow`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    return _map(model, ax, False, size, bounds, held, style)


def uncertainty(
    model: Predictor,
    ax: Any = None,
    *,
    size: tuple[int, int] | None = None,
    bounds: Any = None,
    held: Mapping[Any, Any] | None = None,
    **style: Any,
) -> Any:
    """Map the standard deviation of the prediction, without the nugget.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    size : (int, int), optional
        Columns and rows. By default the longer side has 300 cells.
    bounds : (float, float, float, float), optional
        West, south, east and north; those of the data by default.
    held : mapping, optional
        One value for each other column of X, by its name or position.
    **style
        Passed to `imshow`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    return _map(model, ax, True, size, bounds, held, {"cmap": "magma"} | style)


def terms(model: Predictor, axes: Any = None) -> Any:
    """Draw a panel for each term of the kernel, on the scale of `predict_terms`.

    A smooth is a curve with its straight part and a 95% band, and a random effect shows its levels
    with their intervals. A field is a map: of the last class, or for each unit of its `by` column.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each term; a new figure by default.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The axes that were drawn on.
    """
    states = states_of(model)
    states[0].fitted.require_one_replicate("plot.terms")
    count = sum(len(state.fitted.model.field.terms) for state in states)
    if axes is None:
        columns = count if count <= 3 else 2 if count == 4 else 3
        rows = -(-count // columns)
        pyplot = require("matplotlib.pyplot", "plot", "Plotting")
        figure = pyplot.figure(figsize=(4.4 * columns, 3.6 * rows), layout="constrained")
        axes = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])
    if (given := np.size(axes)) != count:
        raise ValueError(f"axes must have one for each of the {count} term(s); got {given}.")
    panels = iter(np.ravel(axes))
    with threads_of(model) as threads:
        for name, state in zip(PART_NAMES, states, strict=False):
            fitted = state.fitted.on_one_machine("plot.terms")
            pictures = TermPictures(replace(state, fitted=fitted), threads)
            for term in range(len(fitted.model.field.terms)):
                ax = pictures.show(term, next(panels))
                if len(states) > 1:
                    ax.title.set_text(f"{name}: {ax.get_title()}")
    return axes


def _stationary(state: ModelState, picture: str) -> Covariance:
    if not state.fitted.covariance.is_stationary:
        raise ValueError(
            f"{picture} takes a model whose terms are all fields of all the coordinates. Use "
            "plot.terms and plot.residuals."
        )
    return state.fitted.covariance


def variogram(
    model: Predictor, ax: Any = None, *, bins: int = 20, max_distance: float | None = None
) -> Any:
    """Plot the empirical variogram of the data less their trend, and the fitted curve.

    Under anisotropy, distances are stretched to the units of the first length scale's axis. The
    data are transformed, and divided by the local scale, if the model does so. Where the rows'
    error variances differ, each pair is brought to their mean. With a family or with censored rows,
    one draw of the field at the rows, given the data, stands in for them.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    bins : int, default 20
        The number of equal bins.
    max_distance : float, optional
        Where they end; by default six length scales, or a third of the data's diagonal.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    state = state_of(model)
    field = _stationary(state, "plot.variogram")
    ax = _axes(ax)
    sample = state.fitted.sample
    main = max(field.outline.terms, key=lambda term: term.directional * term.variance)
    frame = main.metric / np.linalg.norm(main.metric[0])
    points = to_frame(sample.points, frame)
    field = field.in_frame(frame)
    reach = float(np.linalg.norm(np.ptp(points, axis=0))) / 3 or 1.0
    reach = min(reach, 6 * max(term.length_scale for term in field.outline.terms))
    reach = reach if max_distance is None else checks.number("max_distance", max_distance)
    rng = np.random.default_rng(0)
    edges = np.linspace(0, reach, checks.count("bins", bins) + 1)
    values, errors, name = _detrended(model, rng)
    empirical = binned(points, values, edges, 200_000, rng, errors - errors.mean())
    distance = np.linspace(0, reach, 200)
    directions = rng.standard_normal((64, len(frame)))
    lags = np.multiply.outer(distance, directions / np.linalg.norm(directions, axis=1)[:, None])
    curve = field.variance + errors.mean() - field(0 * lags[:, :1], lags).mean(axis=(1, 2))
    ax.plot(empirical.distance, empirical.semivariance, "o", label=name)
    ax.plot(distance, curve, label="model")
    ax.set(xlim=(0, reach), ylim=(0, None))
    ax.legend()
    along = " along the first axis" if main.directional else ""
    return label(ax, _distance(state) + along, "semivariance", "Variogram")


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
    first two coordinates count, and the values are those of `variogram`.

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
    state = state_of(model)
    rng = np.random.default_rng(0)
    if len(state.layout.coordinates) < 2:
        raise ValueError("A variogram map needs two coordinates. Use plot.variogram.")
    points = state.fitted.sample.points[:, : 2 + state.geographic]
    longest = max(t.length_scale for t in _stationary(state, "plot.variogram_map").outline.terms)
    ax = _axes(ax)
    reach = min(float(np.linalg.norm(np.ptp(points, axis=0))) / 3 or 1.0, 3 * longest)
    reach = reach if max_distance is None else checks.number("max_distance", max_distance)
    edges = np.linspace(0, reach, checks.count("bins", bins) + 1)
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
    return label(ax, names[0], names[1], "Semivariance")


def _distance(state: ModelState) -> str:
    return "distance (km)" if state.geographic else "distance"


def residuals(model: Predictor, ax: Any = None, *, kind: str = "quantiles") -> Any:
    """Plot the standardised leave-one-out errors.

    With a family or with censored rows, these are randomised quantile residuals.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    kind : {"quantiles", "fitted", "map"}, default "quantiles"
        Against normal quantiles, against the prediction, or by place.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    checks.choice("kind", kind, ["quantiles", "fitted", "map"])
    with answers_of(model) as answers:
        here = answers.here("plot.residuals")
        here.state.fitted.require_one_replicate("plot.residuals")
        left_out = here.each_from_the_rest()
    return show_residuals(here.state, here.observed.responses, left_out, _axes(ax), kind)


def partition(model: Predictor, ax: Any = None, *, levels: int = 5) -> Any:
    """Plot the observations shaded by their leaf, and the knots; or those of neighbours by group.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    levels : int, default 5
        How many levels of the tree show their knots.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    state = state_of(model)
    rng = np.random.default_rng(0)
    plan = _main_plan(state)
    ax = _axes(ax)
    if isinstance(plan, GroupPlan):
        return _show_groups(state, plan, ax)
    tree = plan.tree

    def place(points: Floats) -> Floats:
        back = None if plan.frame is None else np.linalg.inv(plan.frame)
        return _on_map(state, to_frame(points.T, back))

    some = tree.points[:, rng.permutation(plan.size)[:MOST_MARKS]]
    shade = rng.random(len(plan.own))[tree.locate(some.T, 1)]
    size = np.clip(30_000 / some.shape[1], 2, 20)
    ax.scatter(*place(some), size, shade, cmap="Greys", vmin=-0.3, vmax=1.8, linewidths=0)
    limits = ax.get_xlim(), ax.get_ylim()  # the knots run on past the data
    starts = plan.panels.knot_start[plan.panels.region_start]
    for level, (first, last) in enumerate(tree.levels[:-1][: checks.count("levels", levels)]):
        knots = place(plan.panels.knots[:, starts[first] : starts[last]])
        ax.scatter(*knots, 7, linewidths=0, label=f"level {level}", zorder=2 - level / 100)
    ax.set(xlim=limits[0], ylim=limits[1])
    if len(tree.levels) > 1:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), markerscale=2, handletextpad=0)
    return as_map(ax, (*state.coordinate_names, ""), "Leaves and knots", state.geographic)


def _main_plan(state: ModelState) -> Plan | GroupPlan:
    """In a sum of unlike terms, that of the main field's largest class."""
    plan = state.fitted.on_one_machine("plot.partition").plan
    if not isinstance(plan, SumPlan):
        return plan
    own = max(plan.blocks, key=lambda block: len(block.rows)).plan
    on_map = tuple(range(min(len(state.layout.coordinates), 2)))
    if own is None or plan.dimensions[: len(on_map)] != on_map:
        raise ValueError("This model has no field on the map to partition. Use plot.terms.")
    return own


def _show_groups(state: ModelState, plan: GroupPlan, ax: Any) -> Any:
    """The last ones, which hold most of the places; the neighbours of one of them are ringed."""
    rng = np.random.default_rng(0)
    size = len(plan.points)
    some = size // 4 + rng.permutation(size - size // 4)[:MOST_MARKS]
    colours = rng.integers(20, size=len(plan.members))[some // plan.sizes.own]
    marks = np.clip(30_000 / len(some), 2, 20)
    ax.scatter(*_on_map(state, plan.points[some]), marks, colours, cmap="tab20", linewidths=0)
    given = plan.members[len(plan.members) * 3 // 4, : plan.given]
    ringed = _on_map(state, plan.points[given[given >= 0]])
    ax.scatter(*ringed, 2 * marks, facecolors="none", edgecolors="black", linewidths=0.5)
    title = "Groups, and the neighbours of one"
    return as_map(ax, (*state.coordinate_names, ""), title, state.geographic)


def _on_map(state: ModelState, points: Floats) -> Floats:
    return np.c_[state.layout.coordinates_of(points), np.zeros(len(points))].T[:2]


def covariance(model: Predictor, ax: Any = None) -> Any:
    """Plot the approximate and the true covariance of pairs of rows, against their distance.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    state = state_of(model)
    _stationary(state, "plot.covariance")
    ax = _axes(ax)
    rng = np.random.default_rng(0)
    points = state.fitted.sample.points
    centres = points[rng.permutation(len(points))[:40]]
    rank = np.geomspace(1, len(points), 50)
    near = (
        np.argsort(((points - centre) ** 2).sum(axis=1))[rank.astype(int) - 1] for centre in centres
    )
    others = points[np.unique(np.concatenate(list(near)))]
    with threads_of(model) as threads:
        fitted = state.fitted.on_one_machine("plot.covariance")
        approximate = fitted.prior_covariance(centres, others, threads)
    true = fitted.covariance(centres, others)
    distance = np.linalg.norm(centres[:, None] - others, axis=2)
    shown = distance <= distance[true > 0.01 * fitted.covariance.variance].max()
    ax.scatter(distance[shown], approximate[shown], 9, linewidths=0, alpha=0.5, label="approximate")
    ax.scatter(distance[shown], true[shown], 1, "black", linewidths=0, label="true")
    ax.legend(markerscale=3)
    return label(ax, _distance(state), "covariance", "The approximation")
