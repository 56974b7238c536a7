"""Newton's method in a box with a trust region, for a function of few variables."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats

MOST_STEPS = 100
_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 3.0
_UNSEEN = 0.005  # the share of a step's gain that is taken to be left in other directions


class Slope(NamedTuple):
    gradient: Floats
    curvature: Floats | None  # minus the Hessian, roughly; None to learn it from the gradients
    noise: float = 0.0  # in the value; a step that would gain less is not tried


# Returns the value, and a function that finishes the derivatives if they are wanted.
Objective = Callable[[Floats], tuple[float, Callable[[], Slope]]]


class Ascent(NamedTuple):
    position: Floats
    value: float
    gain: float
    converged: bool
    gradient: Floats  # the last that was computed
    curvature: Floats


def _trusted_step(gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """The top of a quadratic, or about its highest point within the radius."""
    sizes, axes = np.linalg.eigh(curvature)
    along = gradient @ axes
    sizes = np.maximum(sizes, 1e-300)
    damping = (abs(along) / radius - sizes).max(initial=0)
    return axes @ (along / np.maximum(sizes + damping, abs(along) / radius))


def newton_step(
    gradient: Floats, curvature: Floats, lower: Floats, upper: Floats, radius: float = _FIRST_RADIUS
) -> Floats:
    """Within limits on each coordinate. One that meets its limit stays there."""
    step = _trusted_step(gradient, curvature, radius)
    is_inside = lower.max() < -1e-9 and upper.min() > 1e-9
    if is_inside and ((lower < step) & (step < upper)).all():
        return step
    step = np.zeros(len(gradient))
    free = ~(((lower > -1e-9) & (gradient < 0)) | ((upper < 1e-9) & (gradient > 0)))
    while free.any():
        step[free] = 0
        pull = (gradient - curvature @ step)[free]
        step[free] = _trusted_step(pull, curvature[np.ix_(free, free)], radius)
        allowed = np.clip(step, lower, upper)
        if (allowed == step).all():
            break
        first = np.argmin(np.divide(allowed, step, out=np.ones(len(step)), where=allowed != step))
        step[first] = allowed[first]
        free[first] = False
    return step


def learn_curvature(curvature: Floats, step: Floats, fall: Floats) -> Floats:
    """From the fall of the gradient over a step: BFGS, with Powell's damping."""
    expected = curvature @ step
    if not (modelled := float(step @ expected)) > 0:
        return curvature
    if (measured := float(step @ fall)) < 0.2 * modelled:
        fall = expected + (fall - expected) * 0.8 * modelled / (modelled - measured)
    return (
        curvature + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / modelled
    )


def ascend(
    objective: Objective,
    start: Floats,
    lower: Floats,
    upper: Floats,
    tolerance: float,
    thrifty: bool = False,
    is_known: Callable[[Floats, Floats], bool] | None = None,
    most_steps: int = MOST_STEPS,
) -> Ascent:
    """Go up until a step would gain less than `tolerance`. The first slope must have a curvature.

    A `thrifty` ascent saves the last gradient, if a step gained just what was expected.
    It ends early, unconverged, where a step's goal and the curvature make it `is_known`.
    """
    initial, finish = objective(start)
    position = start
    value = initial
    radius = _FIRST_RADIUS
    gradient, curvature, noise = finish()
    assert curvature is not None
    for _ in range(most_steps):
        step = newton_step(gradient, curvature, lower - position, upper - position, radius)
        expected = float(gradient @ step - step @ curvature @ step / 2)
        if not expected > max(tolerance, noise):
            return Ascent(position, value, value - initial, True, gradient, curvature)
        del finish  # and the memory that it holds
        trial = np.clip(position + step, lower, upper)
        length = float(np.linalg.norm(step))
        if is_known is not None and length < 0.9 * radius and is_known(trial, curvature):
            return Ascent(position, value, value - initial, False, gradient, curvature)
        try:
            higher, finish = objective(trial)
        except np.linalg.LinAlgError:  # a step too far
            higher = -np.inf
            finish = partial(Slope, gradient, None)
        ratio = (higher - value) / expected
        is_full = length < 0.9 * radius
        if not ratio > 0.25:
            radius = length / 3
        elif ratio > 0.7:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        if not higher > value:
            continue
        position = trial
        value = higher
        # Along the step, the parabola through what is known still rises by this much.
        rest = (ratio - 1) ** 2 / (2 - ratio) if ratio < 2 else np.inf
        if thrifty and is_full and expected * max(rest, _UNSEEN) < tolerance:
            return Ascent(position, value, value - initial, True, gradient, curvature)
        slope = finish()
        if slope.curvature is None:
            curvature = learn_curvature(curvature, step, gradient - slope.gradient)
        else:
            curvature = slope.curvature
        gradient = slope.gradient
        noise = max(noise, slope.noise)
    return Ascent(position, value, value - initial, False, gradient, curvature)
