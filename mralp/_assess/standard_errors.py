"""Standard errors of the parameters that were searched for."""

import math

import numpy as np

from mralp._core.arrays import Floats
from mralp._estimate.fitted import Fitted
from mralp._estimate.search_space import SearchSpace
from mralp._inference.propagation import row_variance_of
from mralp._model.component import Derivatives
from mralp._model.parameters import NUGGET, Parameter, Values

_STEP = 2e-3  # of the differences that give the curvature
_SETTLED = 1e-13  # of the sites, for each row: their error must be small beside that step's effect
_CHEAP = 5000  # up to this many rows they are central


def standard_errors(fitted: Fitted, free: tuple[Parameter, ...], threads: int) -> Values:
    """Observed information by differences of the gradient, and the delta method.

    A parameter at a bound is held there and gets no entry. None does if the rest are not at a
    strict maximum.
    """
    model = fitted.model
    values = fitted.values
    points = fitted.sample.points
    log_determinant = fitted.evaluation(threads, keep=False).posterior.log_determinant
    row_variance = math.exp(log_determinant / fitted.sample.size)
    if fitted.has_sites:
        propagate = fitted.propagation(threads)
        start = fitted.cavities(threads)
        row_variance = row_variance_of(start, fitted.sample.error_variances(fitted.nugget))
    reach = model.field.extents(points)
    transform = SearchSpace(model, values, free, row_variance, reach)
    held = {*transform.at_bounds(transform.start)}
    if values[NUGGET] < 2 * _STEP * transform.resolution:
        held.add(NUGGET)
    transform = SearchSpace(
        model, values, tuple(key for key in free if key not in held), row_variance, reach
    )
    if not transform.moving:
        return {}
    centre = transform.position(values)

    def slope(step: Floats) -> Floats:
        moved = transform.values(centre + step)
        if fitted.has_sites:
            return transform.slope(
                moved, propagate(moved, start, _SETTLED * len(points)).gradient(threads)
            )
        found = fitted.likelihood(model.covariance(moved), moved[NUGGET], threads, keep=True)
        return transform.slope(
            moved, model.gradient(moved, Derivatives(found.gradient(threads), {}))
        )

    steps = _STEP * np.eye(len(centre))
    if fitted.sizes.rows <= _CHEAP:
        rows = np.array([slope(-step) - slope(step) for step in steps]) / (2 * _STEP)
    else:
        rows = (slope(0 * centre) - np.array([slope(step) for step in steps])) / _STEP
    sizes, axes = np.linalg.eigh((rows + rows.T) / 2)
    if sizes[0] <= 0:
        return {}
    spread = transform.jacobian(transform.values(centre)) @ axes / np.sqrt(sizes)
    return dict(zip(transform.moving, np.linalg.norm(spread, axis=1).tolist(), strict=True))
