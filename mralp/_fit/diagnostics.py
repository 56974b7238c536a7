"""How good a fit is: leave-one-out, the loss to the approximation, and standard errors."""

from dataclasses import replace

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.fitted import Fitted
from mralp._fit.parameters import NUGGET, Parameter, Values
from mralp._fit.starts import pilot_rows, units_of
from mralp._fit.transform import ParameterTransform, extents, nugget_offset
from mralp._solver.draws import draw_prior
from mralp._solver.upward import sweep_up
from mralp._solver.walk import JITTERS
from mralp.approximations import Adaptive, resolve

_ROUNDING = 1e-15  # ε, of the features' posterior covariance
_MOST_ROUNDS = 4  # v is only bounded at first, so d grows in steps
_EXACT_UP_TO = 4000  # rows, for which the exact model judges the approximation
_DRAWS = 32
_STEP = 2e-3  # of the differences that give the curvature
_CHEAP = 5000  # up to this many rows they are central


def leave_one_out(fitted: Fitted, threads: int) -> tuple[Floats, Floats]:
    """The mean and the variance v of each observation given the others: (P y)ᵢ / Pᵢᵢ is its error.

    Pᵢᵢ = 1 / v is a difference whose first term is 1 / δ, where δ is the variance that the features
    and the rest of its leaf leave to the row. At a knot without noise δ is only jitter, and
    rounding costs a share ε σ² v / δ² of Pᵢᵢ, which may be all of it.

    Such rows are done again with an extra error variance d. That leaves a row's own mean as it is,
    adds exactly d to its variance, and changes the others by a share d / v. The two losses are
    equal where d³ = ε σ² v².
    """
    posterior = fitted.posterior(threads)
    evidence, covariance = posterior.evidence, posterior.evidence.covariance
    noise = np.zeros(evidence.size) if covariance.noise is None else covariance.noise
    prior = covariance.variance + covariance.nugget + noise
    error, variance, extra = np.zeros((3, evidence.size))
    rows = np.ones(evidence.size, bool)
    for number in range(_MOST_ROUNDS):
        if number:
            noisier, jitters = replace(covariance, noise=noise + extra), (evidence.jitter, *JITTERS)
            posterior = fitted.likelihood(noisier, threads, keep=True, jitters=jitters).posterior()
        weighted, inner, doubt = posterior.precisions(threads)
        # The precision is zero where one row alone determines a coefficient of the trend.
        found = 1 / np.maximum(inner - doubt, 1e-12 / prior)
        error[rows], variance[rows] = (weighted * found)[rows], (found - extra)[rows]

        rounding = _ROUNDING * covariance.variance * inner**2
        least = 1 / np.maximum(abs(inner - doubt) + rounding, 1 / prior)
        wanted = np.cbrt(_ROUNDING * covariance.variance * least**2)
        if not (rows := wanted * inner > 3).any():
            break
        extra[rows] = wanted[rows]
    return fitted.sample.values[:, 0] - error, variance


def approximation_error(fitted: Fitted, threads: int) -> float:
    """The mean loss of log-likelihood on draws from a finer model: a Kullback-Leibler divergence.

    The draws give it a standard error of about √loss / 4.
    """
    plan, covariance, used = fitted.plan, fitted.covariance, fitted.record.approximation
    if len(plan.own) == 1:
        return 0.0
    detail = np.clip(1.8 * used.detail if isinstance(used, Adaptive) else 0, 1.5, 4)
    finer = resolve("exact") if plan.size <= _EXACT_UP_TO else Adaptive(detail=detail)
    reference = finer._plan(fitted.sample.points, covariance, fitted.record.seed, threads)
    draws = draw_prior(
        reference, covariance, _DRAWS, np.random.default_rng(fitted.record.seed), threads
    )
    ours, theirs = (
        sweep_up(p, covariance, draws[p.tree.order], threads) for p in (plan, reference)
    )
    squares = np.trace(ours.gram - theirs.gram) / _DRAWS
    return max(0.0, float(ours.log_determinant - theirs.log_determinant + squares) / 2)


def standard_errors(fitted: Fitted, free: tuple[Parameter, ...], threads: int) -> Values:
    """Observed information by differences of the gradient, and the delta method.

    A parameter at a bound is held there and gets no entry. None does if the rest are not at a
    strict maximum.
    """
    parameters, values, points = fitted.parameters, fitted.values, fitted.sample.points
    pilot = points[pilot_rows(points / units_of(parameters, points), seed=0)]
    offset, reach = nugget_offset(parameters, values, pilot), extents(parameters, points)
    transform = ParameterTransform(values, free, offset, reach)
    held = {*transform.at_bounds(np.clip(transform.position(values), *transform.bounds))}
    held |= {NUGGET} if values[NUGGET] < 2 * _STEP * offset else set()
    transform = ParameterTransform(
        values, tuple(key for key in free if key not in held), offset, reach
    )
    if not transform.moving:
        return {}
    centre = transform.position(values)

    def slope(step: Floats) -> Floats:
        moved = transform.values(centre + step)
        return transform.slope(moved, fitted.evaluate(parameters, moved, None, True, threads)[1][0])

    steps = _STEP * np.eye(len(centre))
    behind = [(slope(-step), 2) for step in steps] if fitted.sizes.rows <= _CHEAP else None
    behind = behind or [(slope(0 * centre), 1)] * len(steps)
    rows = np.array(
        [(back - slope(s)) / (n * _STEP) for s, (back, n) in zip(steps, behind, strict=True)]
    )
    sizes, axes = np.linalg.eigh((rows + rows.T) / 2)
    if sizes[0] <= 0:
        return {}
    spread = transform.stretch(transform.values(centre)) @ axes / np.sqrt(sizes)
    return dict(zip(transform.moving, np.linalg.norm(spread, axis=1).tolist(), strict=True))
