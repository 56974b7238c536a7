"""The log-likelihood that an approximation loses."""

import math
from dataclasses import replace

import numpy as np

from mralp._core.arrays import Integers
from mralp._data.sample import SILENT_ERROR, Sample
from mralp._estimate.fitted import Fitted
from mralp._inference.likelihood import Likelihood
from mralp._inference.posterior import GaussianPosterior
from mralp._plan.adaptive import plan_exact
from mralp._plan.group_loss import loss_of
from mralp._plan.resolution import planning_errors
from mralp._solver.local import draw_prior
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.plan import Plan
from mralp._solver.sums.plan import SumPlan
from mralp.approximations import Adaptive, resolve

_EXACT_UP_TO = 4000  # rows, for which the exact model judges the approximation
_WHOLE_UP_TO = 30_000  # rows
_WINDOWED = 6000  # more rows are judged by so many, in windows
_WINDOWS = 6
_DRAWS = 32


def approximation_error(fitted: Fitted, threads: int) -> float:
    """The mean loss on data that follow the model: a Kullback-Leibler divergence."""
    plan = fitted.plan
    if isinstance(plan, SumPlan):
        return _of_sum(fitted, plan, threads)
    if isinstance(plan, GroupPlan):
        return _of_groups(fitted, plan, threads)
    return _of_tree(fitted, plan, threads)


def _of_sum(fitted: Fitted, plan: SumPlan, threads: int) -> float:
    """That of each block's solver alone, and that of the knots."""
    if fitted.solver_name == "exact":
        return 0.0
    loss = plan.loss
    main = plan.main_of(fitted.covariance)
    for rows, own in plan.blocks if plan.main else ():
        assert own is not None
        sample = fitted.sample.bare(rows, plan.dimensions)
        posterior = GaussianPosterior(Likelihood.on(sample, own, "ml"), main, fitted.nugget)
        loss += approximation_error(replace(fitted, posterior=posterior), threads)
    return loss


def _of_groups(fitted: Fitted, plan: GroupPlan, threads: int) -> float:
    """It is half of what the log-determinant is too large by."""
    sample = fitted.sample
    evaluation = fitted.posterior.evaluation(threads, keep=False)
    nugget = fitted.nugget + evaluation.added_nugget
    if plan.size > _EXACT_UP_TO:
        return loss_of(plan, fitted.covariance, sample.error_variances(nugget), threads)
    exact = Likelihood.on(sample, plan_exact(sample.points), "ml")
    least = exact(fitted.covariance, nugget, threads).posterior.log_determinant
    return max(0.0, evaluation.posterior.log_determinant - least) / 2


def _of_tree(fitted: Fitted, plan: Plan, threads: int) -> float:
    """On draws from a finer model, which give it a standard error of about √loss / 4.

    In a large data set it is measured in a few windows, and scaled up.
    """
    covariance = fitted.covariance
    nugget = fitted.nugget
    sample = fitted.sample
    if len(plan.own) == 1:
        return 0.0
    used = fitted.record.approximation
    seed = fitted.record.seed
    rng = np.random.default_rng(seed)
    rows = np.arange(plan.size)
    if plan.size > _WHOLE_UP_TO:
        rows = _windows(plan, sample.unlabelled.shape[1], rng)
    points = sample.points[rows]
    noise = sample.error_variances(nugget)[rows]
    detail = np.clip(1.8 * used.detail if isinstance(used, Adaptive) else 0, 1.5, 4)
    finer = resolve("exact") if plan.size <= _EXACT_UP_TO else Adaptive(detail=detail)
    errors = planning_errors(noise, covariance.variance)
    reference = finer._plan(points, covariance, errors, seed, threads)
    draws = draw_prior(reference, covariance, noise, 0.0, _DRAWS, rng, threads)
    judge = Sample(points, np.empty((len(rows), 0)), draws, noise)
    theirs = Likelihood.on(judge, reference, "ml")(covariance, 0.0, threads).values

    # The other rows drop out of the fitted plan by having errors so large that they say nothing.
    huge = SILENT_ERROR * (covariance.variance + nugget)
    data = np.zeros((plan.size, _DRAWS))
    errors = np.full(plan.size, huge)
    data[rows] = draws
    errors[rows] = noise
    masked = Sample(sample.points, np.empty((plan.size, 0)), data, errors)
    prior = fitted.posterior.evaluation(threads, keep=False).prior
    ours = Likelihood.on(masked, plan, "ml")(covariance, 0.0, threads, known=prior).values
    ours += (plan.size - len(rows)) * math.log(2 * math.pi * (huge + covariance.variance)) / 2
    return max(0.0, float(np.mean(theirs - ours))) * plan.size / len(rows)


def _windows(plan: Plan, dimensions: int, rng: np.random.Generator) -> Integers:
    """The rows around centres that are spread evenly through the tree."""
    points = plan.tree.points[:dimensions]
    size = int(max(_WINDOWED, 0.04 * plan.size)) // _WINDOWS
    centres = ((np.arange(_WINDOWS) + rng.random(_WINDOWS)) * plan.size / _WINDOWS).astype(int)
    squares = (((points - points[:, [centre]]) ** 2).sum(axis=0) for centre in centres)
    return np.unique([plan.tree.order[np.argpartition(each, size)[:size]] for each in squares])
