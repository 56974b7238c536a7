"""How good a fit is: leave-one-out, the loss to the approximation, and standard errors."""

import math
from dataclasses import replace

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._fit.fitted import Fitted
from mralp._fit.likelihood import Likelihood
from mralp._fit.parameters import NUGGET, Parameter, Values
from mralp._fit.propagation import row_variance_of
from mralp._fit.sample import SILENT_ERROR, Sample
from mralp._fit.transform import ParameterTransform, extents
from mralp._plan.resolution import planning_errors
from mralp._solver.jitter import JITTERS
from mralp._solver.local import draw_prior
from mralp._solver.plan import Plan
from mralp.approximations import Adaptive, resolve

_ROUNDING = 1e-15  # ε, of the features' posterior covariance
_MOST_ROUNDS = 4  # v is only bounded at first, so d grows in steps
_EXACT_UP_TO = 4000  # rows, for which the exact model judges the approximation
_WHOLE_UP_TO = 30_000  # rows
_WINDOWED = 6000  # more rows are judged by so many, in windows
_WINDOWS = 6
_DRAWS = 32
_STEP = 2e-3  # of the differences that give the curvature
_SETTLED = 1e-13  # of the sites, for each row: their error must be small beside that step's effect
_CHEAP = 5000  # up to this many rows they are central


def leave_one_out(fitted: Fitted, threads: int) -> tuple[Floats, Floats]:
    """Each row's n x fields means and its variance v, given the others: (P y)ᵢ / Pᵢᵢ is its error.

    Pᵢᵢ = 1 / v is a difference whose first term is 1 / δ, where δ is the variance that the features
    and the rest of its leaf leave to the row. At a knot without noise δ is only jitter, and
    rounding costs a share ε σ² v / δ² of Pᵢᵢ, which may be all of it.

    Such rows are done again with an extra error variance d. That leaves a row's own mean as it is,
    adds exactly d to its variance, and changes the others by a share d / v. The two losses are
    equal where d³ = ε σ² v².
    """
    likelihood = fitted.likelihood
    covariance = fitted.covariance
    size = fitted.sample.size
    evaluation = first = fitted.evaluation(threads)
    noise = fitted.sample.error_variances(0)
    prior = covariance.variance + fitted.sample.error_variances(fitted.nugget)
    error = np.zeros(fitted.sample.values.shape)
    variance, extra = np.zeros((2, size))
    rows = np.ones(size, bool)
    for number in range(_MOST_ROUNDS):
        if number:
            noisier = likelihood.with_noise(noise + extra)
            jitters = (first.jitter, *JITTERS)
            evaluation = noisier(
                covariance, fitted.nugget, threads, keep=True, known=first.prior, jitters=jitters
            )
        placed = evaluation.posterior.precisions(evaluation.coefficients(), threads)
        weighted, inner, explained = likelihood.solver.collect(placed).T
        weights = (
            weighted[:, None]
            if likelihood.fields == 1
            else evaluation.weights(likelihood.solver, threads)
        )
        # The precision is zero where one row alone determines a coefficient of the trend.
        found = 1 / np.maximum(inner - explained, 1e-12 / prior)
        error[rows] = (weights * found[:, None])[rows]
        variance[rows] = (found - extra)[rows]

        rounding = _ROUNDING * covariance.variance * inner**2
        least = 1 / np.maximum(abs(inner - explained) + rounding, 1 / prior)
        wanted = np.cbrt(_ROUNDING * covariance.variance * least**2)
        if not (rows := wanted * inner > 3).any():
            break
        extra[rows] = wanted[rows]
    return fitted.sample.values - error, variance


def approximation_error(fitted: Fitted, threads: int) -> float:
    """The mean loss of log-likelihood on draws from a finer model: a Kullback-Leibler divergence.

    The draws give it a standard error of about √loss / 4. In a large data set it is measured in a
    few windows, and scaled up.
    """
    plan = fitted.plan
    covariance = fitted.covariance
    nugget = fitted.nugget
    sample = fitted.sample
    if len(plan.own) == 1:
        return 0.0
    used = fitted.record.approximation
    seed = fitted.record.seed
    rng = np.random.default_rng(seed)
    rows = np.arange(plan.size) if plan.size <= _WHOLE_UP_TO else _windows(plan, rng)
    points = sample.points[rows]
    noise = sample.error_variances(nugget)[rows]
    detail = np.clip(1.8 * used.detail if isinstance(used, Adaptive) else 0, 1.5, 4)
    finer = resolve("exact") if plan.size <= _EXACT_UP_TO else Adaptive(detail=detail)
    errors = planning_errors(noise, covariance.variance)
    reference = finer._plan(points, covariance, errors, seed, threads)
    draws = draw_prior(reference, covariance, noise, 0.0, _DRAWS, rng, threads)
    judge = Sample(points, np.empty((len(rows), 0)), draws, noise, restricted=False)
    theirs = Likelihood.on(judge, reference)(covariance, 0.0, threads).values

    # The other rows drop out of the fitted plan by having errors so large that they say nothing.
    huge = SILENT_ERROR * (covariance.variance + nugget)
    data = np.zeros((plan.size, _DRAWS))
    errors = np.full(plan.size, huge)
    data[rows] = draws
    errors[rows] = noise
    masked = Sample(sample.points, np.empty((plan.size, 0)), data, errors, restricted=False)
    prior = fitted.evaluation(threads, keep=False).prior
    ours = Likelihood.on(masked, plan)(covariance, 0.0, threads, known=prior).values
    ours += (plan.size - len(rows)) * math.log(2 * math.pi * (huge + covariance.variance)) / 2
    return max(0.0, float(np.mean(theirs - ours))) * plan.size / len(rows)


def _windows(plan: Plan, rng: np.random.Generator) -> Integers:
    """The rows around centres that are spread evenly through the tree."""
    points = plan.tree.points
    size = int(max(_WINDOWED, 0.04 * plan.size)) // _WINDOWS
    centres = ((np.arange(_WINDOWS) + rng.random(_WINDOWS)) * plan.size / _WINDOWS).astype(int)
    squares = (((points - points[:, [centre]]) ** 2).sum(axis=0) for centre in centres)
    return np.unique([plan.tree.order[np.argpartition(each, size)[:size]] for each in squares])


def standard_errors(fitted: Fitted, free: tuple[Parameter, ...], threads: int) -> Values:
    """Observed information by differences of the gradient, and the delta method.

    A parameter at a bound is held there and gets no entry. None does if the rest are not at a
    strict maximum.
    """
    parameters = fitted.parameters
    values = fitted.values
    points = fitted.sample.points
    log_determinant = fitted.evaluation(threads, keep=False).posterior.log_determinant
    row_variance = math.exp(log_determinant / fitted.sample.size)
    family = fitted.observation.family
    limits = {}
    if family is not None:
        propagate = fitted.propagation(threads)
        start = fitted.cavities(threads)
        row_variance = row_variance_of(start, fitted.sample.error_variances(fitted.nugget))
        limits = dict(family.limits)
    reach = extents(parameters, points)
    transform = ParameterTransform.around(values, free, row_variance, reach, limits)
    held = {*transform.at_bounds(transform.start)}
    if values[NUGGET] < 2 * _STEP * transform.offset:
        held.add(NUGGET)
    transform = replace(transform, moving=tuple(key for key in free if key not in held))
    if not transform.moving:
        return {}
    centre = transform.position(values)

    def slope(step: Floats) -> Floats:
        moved = transform.values(centre + step)
        if family is not None:
            return transform.slope(
                moved, propagate(moved, start, _SETTLED * len(points)).gradient(threads)
            )
        found = fitted.likelihood(parameters.covariance(moved), moved[NUGGET], threads, keep=True)
        return transform.slope(moved, parameters.gradient(moved, found.gradient(threads)[0]))

    steps = _STEP * np.eye(len(centre))
    if fitted.sizes.rows <= _CHEAP:
        rows = np.array([slope(-step) - slope(step) for step in steps]) / (2 * _STEP)
    else:
        rows = (slope(0 * centre) - np.array([slope(step) for step in steps])) / _STEP
    sizes, axes = np.linalg.eigh((rows + rows.T) / 2)
    if sizes[0] <= 0:
        return {}
    spread = transform.stretch(transform.values(centre)) @ axes / np.sqrt(sizes)
    return dict(zip(transform.moving, np.linalg.norm(spread, axis=1).tolist(), strict=True))
