"""Pictures of a fitted model. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from mralp import checks
from mralp.empirical import binned
from mralp.engine.arrays import Floats
from mralp.engine.frames import to_frame
from mralp.engine.joint import prior_covariance
from mralp.extras import require
from mralp.fitted import Fitted
from mralp.grids import Grid, predict_on
from mralp.model import GaussianProcess

__all__ = ["covariance", "partition", "prediction", "residuals", "uncertainty", "variogram"]

_MOST_MARKS = 30_000
_TEXT = {"parse_math": False}  # names come from users' files


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def _label(ax: Any, x: str, y: str, title: str) -> Any:
    ax.set_xlabel(x, **_TEXT)
    ax.set_ylabel(y, **_TEXT)
    ax.set_title(title, wrap=False, **_TEXT)
    return ax


def _as_map(ax: Any, names: tuple[str, ...], title: str, geographic: bool) -> Any:
    width, height = np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    aspect = 1 / max(np.cos(np.radians(np.mean(ax.get_ylim()))), 0.2) if geographic else 1
    ax.set_aspect(aspect if 0.1 < aspect * height / width < 10 else "auto")
    ax.locator_params(axis="x", nbins=5)
    ax.tick_params("x", labelrotation=90 * (aspect * height > 2 * width))
    ax.ticklabel_format(useOffset=False)
    return _label(ax, names[0], names[1], title)


def _show(
    ax: Any, grid: Grid, image: Floats, names: tuple[str, ...], title: str, geographic: bool,
    style: dict[str, Any],
) -> Any:  # fmt: skip
    if grid.bounds is None:
        drawn = ax.pcolormesh(grid.x, grid.y, image, **style)
    else:
        drawn = ax.imshow(image, extent=[grid.bounds[i] for i in (0, 2, 1, 3)], **style)
    ax.figure.colorbar(drawn, cax=ax.inset_axes([1.03, 0, 0.04, 1]))
    return _as_map(ax, names, title, geographic)


def _names(fitted: Fitted) -> tuple[str, ...]:
    return tuple(fitted.layout.labels[i] for i in fitted.layout.coordinates)


def _map(
    model: GaussianProcess,
    ax: Any,
    layer: int,
    size: Any,
    bounds: Any,
    held: Any,
    style: dict[str, Any],
) -> Any:
    fitted = model._checked()
    grid = Grid.covering(fitted, size, None, bounds)
    image = predict_on(model, grid, held, nugget=False)[layer]
    title = f"{('Predicted', 'Standard deviation of')[layer]} {model._survey.modelled}"
    return _show(
        _axes(ax), grid, image, _names(fitted), title, fitted.layout.globe is not None, style
    )


def prediction(
    model: GaussianProcess,
    ax: Any = None,
    *,
    size: tuple[int, int] | None = None,
    bounds: Any = None,
    held: Mapping[Any, float] | None = None,
    **style: Any,
) -> Any:
    """A map of the mean. The keywords are those of `predict_grid`, and then those of `imshow`."""
    return _map(model, ax, 0, size, bounds, held, style)


def uncertainty(
    model: GaussianProcess,
    ax: Any = None,
    *,
    size: tuple[int, int] | None = None,
    bounds: Any = None,
    held: Mapping[Any, float] | None = None,
    **style: Any,
) -> Any:
    """A map of the standard deviation, without the nugget. The keywords are as in `prediction`."""
    return _map(model, ax, 1, size, bounds, held, {"cmap": "magma"} | style)


def variogram(
    model: GaussianProcess, ax: Any = None, *, bins: int = 20, max_distance: float | None = None
) -> Any:
    """The empirical variogram of the data less their trend, and the fitted curve.

    Under anisotropy, distances are stretched to the units of the first length scale's axis.
    """
    fitted, ax = model._checked(), _axes(ax)
    sample, field = fitted.sample, fitted.covariance
    main = max(field.terms, key=lambda term: term.directional * term.variance)
    frame = main.metric / np.linalg.norm(main.metric[0])
    points, field = to_frame(sample.points, frame), field.in_frame(frame)
    reach = float(np.linalg.norm(np.ptp(points, axis=0))) / 3 or 1.0
    reach = min(reach, 6 * max(term.length_scale for term in field.terms))
    reach = reach if max_distance is None else checks.number("max_distance", max_distance)
    values = (sample.residuals - sample.basis @ fitted.evaluation.trend)[:, 0]
    rng, edges = np.random.default_rng(0), np.linspace(0, reach, checks.count("bins", bins) + 1)
    found = binned(points, values, edges, 200_000, rng)
    distance, directions = np.linspace(0, reach, 200), rng.standard_normal((64, len(frame)))
    lags = np.multiply.outer(distance, directions / np.linalg.norm(directions, axis=1)[:, None])
    errors = field.nugget + (0 if sample.noise is None else sample.noise.mean())
    curve = field.variance + errors - field(0 * lags[:, :1], lags).mean(axis=(1, 2))
    ax.plot(found.distance, found.semivariance, "o", label="data")
    ax.plot(distance, curve, label="model")
    ax.set(xlim=(0, reach), ylim=(0, None))
    ax.legend()
    return _label(
        ax,
        _distance(fitted) + " along the first axis" * main.directional,
        "semivariance",
        "Variogram",
    )


def _distance(fitted: Fitted) -> str:
    return "distance" if fitted.layout.globe is None else "distance (km)"


def residuals(model: GaussianProcess, ax: Any = None, *, kind: str = "quantiles") -> Any:
    """Standardised leave-one-out errors: by normal "quantiles", by "fitted" value, or a "map"."""
    checks.choice("kind", kind, ["quantiles", "fitted", "map"])
    return _residuals(model._checked(), *model.loo(), _axes(ax), kind)


def _residuals(fitted: Fitted, mean: Floats, std: Floats, ax: Any, kind: str) -> Any:
    errors = (fitted.sample.values[:, 0] - mean) / std
    some = np.random.default_rng(0).permutation(len(errors))[:_MOST_MARKS]
    size, name = np.clip(8000 / len(some), 1.5, 20), "standardised leave-one-out error"
    if kind == "quantiles":
        normal = ndtri((np.arange(len(errors)) + 0.5) / len(errors))
        shown = np.unique(normal.searchsorted(np.linspace(normal[0], normal[-1], 2000)))
        ax.plot(normal[shown], np.sort(errors)[shown], ".")
        ax.axline((0, 0), slope=1, color="0.3", linewidth=1)
        return _label(ax, "normal quantile", name, "Are the errors normal?")
    places = fitted.layout.coordinates_of(fitted.sample.points[some])
    if kind == "map" and places.shape[1] > 1:
        dots = ax.scatter(
            *places.T[:2], size, errors[some], cmap="coolwarm", vmin=-3, vmax=3, linewidths=0
        )
        ax.figure.colorbar(dots, cax=ax.inset_axes([1.03, 0, 0.04, 1]))
        return _as_map(ax, _names(fitted), "Where are they large?", fitted.layout.globe is not None)
    ax.scatter(places[:, 0] if kind == "map" else mean[some], errors[some], size, linewidths=0)
    for level in (-1.96, 0, 1.96):
        ax.axhline(level, color="0.3", linewidth=1, linestyle="--" if level else "-")
    along = _names(fitted)[0] if kind == "map" else "leave-one-out prediction"
    return _label(ax, along, name, "Is their spread even?")


def partition(model: GaussianProcess, ax: Any = None, *, levels: int = 5) -> Any:
    """The observations shaded by their leaf, and the knots of the first `levels` levels."""
    fitted, ax = model._local("plot.partition"), _axes(ax)
    plan, tree, rng = fitted.plan, fitted.plan.tree, np.random.default_rng(0)

    def place(points: Floats) -> Floats:
        points = to_frame(points.T, None if plan.frame is None else np.linalg.inv(plan.frame))
        return np.c_[fitted.layout.coordinates_of(points), np.zeros(len(points))].T[:2]

    some = tree.points[:, rng.permutation(plan.size)[:_MOST_MARKS]]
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
    return _as_map(ax, (*_names(fitted), ""), "Leaves and knots", fitted.layout.globe is not None)


def covariance(model: GaussianProcess, ax: Any = None) -> Any:
    """The approximate and the true covariance of pairs of observations, against their distance."""
    fitted, ax, rng = model._local("plot.covariance"), _axes(ax), np.random.default_rng(0)
    points = fitted.sample.points
    centres, rank = points[rng.permutation(len(points))[:40]], np.geomspace(1, len(points), 50)
    near = (
        np.argsort(((points - centre) ** 2).sum(axis=1))[rank.astype(int) - 1] for centre in centres
    )
    others = points[np.unique(np.concatenate(list(near)))]
    with model._threads() as threads:
        found = prior_covariance(fitted.plan, fitted.covariance, centres, others, threads)
    true, distance = (
        fitted.covariance(centres, others),
        np.linalg.norm(centres[:, None] - others, axis=2),
    )
    shown = distance <= distance[true > 0.01 * fitted.covariance.variance].max()
    ax.scatter(distance[shown], found[shown], 9, linewidths=0, alpha=0.5, label="approximate")
    ax.scatter(distance[shown], true[shown], 1, "black", linewidths=0, label="true")
    ax.legend(markerscale=3)
    return _label(ax, _distance(fitted), "covariance", "The approximation")
