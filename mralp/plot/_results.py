"""What a model predicts, what its terms are, and how it errs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._access import answers_of, cokriged_of, first_state, parts_of, states_of, threads_of
from mralp._answers.cokriged import CokrigedAnswers
from mralp._assess.responses.validation import each_value_from_the_rest
from mralp._estimate.hurdle import PART_NAMES
from mralp._extras import require
from mralp._io.pictures import show_map, show_residuals
from mralp._io.term_pictures import TermPictures
from mralp._predict.grids import grid_over, predict_on
from mralp.plot._panels import axes_or_new, modelled, response_number
from mralp.predictor import Predictor


def _map(
    model: Predictor,
    ax: Any,
    of_std: bool,
    size: Any,
    bounds: Any,
    held: Any,
    response: Any,
    style: Any,
) -> Any:
    state = first_state(model)
    state.fitted.require_one_replicate("A picture of a map")
    number = response_number(model, response)
    grid = grid_over(state, size, None, bounds)
    moments = predict_on(model, state, grid, held, nugget=False)
    mean, std = moments[..., number] if cokriged_of(model) else moments
    image, title = (std, "Standard deviation of") if of_std else (mean, "Predicted")
    title = f"{title} {modelled(model, number)}"
    return show_map(
        axes_or_new(ax), grid, image, state.coordinate_names, title, state.geographic, style
    )


def prediction(
    model: Predictor,
    ax: Any = None,
    *,
    size: tuple[int, int] | None = None,
    bounds: Any = None,
    held: Mapping[Any, Any] | None = None,
    response: str | int = 0,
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
    response : str or int, default 0
        Of a model with `multivariate=True`, by its name or its position.
    **style
        Passed to `imshow`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    return _map(model, ax, False, size, bounds, held, response, style)


def uncertainty(
    model: Predictor,
    ax: Any = None,
    *,
    size: tuple[int, int] | None = None,
    bounds: Any = None,
    held: Mapping[Any, Any] | None = None,
    response: str | int = 0,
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
    response : str or int, default 0
        Of a model with `multivariate=True`, by its name or its position.
    **style
        Passed to `imshow`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    return _map(model, ax, True, size, bounds, held, response, {"cmap": "magma"} | style)


def terms(model: Predictor, axes: Any = None, *, response: str | int = 0) -> Any:
    """Draw a panel for each term of the kernel, on the scale of `predict_terms`.

    A smooth is a curve with its straight part and a 95% band, and a random effect shows its levels
    with their intervals. A field is a map: of the last class, or for each unit of its `by` column.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each term; a new figure by default.
    response : str or int, default 0
        Of a model with `multivariate=True`, by its name or its position.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The axes that were drawn on.
    """
    number = response_number(model, response)
    states = states_of(model)
    prefixes = [f"{name}: " for name in PART_NAMES] if parts_of(model) else [""]
    if cokriged_of(model):
        states = [states[number]]
        prefixes = [f"{modelled(model, number)}: "]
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
        for prefix, state in zip(prefixes, states, strict=True):
            fitted = state.fitted.on_one_machine("plot.terms")
            pictures = TermPictures(replace(state, fitted=fitted), threads)
            for term in range(len(fitted.model.field.terms)):
                ax = pictures.show(term, next(panels))
                ax.title.set_text(prefix + ax.get_title())
    return axes


def residuals(
    model: Predictor, ax: Any = None, *, kind: str = "quantiles", response: str | int = 0
) -> Any:
    """Plot the standardised leave-one-out errors.

    With a family or with censored rows, these are randomised quantile residuals. Of several
    responses one value is left out at a time, and the others in its row stay.

    Parameters
    ----------
    model : GaussianProcess or GaussianProcessCV
        A fitted model.
    ax : matplotlib.axes.Axes, optional
        Where to draw; a new figure by default.
    kind : {"quantiles", "fitted", "map"}, default "quantiles"
        Against normal quantiles, against the prediction, or by place.
    response : str or int, default 0
        Of a model with `multivariate=True`, by its name or its position.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    checks.choice("kind", kind, ["quantiles", "fitted", "map"])
    number = response_number(model, response)
    with answers_of(model) as answers:
        here = answers.here("plot.residuals")
        here.state.fitted.require_one_replicate("plot.residuals")
        prefix = ""
        if isinstance(here, CokrigedAnswers):
            left_out = each_value_from_the_rest(here.whole, here.threads)[number]
            here = here.parts[number]
            prefix = f"{modelled(model, number)}: "
        else:
            left_out = here.each_from_the_rest()
    ax = show_residuals(here.state, here.observed.responses, left_out, axes_or_new(ax), kind)
    ax.title.set_text(prefix + ax.get_title())
    return ax
