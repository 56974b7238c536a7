"""Answers about several targets together: their covariance, averages and draws.

The default plan is made for the data. Each target alone is served well by it, but two on either
side of a cut share only what the data there can see: too little in a gap, beyond the data or on a
fine grid. So these answers come from a new plan, whose knots also serve the targets.
Where neighbours do the kriging, the answers come from sequential.py.
"""

from dataclasses import replace

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._data.sample import Sample, column_chunks
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._plan.fronts import extend, first_rows
from mralp._predict import posteriors, sequential
from mralp._predict.prior_draws import draw_terms
from mralp._solver.cache import CACHE
from mralp._solver.covariance import Covariance
from mralp._solver.joint import require_room_for_matrix
from mralp._solver.local import draw_prior
from mralp._solver.memory import require_memory
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.neighbours.solver import GroupPosterior
from mralp._solver.plan import Plan
from mralp._solver.protocol import Coefficients, Posterior
from mralp._solver.sums.plan import SumPlan
from mralp.approximations import Adaptive, Neighbours

_DENSE_TARGETS = 1000
_MOST_SERVED = 100_000  # targets that shape the plan on which the data are conditioned
_MOST_KEPT = 30_000  # rows and targets; a larger plan for one answer is not worth the cache
_SMALL_VOLUME = 30_000  # rows and targets
_CROWDING_OUT = 500_000  # targets, whose draws take far longer than a kept prior would save
_CROWDED = 2000  # rows in a leaf, averaged by the time that they take


def _detail(fitted: Fitted) -> float:
    used = fitted.record.approximation
    return used.detail if isinstance(used, Adaptive | Neighbours) else 1


def _plan_with(
    fitted: Fitted, points: Floats, threads: int, part: tuple[Sample, Covariance] | None = None
) -> Plan:
    """A default plan for the observations, or a `part`'s, and then the points without errors."""
    sample, covariance = part or (fitted.sample, fitted.covariance)
    detail = _detail(fitted)
    if (
        sample.unlabelled.shape[1] > 2
    ):  # a volume's plan is the coarsest, and a small one has time to spare
        spare = np.clip(_SMALL_VOLUME / (sample.size + len(points)), 1, 8)
        detail = min(detail * spare ** (1 / 3), 4)
    approximation = Adaptive(detail=detail, exact_up_to=0)
    everywhere = np.vstack([sample.points, points])
    errors = np.zeros(sample.size + len(points))
    errors[: sample.size] = sample.planning_errors(fitted.nugget, covariance.variance)
    approximation._check(covariance.unlabelled(everywhere))
    return approximation._plan(everywhere, covariance, errors, 0, threads)


def _is_sequential(plan: object) -> bool:
    return isinstance(plan, GroupPlan) and not plan.kriges_on_tree


def _blocks_serving(fitted: Fitted, plan: SumPlan, points: Floats, threads: int) -> SumPlan:
    blocks = list(plan.blocks)
    main = plan.main_of(fitted.covariance)
    for number, _, own in plan.deal(points):
        if number is None or len(own) < 2:
            continue
        rows, before = blocks[number]
        is_exact = before is None or (isinstance(before, Plan) and len(before.own) == 1)
        if not (is_exact or _is_sequential(before)):
            part = fitted.sample.bare(rows, plan.dimensions), main
            served = first_rows(_plan_with(fitted, own, threads, part), len(rows))
            blocks[number] = blocks[number]._replace(plan=served)
    are_same = all(a is b for a, b in zip(blocks, plan.blocks, strict=True))
    return plan if are_same else replace(plan, blocks=tuple(blocks))


def serving(fitted: Fitted, points: Floats, threads: int) -> tuple[Fitted, Plan | None]:
    """The same model on a plan that serves the points; and that plan with all of them, if made.

    The exact solution needs none, and the paper's approximations are wanted as they are printed.
    """
    is_automatic = isinstance(fitted.record.approximation, Adaptive | Neighbours)
    if not is_automatic or fitted.solver_name == "exact" or _is_sequential(fitted.plan):
        return fitted, None
    if len(points) < 2:
        return fitted, None
    some = points
    if len(points) > _MOST_SERVED:
        some = points[np.random.default_rng(0).choice(len(points), _MOST_SERVED, replace=False)]
    if isinstance(fitted.plan, SumPlan):
        whole = _blocks_serving(fitted, fitted.plan, some, threads)
        return fitted if whole is fitted.plan else fitted.on_plan(whole), None
    plan = _plan_with(fitted, some, threads)
    served = fitted.on_plan(first_rows(plan, fitted.sample.size))
    served.posterior.keeps_prior = plan.size <= _MOST_KEPT
    return served, plan if some is points else None


def _kriging(fitted: Fitted, threads: int) -> tuple[Posterior, Coefficients]:
    return fitted.posterior.for_kriging(threads).first_replicate(threads)


def covariance_on_plan(fitted: Fitted, targets: Targets, threads: int) -> Floats:
    if not len(targets.points):
        return np.empty((0, 0))
    matrix = posteriors.covariance(*_kriging(fitted, threads), targets, threads)
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
    return matrix


def predictive_covariance(fitted: Fitted, targets: Targets, threads: int) -> Floats:
    require_room_for_matrix(len(targets.points), len(targets.points), 0)
    return covariance_on_plan(serving(fitted, targets.points, threads)[0], targets, threads)


def variances_of_weighted_sums(
    served: Fitted, targets: Targets, groups: Integers, weights: Floats, threads: int
) -> Floats:
    return posteriors.variances_of_sums(
        *_kriging(served, threads), targets, groups, weights, threads
    )


def require_room_for_draws(points: int, count: int) -> None:
    purpose = f"{count:,} draws at {points:,} points"
    require_memory(32.0 * points * count, purpose, "Ask for fewer draws at a time.")


def conditional_draws(
    fitted: Fitted, targets: Targets, count: int, rng: np.random.Generator, threads: int
) -> Floats:
    """Draws of trend + field given the data, with `count` columns for each replicate in turn.

    Many targets are conditioned by kriging: draw the prior at the observations and the targets
    together, and add the kriged difference between the real and the drawn observations.
    """
    size = len(targets.points)
    observed = fitted.plan.size
    everywhere = size + (observed // 4 if size > _DENSE_TARGETS else 0)
    require_room_for_draws(everywhere, count * fitted.sample.replicates)
    count = len(replicates := np.arange(fitted.sample.replicates).repeat(count))
    if size > _CROWDING_OUT:
        CACHE.release()
    served, plan = serving(fitted, targets.points, threads)
    is_stacked = fitted.sample.is_stacked
    if size <= _DENSE_TARGETS and not (is_stacked and fitted.solver_name == "neighbours"):
        sizes, axes = np.linalg.eigh(covariance_on_plan(served, targets, threads))
        root = axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T
        means = served.posterior.predict(targets, False, threads).T[:, replicates]
        return means + root @ rng.standard_normal((size, count))
    own = fitted.plan
    if _is_sequential(own) and not is_stacked:
        means = fitted.posterior.predict(targets, False, threads).T[:, replicates]
        posterior, coefficients = _kriging(fitted, threads)
        assert isinstance(posterior, GroupPosterior)
        return means + sequential.drawn_errors(
            posterior, coefficients, targets, count, rng, threads
        )
    if is_stacked or isinstance(own, SumPlan):
        plan = None  # each term is drawn apart
    elif served is fitted and isinstance(own, Plan) and _has_room(own, targets.points, threads):
        plan = extend(own, targets.points, threads)
    else:
        plan = plan or _plan_with(fitted, targets.points, threads)
    errors = np.zeros(observed + size)
    results = np.empty((size, count))
    errors[:observed] = fitted.sample.error_variances(fitted.nugget)
    differences = np.empty((observed, count))
    for columns in column_chunks(count) if plan else [slice(None)]:
        part = results[:, columns]
        if plan is None:
            points = np.vstack([fitted.sample.points, targets.points])
            draws = draw_terms(fitted.covariance, points, _detail(fitted), count, rng, threads)
            draws += np.sqrt(errors)[:, None] * rng.standard_normal(draws.shape)
        else:
            draws = draw_prior(plan, fitted.covariance, errors, 0.0, part.shape[1], rng, threads)
        part[:] = draws[observed:]
        differences[:, columns] = fitted.sample.values[:, replicates[columns]] - draws[:observed]
    del plan, draws  # before the data are conditioned on
    for columns in column_chunks(count):
        kriged = served.posterior.predict(
            targets, False, threads, responses=differences[:, columns]
        )
        results[:, columns] += kriged.T
    return results


def _has_room(plan: Plan, points: Floats, threads: int) -> bool:
    """Whether the points can join the plan's leaves without crowding them."""
    if plan.sparsity is not None:
        return len(points) <= max(10_000, plan.size)
    before = plan.own * plan.tree.is_leaf
    after = before + np.bincount(plan.tree.locate(points, threads, plan.frame), None, len(before))
    work, usual = ((sizes.astype(float) ** 3).sum() for sizes in (after, before))
    return bool(work <= max(8 * usual, _CROWDED**2 * max(after.sum() / 4, 8 * _CROWDED)))
