"""How the approximation divides the rows, and how near it comes."""

from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._access import state_of, threads_of
from mralp._core.arrays import Floats
from mralp._estimate.state import ModelState
from mralp._io.pictures import MOST_MARKS, as_map, distance_label, label
from mralp._solver.covariance import to_frame
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.plan import Plan
from mralp._solver.sums.plan import SumPlan
from mralp.plot._panels import axes_or_new, stationary_field
from mralp.predictor import Predictor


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
    ax = axes_or_new(ax)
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
    stationary_field(state, "plot.covariance")
    ax = axes_or_new(ax)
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
    return label(ax, distance_label(state), "covariance", "The approximation")
