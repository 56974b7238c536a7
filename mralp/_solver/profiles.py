"""The shapes that a correlation can have, as functions of h = distance / length scale."""

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial

import numpy as np
from scipy.special import gammaln, kve

from mralp._core import profiles
from mralp._core.arrays import Floats
from mralp._core.profiles import COEFFICIENTS, CUTOFF, HIGHEST_POWER, LOWEST_POWER, PIECES


@dataclass(frozen=True, eq=False)
class Profile:
    """A pair of callbacks from `_core.profiles`, compiled on first use, and what they read."""

    callbacks: Callable[[], profiles.Callbacks]
    parameters: Floats = field(default_factory=lambda: np.zeros(1))
    shaped: bool = False  # whether it has a derivative by a shape parameter


GAUSSIAN = Profile(profiles.closed, np.array([1, 0.5, 0, 0]))
SPHERICAL = Profile(profiles.spherical)
_HALF_INTEGERS = {0.5: (0, 0), 1.5: (1, 0), 2.5: (1, 1 / 3)}
_SHAPE_STEP = 1e-4


_compiled: dict[str, profiles.Callbacks] = {}


@cache
def custom(correlation: Callable[[float], float]) -> Profile:
    """The token outlives pickling, so a worker compiles the function once, not for each copy."""
    return Profile(partial(_compile_once, uuid.uuid4().hex, correlation))


def _compile_once(token: str, correlation: Callable[[float], float]) -> profiles.Callbacks:
    if token not in _compiled:
        _compiled[token] = profiles.custom(correlation)
    return _compiled[token]


@lru_cache(32)
def matern(nu: float, shaped: bool = False) -> Profile:
    """In closed form where there is one, or else from tables that are right to about 1e-13."""
    if nu in _HALF_INTEGERS and not shaped:
        return Profile(profiles.closed, np.array([0, math.sqrt(2 * nu), *_HALF_INTEGERS[nu]]))
    nodes = np.cos(np.pi * (np.arange(COEFFICIENTS) + 0.5) / COEFFICIENTS)
    middles = 2 * PIECES + 1 + 2 * np.arange(PIECES)  # in units of half a piece's width
    units = 2.0 ** np.arange(LOWEST_POWER, HIGHEST_POWER) / (2 * PIECES)
    squared = np.multiply.outer(units, middles[:, None] + nodes).reshape(-1, COEFFICIENTS)

    def fit(values: Floats) -> Floats:
        coefficients = np.linalg.solve(
            np.vander(nodes, increasing=True), (values - values[:, :1]).T
        )
        coefficients[0] += values[:, 0]
        return coefficients.T

    tables = np.zeros((3, len(squared) + 2, COEFFICIENTS))
    tables[0, 0, 0], tables[0, 1:-1] = 1, fit(_matern(nu, squared))
    derivative = tables[0, 1:-1, 1:] * np.arange(1, COEFFICIENTS)
    tables[1, 1:-1, 1:] = derivative  # s ∂/∂s = (middle + t) ∂/∂t
    tables[1, 1:-1, :-1] += np.tile(middles, len(units))[:, None] * derivative
    if shaped:
        above, below = (_matern(nu * (1 + side * _SHAPE_STEP), squared) for side in (1, -1))
        tables[2, 1:-1] = fit(above - below) / (2 * _SHAPE_STEP * nu)
    return Profile(profiles.tabulated, tables, shaped)


def _matern(nu: float, squared: Floats) -> Floats:
    """2^(1 - ν) / Γ(ν) x^ν K_ν(x) at x = √(2 ν s).

    K_ν overflows at a large order, so that is reached by the stable recurrence
    ρ[ν + 1] = ρ[ν] + x² ρ[ν - 1] / (4 ν (ν - 1)).
    """
    is_one = squared ** min(nu, 1) < 1e-19
    wanted = ~is_one & (2 * nu * squared < (CUTOFF + 3 * nu) ** 2)
    x = np.sqrt(2 * nu * squared[wanted])

    def direct(order: float) -> Floats:
        return x**order * kve(order, x) * np.exp((1 - order) * math.log(2) - gammaln(order) - x)

    steps = max(0, math.ceil(nu - 4))
    values = direct(nu - steps)
    previous = direct(nu - steps - 1) if steps else values
    for order in nu - np.arange(steps, 0, -1):
        values, previous = values + x**2 * previous / (4 * order * (order - 1)), values
    result = is_one.astype(float)
    result[wanted] = values * (values > math.exp(-CUTOFF))
    return result
