"""A smaller variance for a field on the log scale, where the likeliest one makes means explode.

Zeros only bound such a field from above. Around one colony in an empty survey, the likelihood is
therefore nearly level from a sensible variance to a huge one. The Gaussian posterior of a huge one
has an upper tail that the zeros rule out, and under the exponential that tail is all of the mean.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from mralp._data.geometry import hull_targets, search_in
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._estimate.search import search
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.forms import inference_for
from mralp._inference.propagation import UNSETTLED
from mralp._messages import Problem
from mralp._model.families.links import LOG
from mralp._model.parameters import total_variance

_HARMLESS = 10.0  # a variance that leaves no such tails
_TAIL = 2.33  # standard deviations: the 99% quantile
_EXPLOSIVE = 0.02  # the share of the map's total that may come from means beyond that quantile
_TAMED = 1e-4  # and the share that is aimed for, once it was more
_AFFORDABLE = 2.0  # a loss of log-likelihood that stays within a 95% interval


def restrained(
    fitted: Fitted, engine: PlanningEngine, progress: Any
) -> tuple[Fitted, Problem | None]:
    """The variance is halved for as long as that is needed, and the data do not object."""
    threads = engine.threads
    record = fitted.record
    variances = [key for key in fitted.values if key.kind == "variance"]
    if fitted.model.family.link != LOG or not set(variances) <= set(record.free):
        return fitted, None
    free = tuple(key for key in record.free if key not in variances)
    best = fitted
    highest = fitted.posterior.log_likelihood(threads)
    limit = _EXPLOSIVE
    while total_variance(best.values) > _HARMLESS and _excess(best, threads) > limit:
        limit = _TAMED
        halved = best.values | {key: best.values[key] / 2 for key in variances}
        inference = inference_for(fitted.model, fitted.observed, threads)
        estimate = search(inference, engine, halved, free, progress, near=halved)
        record.evaluations += estimate.evaluations
        if highest - estimate.value > _AFFORDABLE or UNSETTLED in estimate.problems:
            break
        model = fitted.model.at(estimate.values)
        best = replace(fitted, model=model, values=estimate.values, posterior=estimate.posterior)
        record.problems = estimate.problems
    if best is fitted:
        return fitted, None
    loss = highest - best.posterior.log_likelihood(threads)
    return best, Problem(
        "The values are zero or tiny over much of the map, which leaves the field's variance "
        f"nearly open. It is held at {total_variance(best.values):.3g}, as the likeliest, "
        f"{total_variance(fitted.values):.3g}, makes the means there explode; that costs "
        f"{max(loss, 0):.1f} in log-likelihood.",
        "Trust the map more than the estimates of the variance and the length scale.",
    )


def _excess(fitted: Fitted, threads: int) -> float:
    """What means beyond their own quantiles add to the total of a map of the data's hull."""
    sample = fitted.sample
    rng = np.random.default_rng(fitted.record.seed)
    space = fitted.model.field.space
    if not space.dimensions:
        return 0.0
    places = sample.points[:, : space.dimensions]
    points = hull_targets(places, space.on_sphere, rng)
    nearest = search_in(places).query(points)[1]
    points = np.hstack([points, sample.points[nearest, space.dimensions :]])
    mu, variance = fitted.posterior.predict(Targets(points, sample.basis[nearest]), True, threads)
    sigma = np.sqrt(variance)
    whole = logsumexp(mu + variance / 2)
    tame = logsumexp(mu + sigma * np.minimum(sigma / 2, _TAIL))
    return math.expm1(min(whole - tame, 100))
