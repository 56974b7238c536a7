"""Joint draws of the field, given the data."""

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.fitted import Fitted, Targets, column_chunks
from mralp._plan.fronts import extend
from mralp._plan.resolution import typical_error
from mralp._solver.local import draw_prior
from mralp._solver.memory import require_memory
from mralp._solver.plan import Plan
from mralp.approximations import Adaptive

_DENSE_TARGETS = 1000
_CROWDED = 2000  # rows in a leaf, averaged by the time that they take


def require_room_for_draws(points: int, count: int) -> None:
    purpose = f"{count:,} draws at {points:,} points"
    require_memory(32.0 * points * count, purpose, "Ask for fewer draws at a time.")


def conditional_draws(
    fitted: Fitted, targets: Targets, count: int, rng: np.random.Generator, threads: int
) -> Floats:
    """Draws of trend + field given the data: targets x count.

    Many targets are conditioned by kriging: draw the prior at the observations and the targets
    together, and add the kriged difference between the real and the drawn observations.
    """
    size, observed = len(targets.points), fitted.plan.size
    require_room_for_draws(size, count)
    if size <= _DENSE_TARGETS:
        sizes, axes = np.linalg.eigh(fitted.predictive_covariance(targets, threads))
        noise = np.sqrt(np.maximum(sizes, 0))[:, None] * (
            axes.T @ rng.standard_normal((size, count))
        )
        return fitted.predict(targets, False, threads).T + axes @ noise
    errors = np.zeros(observed + size)
    errors[:observed] = fitted.nugget
    if fitted.sample.noise is not None:
        errors[:observed] += fitted.sample.noise
    plan, results = _joint_plan(fitted, targets.points, errors, threads), np.empty((size, count))
    for columns in column_chunks(count):
        part = results[:, columns]
        draws = draw_prior(plan, fitted.covariance, errors, 0.0, part.shape[1], rng, threads)
        differences = fitted.sample.values - draws[:observed]
        kriged = fitted.predict(targets, False, threads, responses=differences)
        part[:] = draws[observed:] + kriged.T
    return results


def _joint_plan(fitted: Fitted, points: Floats, errors: Floats, threads: int) -> Plan:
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
    return Adaptive()._plan(everywhere, fitted.covariance, typical_error(0, errors), 0, threads)
