"""Maximum likelihood. Vecchia's likelihood finds the way, and the tree takes the last steps.

A plan has random parts and whole-number ranks, so the likelihood would jump if the plan followed
the parameters. Each round freezes one, and the rounds stop when planning again no longer matters.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._estimate.identifiability import require_information, without_copies
from mralp._estimate.optimiser import Ascent, Slope, ascend, learn_curvature, newton_step
from mralp._estimate.search_space import SearchSpace
from mralp._estimate.vecchia_search import GUIDING_FIELDS, Guide
from mralp._inference.engines.tree import TreeEngine
from mralp._inference.evaluation import Evaluation
from mralp._inference.likelihood import Likelihood
from mralp._inference.neighbours import Ordering
from mralp._model.component import Derivatives
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values, total_variance
from mralp._plan.resolution import distortion, isotropic_frame

MOST_ROUNDS = 10
STRIDE = 3.0  # how far, in logarithms, the parameters may go on one plan
NEAR = 0.5  # how far what a plan depends on may go before a new one is worth its time
SETTLED = 0.5  # a round that gains less log-likelihood than this is the last
_SMALL = 2000  # up to this many values, the search goes on until only rounding is left
# Tolerances in log-likelihood: for such data, and else for each parameter and for each row.
_TIGHT = 1e-8
_EACH_PARAMETER = 0.005
_EACH_ROW = 2e-6
_LOOSEST = 0.5
_ASTRAY = 0.5  # the change in a length scale's logarithm
_SECOND_STARTS = 2


@dataclass(eq=False)
class Estimate:
    values: Values
    likelihood: Likelihood  # on the last plan
    evaluation: Evaluation | None = None  # at these values, if it is at hand
    value: float = -math.inf
    evaluations: int = 0
    problems: tuple[str, ...] = ()
    copies: int = 0  # the repeated rows that the search left out


def estimate(
    sample: Sample,
    model: Model,
    engine: TreeEngine,
    given: Values,
    free: tuple[Parameter, ...],
    progress: Any,
    start: Values | None = None,
) -> Estimate:
    """Maximise over the free parameters. One neither free nor given comes from the guide.

    A `start` that is known to be near the maximum saves trying others.
    """

    def plan(rows: Sample, values: Values) -> Likelihood:
        covariance = model.covariance(values)
        return engine.likelihood(rows, covariance, values[NUGGET], model.method)

    unknown = tuple(key for key in model.keys if key in free or key not in given)
    require_information(sample, given, unknown)
    engine.check(sample)
    if not unknown:
        return Estimate(given, plan(sample, given))
    distinct = without_copies(sample)
    copies = sample.size - distinct.size
    ordering = Ordering(distinct.points, engine.seed, engine.threads)
    guide = Guide(distinct.mixed(GUIDING_FIELDS, engine.seed), model, unknown, ordering, progress)
    maxima = guide.maxima(given) if start is None else [guide.refined(start)]
    if not free:
        return Estimate(maxima[0], plan(sample, maxima[0]), copies=copies)
    is_frozen = engine.is_fixed(distinct)
    search = _TreeSearch(guide, partial(plan, distinct), is_frozen, sample.fields)
    best = search.climb(maxima[0])
    for values in [*maxima[1:], *search.second_starts(maxima[0], best)]:
        best.evaluation = None  # so that two are not held at once
        best = max(best, search.climb(values), key=lambda found: found.value)
    best.evaluations = search.evaluations
    best.copies = copies
    if copies:
        best.evaluation = None
        best.likelihood = plan(sample, best.values)
    return best


@dataclass(eq=False)
class _TreeSearch:
    guide: Guide
    plan: Callable[[Values], Likelihood]
    is_frozen: bool  # whether the plan is the same at all parameters
    fields: int
    evaluations: int = 0

    def climb(self, values: Values) -> Estimate:
        found = Estimate(values, self.plan(values))
        for number in range(MOST_ROUNDS):
            if number and not self.is_frozen:
                values = found.values
                del found  # so that two plans are not held at once
                found = Estimate(values, self.plan(values))
            transform = self.guide.transform(found.values, self.guide.score(found.values))
            ascent = self._round(found, transform)
            unhindered = abs(ascent.position - transform.start).max() < 0.99 * STRIDE
            is_sure = ascent.gain < SETTLED or self._drift(transform.base, found.values) < NEAR
            if settled := ascent.converged and unhindered and is_sure:
                break
        found.problems = tuple(problems_at(self.guide.model, transform, ascent.position, settled))
        return found

    def second_starts(self, guided: Values, reached: Estimate) -> list[Values]:
        """If the tree went far from the guide's maximum, the guide may have missed one, as it can
        with few rows of a smooth field in noise. The tree then judges the first guesses itself."""
        guide = self.guide
        model = self.guide.model
        if guide.sample.size * self.fields > _SMALL:
            return []
        if max(abs(math.log(reached.values[k] / guided[k])) for k in guide.extents) < _ASTRAY:
            return []

        def value(values: Values) -> float:
            self.evaluations += 1
            covariance = model.covariance(values)
            try:
                return reached.likelihood(covariance, values[NUGGET], guide.threads).value
            except np.linalg.LinAlgError:
                return -math.inf

        ranked = sorted(((value(each), each) for each in guide.starts), key=lambda pair: -pair[0])
        return [values for found, values in ranked[:_SECOND_STARTS] if found > -math.inf]

    def _round(self, found: Estimate, transform: SearchSpace) -> Ascent:
        """Move the estimate to the maximum on its plan."""
        model = self.guide.model
        threads = self.guide.threads
        progress = self.guide.progress
        start = transform.start
        lower, upper = transform.bounds
        rows = self.guide.sample.size
        lower = np.maximum(lower, start - STRIDE)
        upper = np.minimum(upper, start + STRIDE)

        def objective(position: Floats) -> tuple[float, Callable[[], Slope]]:
            values = transform.values(position)
            found.evaluation = None
            covariance = model.covariance(values)
            evaluation = found.likelihood(covariance, values[NUGGET], threads, keep=True)
            value = evaluation.value
            if position is start or value > found.value:
                found.values = values
                found.value = value
                found.evaluation = evaluation
            self.evaluations += 1
            progress.set_postfix_str(f"{value:,.2f} on {rows:,} rows", False)
            progress.update()

            def slope() -> Slope:
                slopes = model.gradient(values, Derivatives(evaluation.gradient(threads), {}))
                gradient = transform.slope(values, slopes)
                if position is not start:
                    return Slope(gradient, None)
                return Slope(gradient, self._curvature(transform, gradient, lower, upper))

            return value, slope

        count = rows * self.fields
        tolerance = _TIGHT if count <= _SMALL else tolerance_for(count, len(start))
        # Neighbours hardly see the long part of a sum, so a step may go as expected only by chance.
        thrifty = len(model.field.parts) == 1
        return ascend(objective, start, lower, upper, tolerance, thrifty)

    def _curvature(
        self, transform: SearchSpace, gradient: Floats, lower: Floats, upper: Floats
    ) -> Floats:
        """The guide's information, mended by how its gradient changes along the coming step.

        The two differ where the model does not fit the data.
        """
        guide = self.guide
        start = transform.start
        here, curvature = guide.slope(transform, start)
        assert curvature is not None
        factor = guide.sample.size * self.fields / guide.sample.values.size
        for _ in range(2):
            step = newton_step(gradient / factor, curvature, lower - start, upper - start)
            there = guide.slope(transform, start + step).gradient
            curvature = learn_curvature(curvature, step, here - there)
        return factor * curvature

    def _drift(self, old: Values, new: Values) -> float:
        """How much the things that decide a plan have changed, in logarithms.

        These are the shape of the anisotropy, and the field's detail beside the errors. The
        variance and the range can move far together, and change neither.
        """
        sample = self.guide.sample
        model = self.guide.model
        covariances = [model.covariance(values) for values in (old, new)]
        frames = [isotropic_frame(sample.points, covariance) for covariance in covariances]
        rows = [self.guide.score(values, near=old).row_variance for values in (old, new)]
        errors = [np.max(sample.planning_errors(v[NUGGET], total_variance(v))) for v in (old, new)]
        shares = np.divide(errors, rows) + 0.05
        return max(distortion(*frames), *abs(np.log([rows[1] / rows[0], shares[1] / shares[0]])))


def tolerance_for(rows: int, model: int) -> float:
    return max(_EACH_PARAMETER * model, min(_EACH_ROW * rows, _LOOSEST))


def problems_at(
    model: Model, transform: SearchSpace, position: Floats, settled: bool
) -> Iterator[str]:
    if not settled:
        yield (
            f"The estimates of {', '.join(map(model.label, transform.moving))} were still moving "
            f"after {MOST_ROUNDS} plans. Start again from them, or try a finer approximation."
        )
    yield from transform.problems(position)
