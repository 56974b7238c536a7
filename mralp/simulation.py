"""Random fields: from the prior, and given the data."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mralp import checks
from mralp.approximations import Adaptive, Approximation, resolve
from mralp.engine.arrays import Floats
from mralp.engine.covariance import Covariance
from mralp.engine.draws import draw_prior, extend
from mralp.engine.plan import Plan
from mralp.engine.resources import limited_threads, require_memory
from mralp.fitted import COLUMNS_AT_ONCE, Fitted
from mralp.kernels import Kernel
from mralp.layout import Layout, Rows
from mralp.parameters import Parameters

_DENSE_TARGETS = 1000
_CROWDED = 2000  # rows in a leaf, averaged by the time that they take


def simulate(
    X: ArrayLike,
    kernel: Kernel,
    *,
    nugget: float = 0.0,
    n_samples: int | None = None,
    lonlat: bool = False,
    approximation: str | Approximation = "balanced",
    n_threads: int | None = None,
    random_state: Any = None,
) -> Floats:
    """Draw a zero-mean field at the points X, plus errors of variance `nugget`.

    The result has the shape (len(X),), or (len(X), n_samples) if that is given.
    """
    layout = Layout.of(X, checks.table("X", X), None, lonlat)
    points, parameters = layout.read(X).points, Parameters.of(kernel, layout.axes)
    values, chosen = parameters.given(nugget), resolve(approximation)
    if missing := {parameters.name(key): None for key in parameters.keys if key not in values}:
        raise ValueError(f"To simulate, give a value for {', '.join(missing)}.")
    count = 1 if n_samples is None else checks.count("n_samples", n_samples)
    _require_room(len(points), count)
    chosen._check(points)
    covariance, seed = parameters.covariance(values), checks.seed(random_state)
    with limited_threads(checks.threads(n_threads)) as threads:
        plan = chosen._plan(points, covariance, seed, threads)
        draws = draw_prior(plan, covariance, count, np.random.default_rng(seed), threads)
    return draws[:, 0] if n_samples is None else draws


def _require_room(points: int, count: int) -> None:
    purpose = f"{count:,} draws at {points:,} points"
    require_memory(32.0 * points * count, purpose, "Ask for fewer draws at a time.")


def conditional_draws(
    fitted: Fitted, rows: Rows, count: int, rng: np.random.Generator, threads: int
) -> Floats:
    """Draws of trend + field given the data: targets x count.

    Many targets are conditioned by kriging: draw the prior at the observations and the targets
    together, and add the kriged difference between the real and the drawn observations.
    """
    size, observed = len(rows.points), fitted.plan.size
    _require_room(size, count)
    if size <= _DENSE_TARGETS:
        sizes, axes = np.linalg.eigh(fitted.predictive_covariance(rows, threads))
        noise = np.sqrt(np.maximum(sizes, 0))[:, None] * (
            axes.T @ rng.standard_normal((size, count))
        )
        return fitted.predict(rows, False, threads).T + axes @ noise
    errors = np.zeros(observed + size)
    errors[:observed] = fitted.covariance.nugget
    errors[:observed] += 0 if fitted.sample.noise is None else fitted.sample.noise
    covariance = replace(fitted.covariance, nugget=0.0, noise=errors)
    plan, results = _joint_plan(fitted, rows.points, covariance, threads), np.empty((size, count))
    for first in range(0, count, COLUMNS_AT_ONCE):
        part = results[:, first : first + COLUMNS_AT_ONCE]
        draws = draw_prior(plan, covariance, part.shape[1], rng, threads)
        differences = fitted.sample.values - draws[:observed]
        part[:] = draws[observed:] + fitted.predict_from(differences, rows, threads).T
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
