"""The pilot search: from many starts to a few maxima of Vecchia's likelihood.

Each start is taken to its maximum on a small subsample of the rows. Those that still have a chance
go on to larger ones, until one is left or all rows are in.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._estimate.guesses import best_guesses
from mralp._estimate.optimiser import Slope, ascend
from mralp._estimate.search_space import SearchSpace
from mralp._inference.engines.vecchia import Score, Vecchia, VecchiaEngine
from mralp._inference.neighbours import Ordering, Subsample
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values, can_rescale, rescaled, total_variance

_FIRST_SUBSAMPLE = 1500
_GROWTH = 8
_LARGEST_SUBSAMPLE = 400_000
_LAST_SHARE = 0.1  # of the rows, at least; the tree's first step mends what they leave
_LAST_SUBSAMPLE = 5000
_FIRST_NEIGHBOURS = 15
_NEIGHBOURS = 30
_MOST_ROUNDS = 4  # of finding neighbours in the metric that has been reached
_MOST_MAXIMA = 3
PILOT_REPLICATES = 8  # the work on each subsampled row grows with their square
# Differences in log-likelihood over the subsample, and not the rows that it stands for.
_TOLERANCE = 0.01
_ROUGH_TOLERANCE = 0.15
_SAME = 0.2
_JOINED = 0.5
_DECIDED = 25.0
_JOINING_DISTANCE = 0.5  # in the coordinates of the search


class Maximum(NamedTuple):
    values: Values
    score: Score


class _Junction:
    """Notes when a Newton step aims at a known maximum, in likelihood and in distance."""

    def __init__(self, known: Sequence[Maximum], space: SearchSpace, loss: float) -> None:
        self._places = [(each, space.position(each.values)) for each in known]
        self._loss = loss
        self.goal: Maximum | None = None

    def is_reached(self, aim: Floats, curvature: Floats) -> bool:
        for maximum, position in self._places:
            miss = aim - position
            if abs(miss).max() < _JOINING_DISTANCE and miss @ curvature @ miss / 2 < self._loss:
                self.goal = maximum
        return self.goal is not None


@dataclass(eq=False)
class PilotSearch:
    sample: Sample
    model: Model
    free: tuple[Parameter, ...]
    ordering: Ordering
    progress: Any
    rough_rows: int | None = None  # the last subsample, if it is only to compare models

    def __post_init__(self) -> None:
        self.model = self.model.gaussian_part
        self.extents = self.model.field.extents(self.sample.points)
        self.threads = self.ordering.threads
        self.guesses: list[Values] = []  # of the last search for maxima
        self._count = 0.0
        self.use(_FIRST_SUBSAMPLE)

    def use(self, count: float) -> None:
        """A subsample of about so many rows."""
        if count == self._count:
            return
        self._count = count
        self._subsample = Subsample.sampled(self.ordering.rank, count)
        self._weight = float(self._subsample.weights.max())
        self._can_grow = self._weight > 1 and count < _LARGEST_SUBSAMPLE
        neighbours = _FIRST_NEIGHBOURS if count == _FIRST_SUBSAMPLE else _NEIGHBOURS
        self._engine = VecchiaEngine(self.ordering, self._subsample, neighbours)
        self._last: Vecchia | None = None
        self._scored: tuple[Vecchia, Values, Score] | None = None  # the last, as it is asked again

    def on(self, sample: Sample) -> "PilotSearch":
        """With the same subsample and neighbours, for other values at these points."""
        twin = copy.copy(self)
        twin.sample = sample
        twin._last = self._last and self._last.on(sample)
        return twin

    def refined(self, values: Values) -> Values:
        """The maximum near some values, on a subsample as large as the last of `maxima`."""
        self.use(self._enough)
        return self.maximise(values).values

    @property
    def _enough(self) -> float:
        return self.rough_rows or float(
            np.clip(_LAST_SHARE * len(self.sample.points), _LAST_SUBSAMPLE, _LARGEST_SUBSAMPLE)
        )

    def maxima(self, given: Values) -> list[Values]:
        """The best one, and any that the tree might prefer."""
        while self._can_grow and not self._is_typical():
            self.use(_GROWTH * self._count)
        maxima = self._maximise_all(self._guesses(given))
        while self._can_grow and self._may_be_noise(maxima[0]):  # a faint field needs many rows
            self.use(min(_GROWTH * self._count, _LARGEST_SUBSAMPLE))
            maxima = self._maximise_all([maxima[0].values, *self._guesses(given)])
        enough = self._enough
        while self._can_grow and (self._count < enough or len(maxima) > 1):
            count = min(_GROWTH * self._count, _LARGEST_SUBSAMPLE)
            self.use(enough if self._count < enough < 2 * count else count)
            maxima = self._maximise_all([each.values for each in maxima])
        return [each.values for each in maxima[:_MOST_MAXIMA]]

    def _guesses(self, given: Values) -> list[Values]:
        held = {key: value for key, value in given.items() if key not in self.free}
        settings = self._subsample, self.ordering
        starts = best_guesses(self.sample, self.model, held, *settings)
        if given != held:
            starts = best_guesses(self.sample, self.model, given, *settings) + starts
        self.guesses = starts
        return starts

    def _is_typical(self) -> bool:
        """Whether the subsample varies about as all rows do. It may miss rare large values."""
        residuals = self.sample.residuals[:, 0]
        return bool(residuals[self._subsample.rows].var() >= 0.1 * residuals.var())

    def _may_be_noise(self, best: Maximum) -> bool:
        if not all(key in self.free for key in best.values if key.kind == "variance"):
            return False
        flat = rescaled(best.values, 1e-12) | {NUGGET: best.values[NUGGET]}
        if NUGGET in self.free:
            flat[NUGGET] += total_variance(best.values)
        score = self.score(flat, near=best.values)
        value = (
            score.rescaled_value if can_rescale(self.free, flat, self.sample.noise) else score.value
        )
        return best.score.value - value < _DECIDED * self._weight

    def _maximise_all(self, starts: list[Values]) -> list[Maximum]:
        """The distinct maxima that are not clearly below another, the best first."""
        maxima: list[Maximum] = []
        for start in starts:
            reached = self.maximise(start, maxima)
            if not any(reached is each for each in maxima):
                maxima.append(reached)
        maxima.sort(key=lambda each: -each.score.value)
        kept: list[Maximum] = []
        for each in maxima:
            close = maxima[0].score.value - each.score.value < _DECIDED * self._weight
            if not kept or (close and not any(self._same(each, other) for other in kept)):
                kept.append(each)
        return kept

    def _same(self, one: Maximum, other: Maximum) -> bool:
        """Whether the likelihood is level all the way between them."""
        space = self.space(one.values, one.score)
        middle = space.values((space.start + space.position(other.values)) / 2)
        lowest = min(one.score.value, other.score.value)
        if abs(one.score.value - other.score.value) < _SAME * self._weight:
            return True
        return self.score(middle, near=other.values).value > lowest - _SAME * self._weight

    def maximise(self, values: Values, known: Sequence[Maximum] = ()) -> Maximum:
        """It gives one of the `known` maxima as soon as it is plainly heading there."""
        tolerance = _ROUGH_TOLERANCE if self.rough_rows else _TOLERANCE
        for _ in range(_MOST_ROUNDS):
            vecchia = self.vecchia(values)
            before = self.score(values)
            space = self.space(values, before)
            objective = partial(self._objective, vecchia, space)
            lower, upper = space.bounds
            junction = _Junction(known, space, _JOINED * self._weight)
            ascent = ascend(
                objective,
                space.start,
                lower,
                upper,
                tolerance * self._weight,
                is_known=junction.is_reached,
            )
            if junction.goal is not None and junction.goal.score.value > ascent.value:
                return junction.goal
            known = known if junction.goal is None else ()
            values = space.values(ascent.position)
            score = self.score(values)
            self.progress.set_postfix_str(f"{score.value:,.2f} by neighbours", False)
            self.progress.update()
            is_level = score.row_variance > 0.3 * before.row_variance and junction.goal is None
            if self.vecchia(values) is vecchia and is_level:
                break
        return Maximum(values, score)

    def _objective(
        self, vecchia: Vecchia, space: SearchSpace, position: Floats
    ) -> tuple[float, Callable[[], Slope]]:
        values = space.values(position)
        score = vecchia.score(self.model, values, self.free)
        self._scored = vecchia, values, score
        stretch = space.jacobian(values)
        slope = Slope(score.gradient @ stretch, stretch.T @ score.information @ stretch)
        return score.value, lambda: slope

    def vecchia(self, values: Values) -> Vecchia:
        """With neighbours in about the metric of these parameters."""
        recipe = self.sample, self.model.covariance(values), values[NUGGET]
        if self._last is None or self._engine.is_stale(self._last, *recipe):
            self._last = self._engine.likelihood(*recipe, self.model.method)
        return self._last

    def score(self, values: Values, near: Values | None = None) -> Score:
        vecchia = self.vecchia(near or values)
        if self._scored is None or self._scored[:2] != (vecchia, values):
            self._scored = vecchia, values, vecchia.score(self.model, values)
        return self._scored[2]

    def space(self, values: Values, score: Score) -> SearchSpace:
        return SearchSpace(self.model, values, self.free, score.row_variance, self.extents)

    def slope(self, space: SearchSpace, position: Floats) -> Slope:
        return self._objective(self.vecchia(space.base), space, position)[1]()
