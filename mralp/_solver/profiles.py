"""The shapes that a correlation can have, as functions of h = distance / length scale."""

import copy
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from numbers import Number
from types import CellType, FunctionType
from typing import Any

import joblib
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
    tables[0, 0, 0] = 1
    tables[0, 1:-1] = fit(_matern(nu, squared))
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


# The values of a function's constants, its results at _PROBES, and a digest of these and its code.
Snapshot = tuple[dict[str, Any], Floats, str]
_PROBES = np.r_[0, np.logspace(-4, 3, 200)]
_custom_profiles: dict[str, Profile] = {}
_custom_callbacks: dict[str, profiles.Callbacks] = {}


def snapshot_of(correlation: Any) -> Snapshot:
    """What a function means now. Numba freezes the globals and the closure that it compiles."""
    function = getattr(correlation, "py_func", correlation)
    read = inspect.getclosurevars(function)
    constants = {
        name: copy.deepcopy(value)
        for name, value in {**read.globals, **read.nonlocals}.items()
        if isinstance(value, Number | np.generic | np.ndarray | tuple | str)
    }
    results = _probe(function)  # these also show a change in a module's attribute
    return constants, results, joblib.hash((function.__code__.co_code, constants, results))


def _probe(function: Callable[[float], float]) -> Floats:
    results = np.full(len(_PROBES), np.nan)
    with np.errstate(all="ignore"):
        for i, h in enumerate(_PROBES):
            with suppress(Exception):  # Python raises where compiled code overflows or gives NaN
                results[i] = function(h)
    return results


def custom(correlation: Any, snapshot: Snapshot) -> Profile:
    profile = Profile(partial(_compile_once, correlation, snapshot))
    return _custom_profiles.setdefault(snapshot[2], profile)


def _compile_once(correlation: Any, snapshot: Snapshot) -> profiles.Callbacks:
    """As it was at the snapshot, which may have been in another process."""
    constants, results, digest = snapshot
    if digest not in _custom_callbacks:
        function = getattr(correlation, "py_func", correlation)
        code = function.__code__
        cells = function.__closure__ or ()
        closure = tuple(
            CellType(constants[name]) if name in constants else cell
            for name, cell in zip(code.co_freevars, cells, strict=True)
        )
        names = function.__globals__ | constants
        frozen = FunctionType(code, names, function.__name__, function.__defaults__, closure)
        if not np.allclose(_probe(frozen), results, rtol=0, atol=1e-9, equal_nan=True):
            raise ValueError(
                f"{function.__name__} gives other values than when its CustomKernel was made. "
                "Restore the function and the settings that it reads, or make a new kernel."
            )
        _custom_callbacks[digest] = profiles.custom(frozen)
    return _custom_callbacks[digest]
