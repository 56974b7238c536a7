"""Draws from the prior, and plans that cover new points as well as the observations."""

import numpy as np

from mralp._core import draws
from mralp._core.arrays import Floats
from mralp._core.state import Part
from mralp._solver.covariance import Covariance
from mralp._solver.plan import Plan
from mralp._solver.resources import require_memory
from mralp._solver.upward import with_least_jitter
from mralp._solver.walk import Walk


def require_room(points: int, count: int) -> None:
    purpose = f"{count:,} draws at {points:,} points"
    require_memory(32.0 * points * count, purpose, "Ask for fewer draws at a time.")


def draw_prior(
    plan: Plan, covariance: Covariance, count: int, rng: np.random.Generator, threads: int
) -> Floats:
    """Field plus errors at the plan's points, in the caller's order: n x count."""

    def attempt(walk: Walk) -> Floats:
        results = rng.standard_normal((plan.size + plan.panels.rank.sum(), count))
        walk.state.set_root(np.empty((0, count)), None)
        walk.state.set_results(results)
        walk.run([Part.POSTERIOR], draws.draw)
        return results[np.argsort(plan.tree.order)]

    return with_least_jitter(attempt, plan, covariance, np.empty((plan.size, 0)), threads)
