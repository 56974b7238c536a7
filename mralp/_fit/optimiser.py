"""Quasi-Newton descent in a box, for a function of few variables that is costly to evaluate.

SciPy's SLSQP starts from unit curvature, so it runs in coordinates in which the measured curvature
is the identity. Its first step is then Newton's, and its tolerance is a gain in log-likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import BFGS, minimize

from mralp._core.arrays import Flags, Floats

# Returns the value, and a function that finishes the gradient if it is wanted.
Objective = Callable[[Floats], tuple[float, Callable[[], Floats]]]

_PROBE = 0.02
_MOST_ITERATIONS = 60
_AT_BOUND = 1e-6


@dataclass(frozen=True, eq=False)
class Descent:
    position: Floats
    value: float
    gain: float
    curvature: Floats
    converged: bool


class _Recorder:
    """Remembers what has been computed, and holds on to one unfinished gradient at most."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.values: dict[tuple[float, ...], float] = {}
        self.gradients: dict[tuple[float, ...], Floats] = {}
        self._pending: dict[tuple[float, ...], Callable[[], Floats]] = {}

    def value(self, position: Floats) -> float:
        if tuple(position) not in self.values:
            self._evaluate(position)
        return self.values[tuple(position)]

    def gradient(self, position: Floats) -> Floats:
        key = tuple(position)
        if key not in self.gradients:
            if key not in self._pending:
                self._evaluate(position)
            self.gradients[key] = self._pending.pop(key)()
        return self.gradients[key]

    def _evaluate(self, position: Floats) -> None:
        key = tuple(position)
        self._pending.clear()
        try:
            self.values[key], self._pending[key] = self._objective(position)
        except np.linalg.LinAlgError:
            if not self.values:
                raise
            # A step too far: a very bad value makes the line search come back.
            first = next(iter(self.values.values()))
            self.values[key], self._pending[key] = first + 1e3 + abs(first), lambda: 0 * position


def measure_curvature(gradient: Callable[[Floats], Floats], position: Floats) -> Floats:
    """The Hessian, by forward differences of the gradient."""
    here = gradient(position)
    rows = np.array([gradient(position + step) - here for step in _PROBE * np.eye(len(position))])
    return (rows + rows.T) / (2 * _PROBE)


def _uncoupled(curvature: Floats, free: Flags) -> Floats:
    """Without the terms that tie a variable at its bound to the others.

    They can make the matrix indefinite at a true minimum. Mending that would then stiffen the free
    directions, and the descent would stop far too soon.
    """
    return curvature * (np.outer(free, free) | np.eye(len(free), dtype=bool))


def descend(
    objective: Objective,
    start: Floats,
    lower: Floats,
    upper: Floats,
    tolerance: float,
    curvature: Floats | None = None,
) -> Descent:
    """Go down until a step would gain less than `tolerance`."""
    record = _Recorder(objective)
    initial = record.value(start)
    slope = record.gradient(start)
    if curvature is None:
        curvature = measure_curvature(record.gradient, start)
    free = ~((start - lower < _AT_BOUND) & (slope > 0) | (upper - start < _AT_BOUND) & (slope < 0))
    sizes, axes = np.linalg.eigh(_uncoupled(curvature, free))
    # No first step is longer than about two, even where the function is flat or concave.
    sizes = np.maximum(abs(sizes), np.maximum(abs((slope * free) @ axes) / 2, 1e-2))
    stretch = axes / np.sqrt(sizes)
    update = BFGS(exception_strategy="damp_update", init_scale=1.0)
    update.initialize(len(start), "hess")
    path: list[tuple[Floats, Floats]] = []

    def place(step: Floats) -> Floats:
        return np.clip(start + stretch @ step, lower, upper)

    def jacobian(step: Floats) -> Floats:
        gradient = record.gradient(place(step)) @ stretch
        if path and (gradient != path[-1][1]).any():
            update.update(step - path[-1][0], gradient - path[-1][1])
        path.append((step.copy(), gradient))
        return gradient.copy()

    box: dict[str, Any] = {
        "type": "ineq",
        "fun": lambda step: np.r_[start + stretch @ step - lower, upper - start - stretch @ step],
        "jac": lambda _: np.vstack([stretch, -stretch]),
    }
    result = minimize(
        lambda step: record.value(place(step)) - initial,
        np.zeros(len(start)),
        jac=jacobian,
        method="SLSQP",
        constraints=box,
        options={"ftol": tolerance, "maxiter": _MOST_ITERATIONS},
    )
    inside = (key for key in record.values if ((lower <= key) & (key <= upper)).all())
    best = min(inside, key=record.values.__getitem__)
    shrink = axes * np.sqrt(sizes)
    learnt = shrink @ update.get_matrix() @ shrink.T
    learnt = _uncoupled(learnt, np.minimum(best - lower, upper - best) >= _AT_BOUND)
    value = record.values[best]
    return Descent(np.array(best), value, initial - value, learnt, bool(result.success))
