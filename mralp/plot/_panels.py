"""What the pictures share: their axes, their response, and the checks of a model."""

from typing import Any

import numpy as np

from mralp._access import cokriged_of, first_state
from mralp._estimate.state import ModelState
from mralp._extras import require
from mralp._solver.covariance import Covariance
from mralp.predictor import Predictor


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]


def response_number(model: Predictor, response: Any) -> int:
    """From its name or its position."""
    whole = cokriged_of(model)
    names = whole.names if whole else (first_state(model).metadata.value,)
    if isinstance(response, str) and response in names:
        return names.index(response)
    is_whole_number = isinstance(response, int | np.integer) and not isinstance(response, bool)
    if is_whole_number and 0 <= response < len(names):
        return int(response)
    raise ValueError(
        f"response must be one of {list(names)}, or its position from 0; got {response!r}."
    )


def modelled(model: Predictor, number: int) -> str:
    """The name of a response, as the model has it."""
    metadata = first_state(model).metadata
    whole = cokriged_of(model)
    return (metadata.of_response(whole.names[number]) if whole else metadata).modelled


def stationary_field(state: ModelState, picture: str) -> Covariance:
    if not state.fitted.covariance.is_stationary:
        raise ValueError(
            f"{picture} takes a model whose terms are all fields of all the coordinates. Use "
            "plot.terms and plot.residuals."
        )
    return state.fitted.covariance
