"""Standard errors of the covariance parameters, from the curvature of the log-likelihood."""

import numpy as np

from mralp._results.fitted import Fitted
from mralp.engine.arrays import Floats
from mralp.estimation.chart import Chart, cushion_for, extents
from mralp.estimation.parameters import NUGGET, Key, Values
from mralp.estimation.starts import pilot_rows, units_of

_STEP = 2e-3
_CHEAP = 5000  # up to this many rows the differences are central


def standard_errors(fitted: Fitted, free: tuple[Key, ...], threads: int) -> Values:
    """Observed information by differences of the gradient, and the delta method.

    A parameter at a bound is held there and gets no entry. None does if the rest are not at a
    strict maximum.
    """
    parameters, values, points = fitted.parameters, fitted.values, fitted.sample.points
    pilot = points[pilot_rows(points / units_of(parameters, points), seed=0)]
    cushion, reach = cushion_for(parameters, values, pilot), extents(parameters, points)
    chart = Chart(values, free, cushion, reach)
    held = {*chart.at_bounds(np.clip(chart.position(values), *chart.bounds))}
    held |= {NUGGET} if values[NUGGET] < 2 * _STEP * cushion else set()
    chart = Chart(values, tuple(key for key in free if key not in held), cushion, reach)
    if not chart.moving:
        return {}
    centre = chart.position(values)

    def slope(step: Floats) -> Floats:
        moved = chart.values(centre + step)
        return chart.slope(moved, fitted.evaluate(parameters, moved, None, True, threads)[1][0])

    steps = _STEP * np.eye(len(centre))
    behind = [(slope(-step), 2) for step in steps] if fitted.outline.rows <= _CHEAP else None
    behind = behind or [(slope(0 * centre), 1)] * len(steps)
    rows = np.array(
        [(back - slope(s)) / (n * _STEP) for s, (back, n) in zip(steps, behind, strict=True)]
    )
    sizes, axes = np.linalg.eigh((rows + rows.T) / 2)
    if sizes[0] <= 0:
        return {}
    spread = chart.stretch(chart.values(centre)) @ axes / np.sqrt(sizes)
    return dict(zip(chart.moving, np.linalg.norm(spread, axis=1).tolist(), strict=True))
