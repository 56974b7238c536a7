"""Joint draws of the field, given the data."""

from dataclasses import replace

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.fitted import COLUMNS_AT_ONCE, Fitted, Targets
from mralp._plan.fronts import extend
from mralp._solver.covariance import Covariance
from mralp._solver.draws import draw_prior, require_room
from mralp._solver.plan import Plan
from mralp.approximations import Adaptive

_DENSE_TARGETS = 1000
_CROWDED = 2000  # rows in a leaf, averaged by the time that they take


def conditional_draws(
    fitted: Fitted, targets: Targets, count: int, rng: np.random.Generator, threads: int
) -> Floats:
    """Draws of trend + field given the data: targets x count.

    Many targets are conditioned by kriging: draw the prior at the observations and the targets
    together, and add the kriged difference between the real and the drawn observations.
    """
    size, observed = len(targets.points), fitted.plan.size
    require_room(size, count)
    if size <= _DENSE_TARGETS:
        sizes, axes = np.linalg.eigh(fitted.predictive_covariance(targets, threads))
        noise = np.sqrt(np.maximum(sizes, 0))[:, None] * (
            axes.T @ rng.standard_normal((size, count))
        )
        return fitted.predict(targets, False, threads).T + axes @ noise
    errors = np.zeros(observed + size)
    errors[:observed] = fitted.covariance.nugget
    errors[:observed] += 0 if fitted.sample.noise is None else fitted.sample.noise
    covariance = replace(fitted.covariance, nugget=0.0, noise=errors)
    plan, results = (
        _joint_plan(fitted, targets.points, covariance, threads),
        np.empty((size, count)),
    )
    for first in range(0, count, COLUMNS_AT_ONCE):
        part = results[:, first : first + COLUMNS_AT_ONCE]
        draws = draw_prior(plan, covariance, part.shape[1], rng, threads)
        differences = fitted.sample.values - draws[:observed]
        part[:] = draws[observed:] + fitted.predict_from(differences, targets, threads).T
    return results


def _joint_plan(fitted: Fitted, points: Floats, covariance: Covariance, threads: int) -> Plan:
    """The model's own plan, unless the targets crowd its leaves; then a default plan for all."""
    plan = fitted.plan
    if plan.sparsity is None:
        before = plan.own * plan.tree.is_leaf
        after = before + np.bincount(
            plan.tree.locate(points, threads, plan.frame), None, len(before)
        )
        work, usual = ((sizes.astype(float) ** 3).sum() for sizes in (after, before))
        roomy = work <= max(8 * usual, _CROWDED**2 * max(after.sum() / 4, 8 * _CROWDED))
    else:
        roomy = len(points) <= max(10_000, plan.size)
    if roomy:
        return extend(plan, points, threads)
    everywhere = np.vstack([fitted.sample.points, points])
    Adaptive()._check(everywhere)
    return Adaptive()._plan(everywhere, covariance, 0, threads)
