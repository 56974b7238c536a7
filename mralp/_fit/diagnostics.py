"""How good a fit is: leave-one-out, the loss to the approximation, and standard errors."""

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.fitted import Fitted
from mralp._fit.likelihood import Likelihood, Sample
from mralp._fit.parameters import NUGGET, Parameter, Values
from mralp._fit.starts import pilot_rows, units_of
from mralp._fit.transform import ParameterTransform, extents, nugget_offset
from mralp._plan.resolution import typical_error
from mralp._solver.jitter import JITTERS
from mralp._solver.local import LocalPosterior, draw_prior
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
    likelihood, covariance, size = fitted.likelihood, fitted.covariance, fitted.sample.size
    evaluation = first = fitted.evaluation(threads)
    noise = np.zeros(size) if fitted.sample.noise is None else fitted.sample.noise
    prior = covariance.variance + fitted.nugget + noise
    error, variance, extra = np.zeros((3, size))
    rows = np.ones(size, bool)
    for number in range(_MOST_ROUNDS):
        if number:
            noisier, jitters = likelihood.with_noise(noise + extra), (first.jitter, *JITTERS)
            evaluation = noisier(
                covariance, fitted.nugget, threads, keep=True, known=first.prior, jitters=jitters
            )
        assert isinstance(evaluation.posterior, LocalPosterior)
        placed = evaluation.posterior.precisions(evaluation.coefficients(), threads)
        weighted, inner, explained = likelihood.solver.collect(placed).T
        # The precision is zero where one row alone determines a coefficient of the trend.
        found = 1 / np.maximum(inner - explained, 1e-12 / prior)
        error[rows], variance[rows] = (weighted * found)[rows], (found - extra)[rows]

        rounding = _ROUNDING * covariance.variance * inner**2
        least = 1 / np.maximum(abs(inner - explained) + rounding, 1 / prior)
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
    points, noise, nugget = fitted.sample.points, fitted.sample.noise, fitted.nugget
    rng, error = np.random.default_rng(fitted.record.seed), typical_error(nugget, noise)
    reference = finer._plan(points, covariance, error, fitted.record.seed, threads)
    draws = draw_prior(reference, covariance, noise, nugget, _DRAWS, rng, threads)
    sample = Sample(points, np.empty((len(points), 0)), draws, noise, restricted=False)
    ours, theirs = (
        Likelihood.on(sample, p)(covariance, nugget, threads) for p in (plan, reference)
    )
    return max(0.0, float(np.mean(theirs.values - ours.values)))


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
    if values[NUGGET] < 2 * _STEP * offset:
        held.add(NUGGET)
    transform = ParameterTransform(
        values, tuple(key for key in free if key not in held), offset, reach
    )
    if not transform.moving:
        return {}
    centre = transform.position(values)

    def slope(step: Floats) -> Floats:
        moved = transform.values(centre + step)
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
