"""The uncertainty of the parameters that were searched for."""

import math

import numpy as np

from mralp._core.arrays import Floats
from mralp._estimate.fitted import Fitted
from mralp._estimate.search_space import SearchSpace
from mralp._model.parameters import NUGGET, Values

_STEP = 2e-3  # of the differences that give the curvature
_SETTLED = 1e-13  # of the sites, for each row: their error must be small beside that step's effect
_CHEAP = 5000  # up to this many rows they are central


def principal_errors(fitted: Fitted, threads: int) -> list[Values]:
    """Independent errors of one standard deviation each, which add up to that of the estimates.

    A parameter at a bound is held there, and is in none. There are none if the rest are not at a
    strict maximum.
    """
    record = fitted.record
    if record.principal_errors is None:
        record.principal_errors = _principal_errors(fitted, threads) if record.free else []
    return record.principal_errors


def standard_errors(fitted: Fitted, threads: int) -> Values:
    errors = principal_errors(fitted, threads)
    keys = errors[0] if errors else {}
    return {key: math.hypot(*(error[key] for error in errors)) for key in keys}


def _principal_errors(fitted: Fitted, threads: int) -> list[Values]:
    """Observed information by differences of the gradient, and the delta method."""
    model = fitted.model
    values = fitted.values
    free = fitted.record.free
    inference = fitted.inference(threads)
    extents = model.field.extents(fitted.sample.points)
    row_variance = inference.row_variance(fitted.posterior)
    space = SearchSpace(model, values, free, row_variance, extents)
    tables = model.responses.keys if model.responses else ()  # which move as wholes
    held = space.at_bounds(space.start).keys() - tables
    held |= model.idle(values, space.resolution)
    if values[NUGGET] < 2 * _STEP * space.resolution:
        held.add(NUGGET)
    moving = tuple(key for key in free if key not in held)
    if not moving:
        return []
    space = SearchSpace(model, values, moving, row_variance, extents)
    centre = space.position(values)

    def slope(step: Floats) -> Floats:
        moved = space.values(centre + step)
        return space.slope(moved, inference(moved, _SETTLED * fitted.sample.size).gradient())

    active = np.delete(np.arange(len(moving)), [i for own in space.idle(values) for i in own])
    if not len(active):
        return []
    steps = _STEP * np.eye(len(centre))[active]
    if fitted.sizes.rows <= _CHEAP:
        rows = np.array([slope(-step) - slope(step) for step in steps]) / (2 * _STEP)
    else:
        rows = (slope(0 * centre) - np.array([slope(step) for step in steps])) / _STEP
    rows = rows[:, active] + space.bend()[np.ix_(active, active)]
    sizes, axes = np.linalg.eigh((rows + rows.T) / 2)
    if sizes[0] <= 0:
        return []
    spread = space.jacobian(space.values(centre))[:, active] @ axes / np.sqrt(sizes)
    return [dict(zip(moving, column, strict=True)) for column in spread.T.tolist()]
