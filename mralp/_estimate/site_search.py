"""Maximum likelihood with sites. As in search.py, each round freezes a plan.

A trial starts from the cavities of the best one so far, and its prior serves all of its sweeps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mralp._core.arrays import Floats, Integers
from mralp._data.sample import Sample
from mralp._estimate.identifiability import original_rows, require_information
from mralp._estimate.optimiser import Ascent, Slope, ascend, newton_step
from mralp._estimate.search import (
    MOST_ROUNDS,
    NEAR,
    SETTLED,
    STRIDE,
    Estimate,
    problems_at,
    tolerance_for,
)
from mralp._estimate.search_space import SearchSpace
from mralp._estimate.starts import find_site_starts, first_cavities
from mralp._estimate.vecchia_search import Guide
from mralp._inference.engines.tree import TreeEngine
from mralp._inference.neighbours import Ordering
from mralp._inference.propagation import UNSETTLED, FixedPoint, Propagation, tight
from mralp._messages import Argument, Problem, Text
from mralp._model.families.base import Family
from mralp._model.families.sites import Cavities, Sites
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._plan.resolution import (
    bulk_extent,
    detail_at,
    distortion,
    isotropic_frame,
    planning_errors,
)
from mralp._solver.covariance import to_frame

_SMALL = 500  # rows
_TIGHT = 1e-6  # their tolerance in log-likelihood
_NO_RANGE = 8.0  # the spacing of the rows, over the length scale
_HOPELESS = 1.0  # log-likelihood for each row, by which a start is below a maximum
_SUMMANDS = 10_000  # that give the first curvature
_PATIENCE = 3  # trials that do not settle, each a long wait, after which a large search gives up
GAVE_UP = Problem(
    "The search stopped short, as expectation propagation would not settle nearer to the maximum.",
    Text(
        "The family may not suit the data: if the field is rough in places, a Gaussian model with ",
        Argument("stationary", False),
        " is the better one.",
    ),
)


def rows_to_fit(rows: Sample, family: Family) -> Integers:
    """All but the copies. Counts and limits agree by chance, and are never taken for such."""
    by_chance = np.flatnonzero(~family.measures_field(rows.responses))
    if len(by_chance) == len(rows.points):
        return by_chance
    return np.union1d(original_rows(rows), by_chance)


@dataclass(frozen=True, eq=False)
class SiteSearch:
    rows: Sample  # after any transform
    model: Model
    engine: TreeEngine
    progress: Any

    @property
    def threads(self) -> int:
        return self.engine.threads

    @cached_property
    def ordering(self) -> Ordering:
        return Ordering(self.rows.points, self.engine.seed, self.threads)

    def spacing(self, frame: Floats | None) -> float:
        """Between the rows, if they were spread evenly over their box."""
        sides = bulk_extent(to_frame(self.rows.points[:: self.rows.size // 5000 | 1], frame))
        sides = np.sort(sides[sides > 0])[-2:] if sides.any() else np.ones(1)
        return float((sides.prod() / self.rows.size) ** (1 / len(sides)))

    def estimate(
        self, given: Values, free: tuple[Parameter, ...], start: Values | None = None
    ) -> Estimate:
        """Maximise over the parameters that are free or not given, perhaps from a known start."""
        rows = self.rows
        unknown = tuple(key for key in self.model.keys if key in free or key not in given)
        if not unknown or len(kept := rows_to_fit(rows, self.model.family)) == rows.size:
            return self._estimate(given, unknown, start)
        distinct = rows.subset(kept)
        found = replace(self, rows=distinct)._estimate(given, unknown, start)
        whole = self._estimate(found.values, (), None)
        whole.problems = tuple(dict.fromkeys(found.problems + whole.problems))
        return replace(whole, evaluations=found.evaluations, copies=rows.size - len(kept))

    def _estimate(
        self, given: Values, unknown: tuple[Parameter, ...], start: Values | None
    ) -> Estimate:
        stand_in = self.model.family.stand_in(self.rows, given, self.threads)
        is_exact = bool(self.model.family.measures_field(self.rows.responses).all())
        require_information(stand_in.sample, given, unknown, is_exact)
        self.engine.check(self.rows)
        starts = [stand_in.family.given() | given | (start or {})]
        if unknown and start is None:
            starts = find_site_starts(
                stand_in, self.rows, self.model, given, unknown, self.ordering, self.progress
            )
        best = None
        evaluations = 0
        planned = len(starts)
        for number, values in enumerate(starts):
            if best is not None:
                best.evaluation = None  # so that two are not held at once
            climb = Climb(self, values, first_cavities(stand_in, values))
            if best is None or number >= planned or climb.might_reach(best.value):
                found = climb.to_maximum(unknown)
                best = found if best is None or found.value > best.value else best
            evaluations += climb.evaluations
            del climb
            if number == planned - 1:
                starts += self._off_the_plateau(best.values, unknown)
        assert best is not None
        return replace(best, evaluations=evaluations)

    def _off_the_plateau(self, values: Values, unknown: tuple[Parameter, ...]) -> list[Values]:
        """Far below the rows' spacing a length scale has no slope, so a climb stays there."""
        covariance = self.model.covariance(values)
        frame = isotropic_frame(self.rows.points, covariance)
        factor = self.spacing(frame) / max(
            term.length_scale for term in covariance.in_frame(frame).terms
        )
        longer = {key: factor * values[key] for key in unknown if key.kind == "length_scale"}
        return [values | longer] if longer and factor > _NO_RANGE else []


class Climb:
    """From one start. `values` and `cavities` are those of the best trial so far."""

    def __init__(self, search: SiteSearch, values: Values, cavities: Cavities) -> None:
        self.search = search
        self.values = values
        self.cavities = cavities
        self.evaluations = 0
        self._is_frozen = search.engine.is_fixed(search.rows)
        self._patience = math.inf if search.rows.size <= _SMALL else _PATIENCE
        self._held: FixedPoint | None = None  # at these values, if it was the last trial
        self._plan()

    def might_reach(self, value: float) -> bool:
        return self._try(self.values, 1.0, value).value > value - _HOPELESS * self.search.rows.size

    def to_maximum(self, free: tuple[Parameter, ...]) -> Estimate:
        size = self.search.rows.size
        problems = list[str]()
        if not self._is_frozen:  # the first sites knew nothing of their neighbours
            self._settle(max(1e-4 * size, 1))
            if self._drift() > NEAR:
                self._plan()
        if free:
            problems += self._rounds(free)
        found = self._settle(tight(size) if self._patience else SETTLED)
        problems += [] if found.converged else [UNSETTLED]
        results = found.likelihood, found.evaluation, found.value
        return Estimate(self.values, *results, self.evaluations, tuple(problems))

    def _sites(self) -> Sites:
        if self._held is not None:
            return Sites.matching(self.cavities, self._held.tilted)
        search = self.search
        family = self.search.model.family.at(self.values)
        tilted = family.tilt(
            search.rows.responses, self.cavities, self.values[NUGGET], search.threads
        )
        return Sites.matching(self.cavities, tilted)

    def _plan(self) -> None:
        search = self.search
        sites = self._sites()
        values = self.values
        self._held = None
        self.__dict__.pop("_propagate", None)  # so that two plans are not held at once
        covariance = search.model.covariance(values)
        recipe = covariance, values[NUGGET], search.model.method
        plan = search.engine.likelihood(sites.as_sample(search.rows, values), *recipe)
        self._propagate = Propagation(search.rows, search.model, plan, search.threads)
        self._planned_for = values, sites.variance

    def _drift(self) -> float:
        """How much the things that decide a plan have changed since it was made, in logarithms.

        These are the shape of the anisotropy, and the field's detail beside the precise sites.
        """
        if self._is_frozen:
            return 0.0
        points = self.search.rows.points
        frames = []
        ratios = []
        for values, variance in (self._planned_for, (self.values, self._sites().variance)):
            covariance = self.search.model.covariance(values)
            frames.append(isotropic_frame(points, covariance))
            error = np.max(planning_errors(variance, covariance.variance))
            spacing = np.array([self.search.spacing(frames[-1])])
            ratios.append(error / detail_at(covariance.in_frame(frames[-1]), spacing)[0] + 0.05)
        return max(distortion(*frames), abs(math.log(ratios[1] / ratios[0])))

    def _try(self, values: Values, tolerance: float, rival: float | None = None) -> FixedPoint:
        prior = self._held.evaluation.prior if self._held and values is self.values else None
        self._held = None
        found = self._propagate(values, self.cavities, tolerance, prior, rival)
        self.evaluations += 1
        self.search.progress.set_postfix_str(f"{found.value:,.2f} in {found.sweeps} sweeps", False)
        self.search.progress.update()
        return found

    def _settle(self, tolerance: float) -> FixedPoint:
        if self._held is None or not self._held.error < tolerance:
            self._held = self._try(self.values, tolerance)
            self.cavities = self._held.cavities
        return self._held

    def _rounds(self, free: tuple[Parameter, ...]) -> list[str]:
        search = self.search
        size = self.search.rows.size
        tolerance = _TIGHT if size <= _SMALL else tolerance_for(size, len(free))
        reach = search.model.field.extents(search.rows.points)
        learned = None
        for _ in range(MOST_ROUNDS):
            row_variance = self._settle(tolerance / 10).row_variance
            row_variance *= search.model.family.nugget_resolution
            transform = SearchSpace(search.model, self.values, free, row_variance, reach)
            ascent = self._round(transform, tolerance, learned)
            if not self._patience:
                return [GAVE_UP]
            gradient = ascent.gradient
            curvature = ascent.curvature
            step = newton_step(gradient, curvature, *(transform.bounds - ascent.position))
            left = float(gradient @ step - step @ curvature @ step / 2)
            is_level = left < max(10 * tolerance, 0.01)
            is_near = self._drift() < NEAR
            # After a long way, the curvature that was learned on it may hide a slope.
            way = abs(ascent.position - transform.start).max()
            is_sure = (is_near and way < STRIDE / 2) or ascent.gain < SETTLED
            if settled := is_level and way < 0.99 * STRIDE and is_sure:
                break
            learned = curvature if is_level and way < STRIDE / 2 else None
            if not is_near:
                self._plan()
        return list(problems_at(search.model, transform, ascent.position, settled))

    def _round(self, transform: SearchSpace, tolerance: float, learned: Floats | None) -> Ascent:
        start = transform.start
        lower, upper = transform.bounds
        best = -math.inf

        def objective(position: Floats) -> tuple[float, Callable[[], Slope]]:
            nonlocal best
            if position is start:
                found = self._settle(tolerance / 10)
            elif not self._patience:
                raise np.linalg.LinAlgError(GAVE_UP)
            else:
                found = self._try(transform.values(position), tolerance / 10, best)
                if not found.converged:
                    self._patience -= 1
                    raise np.linalg.LinAlgError(UNSETTLED)
            if found.value > best:
                best = found.value
                self._held = found
                self.values = found.values
                self.cavities = found.cavities

            def slope() -> Slope:
                gradient = transform.slope(found.values, found.gradient(self.search.threads))
                if position is not start:
                    return Slope(gradient, None)
                return Slope(
                    gradient, self._curvature(found, transform) if learned is None else learned
                )

            return found.value, slope

        lower = np.maximum(lower, start - STRIDE)
        upper = np.minimum(upper, start + STRIDE)
        return ascend(objective, start, lower, upper, tolerance)

    def _curvature(self, found: FixedPoint, transform: SearchSpace) -> Floats:
        """Vecchia's information about the kernel, and the spread of the family's scores."""
        search = self.search
        values = found.values
        blocks = []
        own = tuple(key for key in transform.moving if key in search.model.family.keys)
        if shared := tuple(key for key in transform.moving if key not in own):
            sample = found.likelihood.sample.here()
            guide = Guide(sample, search.model, shared, search.ordering, search.progress)
            guide.use(_SUMMANDS)
            blocks.append(guide.vecchia(values).score(guide.model, values, shared).information)
        if own:
            scores = np.array([found.tilted.scores[key.kind] for key in own])
            blocks.append(scores @ scores.T)
        stretch = transform.jacobian(values)
        return stretch.T @ block_diag(*blocks) @ stretch
