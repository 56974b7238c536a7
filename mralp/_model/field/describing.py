"""A kernel in a user's words."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

from mralp._core.arrays import Floats
from mralp._data.space import Space
from mralp._solver.covariance import Covariance

NEGLIGIBLE = 0.05  # the correlation at the effective range


def title_of(part: Any, space: Space) -> str:
    """Such as Matern(x, y, by=year)."""
    columns = [part.column] if hasattr(part, "column") else part.active_dims or ()
    labels = [space.label(column) for column in columns]
    if getattr(part, "by", None) is not None:
        labels.append(f"by={space.label(part.by)}")
    name = type(part).__name__
    return f"{name}({', '.join(labels)})" if labels else name


def effective_range(covariance: Covariance, direction: Floats) -> float:
    """Where the correlation first becomes negligible."""

    def excess(distance: Floats) -> Floats:
        points = np.multiply.outer(np.atleast_1d(distance), direction)
        return covariance(0 * points[:1], points)[0] / covariance.variance - NEGLIGIBLE

    rates = [np.linalg.norm(term.metric @ direction) for term in covariance.terms]
    grid = np.r_[0, np.geomspace(1e-3 / max(rates), 1e6 / min(rates), 2000)]
    below = np.flatnonzero(excess(grid) < 0)
    if not len(below):
        return math.inf
    lower, upper = grid[below[0] - 1 : below[0] + 1]
    return float(brentq(lambda x: excess(x)[0], lower, upper, xtol=1e-9 * upper))
