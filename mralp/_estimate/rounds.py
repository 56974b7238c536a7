"""From one start to a maximum of the likelihood, in rounds that each keep their solver.

The rounds stop when a new solver would no longer matter.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._estimate.curvature import Curvature
from mralp._estimate.optimiser import MOST_STEPS, Ascent, Slope, ascend, newton_step
from mralp._estimate.search_space import SearchSpace
from mralp._inference.base import Inference, Inferred
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.posterior import GaussianPosterior
from mralp._inference.propagation import UNSETTLED, tight
from mralp._messages import Argument, Problem, Text
from mralp._model.parameters import Parameter, Values

MOST_ROUNDS = 10
# Matrices soon need new axes and a new curvature, so their first rounds are short.
_STEPS_OF_TABLES = (12, 12, 12, 25, 25, 50, 50, *[MOST_STEPS] * MOST_ROUNDS)
_CATCHING_UP = 10  # rounds, in which a start must be on course to reach a rival
_STRIDE = 3.0  # how far, in logarithms, the parameters may go in one round
_SETTLED = 0.5  # a round that gains less log-likelihood than this is the last
_HOPELESS = 1.0  # log-likelihood for each row, by which a start is below a maximum
_PATIENCE = 3  # trials that do not converge, each a long wait, after which a large search gives up
_FEW_ROWS = 500  # with which it never does
_BUDGET = 6  # for each parameter: of sweeps beyond a trial's first two, where they may wander
_MANY_VALUES = 20_000  # of several responses, whose likelihood is then nearly quadratic
_FEW_VALUES = 2000  # that are quick to condition on exactly
GAVE_UP = Problem(
    "The search stopped short, as expectation propagation would not settle nearer to the maximum.",
    Text(
        "The family may not suit the data: if the field is rough in places, a Gaussian model with ",
        Argument("stationary", False),
        " is the better one.",
    ),
)


@dataclass(eq=False)
class Estimate:
    values: Values
    posterior: GaussianPosterior  # on the last solver
    value: float = -math.inf
    evaluations: int = 0
    problems: tuple[str, ...] = ()
    copies: int = 0  # the repeated rows that the search left out


class Rounds:
    """`values` are those of the best trial so far."""

    def __init__(
        self, inference: Inference, engine: PlanningEngine, values: Values, progress: Any
    ) -> None:
        self.values = values
        self.evaluations = 0
        self._inference = inference
        self._engine = engine
        self._progress = progress
        self._size = inference.rows.size
        self._patience = math.inf if self._size <= _FEW_ROWS else _PATIENCE
        self._value = -math.inf
        self._noise = 0.0  # the most that any trial has shown
        self._sweeps_left = (
            _BUDGET * len(inference.model.keys) if inference.may_wander else math.inf
        )
        self._held: Inferred | None = None  # at these values, if it was the last trial
        self._plan()

    def might_reach(self, value: float) -> bool:
        inferred = self._try(self.values, 1.0, value)
        if inferred.converged:
            self._accept(inferred)
        return inferred.value > value - _HOPELESS * self._size

    def warm_up(self) -> None:
        """The first sites knew nothing of each other, so a plan for them may be stale at once."""
        if self._inference.is_exact or self._engine.is_fixed(self._inference.rows):
            return
        self._settle(max(1e-4 * self._size, 1))
        if self._is_stale():
            self._plan()

    def maximise(
        self, free: tuple[Parameter, ...], curvature: Curvature, rival: float = -math.inf
    ) -> Estimate:
        """It may stop short, if it is plainly going to end below a `rival` value."""
        self.warm_up()
        return self.estimate(self._run(free, curvature, rival))

    def estimate(self, problems: Sequence[Problem] = ()) -> Estimate:
        """At the best values so far."""
        if self._inference.is_exact:  # its posterior can wait until it is needed
            final = self._held or self._inference(self.values, 0.0)
        else:
            tolerance = max(tight(self._size), self._inference.slack / 10)
            final = self._settle(tolerance if self._patience else _SETTLED)
        if not final.converged:
            problems = [*problems, UNSETTLED]
        return Estimate(
            self.values, final.posterior, self._value, self.evaluations, tuple(problems)
        )

    def _plan(self) -> None:
        self._held = None
        self._inference.plan(self._engine, self.values)

    def _is_stale(self) -> bool:
        return self._inference.is_stale(self._engine, self.values)

    def _try(
        self,
        values: Values,
        tolerance: float,
        rival: float | None = None,
        for_gradient: bool = False,
    ) -> Inferred:
        prior = self._held.posterior.prior if self._held and values is self.values else None
        self._held = None  # so that two are not held at once
        inferred = self._inference(values, tolerance, prior, rival)
        inferred.posterior.for_gradient = for_gradient
        self.evaluations += 1
        self._noise = max(self._noise, inferred.noise)
        self._sweeps_left -= max(inferred.sweeps - 2, 0)
        self._progress.set_postfix_str(f"{inferred.value:,.2f} on {self._size:,} rows", False)
        self._progress.update()
        return inferred

    def _accept(self, inferred: Inferred) -> None:
        self.values = inferred.values
        self._value = inferred.value
        self._held = inferred
        self._inference.resume_from(inferred)

    def _settle(self, tolerance: float, for_gradient: bool = False) -> Inferred:
        """At the best values."""
        if self._held is None or not self._held.error < tolerance + self._held.floor:
            self._accept(self._try(self.values, tolerance, for_gradient=for_gradient))
        assert self._held is not None
        return self._held

    def _tolerance(self, parameters: int) -> float:
        """In log-likelihood. With few values it goes on until little but rounding is left."""
        count = self._size * self._inference.rows.replicates
        if self._inference.is_exact and count <= _FEW_VALUES:
            return 1e-8
        if count <= _FEW_ROWS:
            return 1e-6
        return max(0.005 * parameters, min(2e-6 * count, _SETTLED))

    def _run(
        self, free: tuple[Parameter, ...], curvature: Curvature, rival: float
    ) -> list[Problem]:
        inference = self._inference
        tolerance = max(self._tolerance(len(free)), inference.slack)
        settled_gain = max(_SETTLED, 3 * inference.slack)
        extents = inference.model.field.extents(inference.rows.points)
        learned = None
        rounds = _STEPS_OF_TABLES if inference.model.responses else (MOST_STEPS,) * MOST_ROUNDS
        for steps in rounds:
            settled = self._settle(tolerance / 10, for_gradient=True)
            row_variance = inference.row_variance(settled.posterior)
            gradient = settled.gradient() if inference.model.responses else None
            del settled  # so that two are not held at once
            if not inference.model.responses:  # whose matrices are measured by all of it
                row_variance *= inference.nugget_resolution
            space = SearchSpace(inference.model, self.values, free, row_variance, extents, gradient)
            ascent = self._round(space, tolerance, learned, curvature, steps)
            if not self._patience:
                return [GAVE_UP]
            if space.is_local and ascent.value + _CATCHING_UP * ascent.gain < rival:
                return []
            is_level = self._is_level(ascent, space, tolerance)
            is_stale = self._is_stale()
            way = abs(ascent.position - space.start).max()
            # After a long way, the curvature that was learned on it may hide a slope.
            is_short = way < _STRIDE / 2
            is_sure = (is_short and not is_stale) or ascent.gain < max(settled_gain, self._noise)
            if any(len(places) > 1 for places in space.idle(self.values)):
                is_sure = ascent.gain < 10 * tolerance  # new axes may show a way out of a corner
            if is_level and is_sure and way < 0.99 * _STRIDE:
                return space.problems(ascent.position)
            learned = ascent.curvature if is_level and is_short and not space.is_local else None
            if is_stale:
                self._plan()
        moving = Problem(
            f"The estimates of {', '.join(map(inference.model.label, free))} were still moving "
            f"after {len(rounds)} plans.",
            "Start again from them, or try a finer approximation.",
        )
        return [moving, *space.problems(ascent.position)]

    def _is_level(self, ascent: Ascent, space: SearchSpace, tolerance: float) -> bool:
        """The errors of sweeps can shrink the trust region, and so end an ascent on a slope."""
        if self._inference.is_exact:
            return ascent.converged
        step = newton_step(ascent.gradient, ascent.curvature, *(space.bounds - ascent.position))
        left = float(ascent.gradient @ step - step @ ascent.curvature @ step / 2)
        return left < max(10 * tolerance, 0.01, 2 * self._noise)

    def _round(
        self,
        space: SearchSpace,
        tolerance: float,
        learned: Floats | None,
        curvature: Curvature,
        steps: int,
    ) -> Ascent:
        inference = self._inference
        box = np.clip(space.bounds, space.start - _STRIDE, space.start + _STRIDE)

        def first_curvature(inferred: Inferred, gradient: Floats) -> Floats:
            return curvature(inferred, space, gradient, box) if learned is None else learned

        def objective(position: Floats) -> tuple[float, Callable[[], Slope]]:
            is_first = position is space.start
            if is_first:
                inferred = self._settle(tolerance / 10)
            else:
                inferred = self._step_to(space.values(position), tolerance / 10)

            def slope() -> Slope:
                gradient = space.slope(inferred.values, inferred.gradient())
                return Slope(
                    gradient, first_curvature(inferred, gradient) if is_first else None, self._noise
                )

            return inferred.value, slope

        # Neighbours hardly see the long part of a sum, so a step may go as expected only by chance.
        thrifty = inference.is_exact and len(inference.model.field.parts) == 1
        thrifty &= not space.is_local or self._size > _MANY_VALUES
        return ascend(objective, space.start, box[0], box[1], tolerance, thrifty, most_steps=steps)

    def _step_to(self, values: Values, tolerance: float) -> Inferred:
        """An error tells the optimiser that the step went too far."""
        if self._sweeps_left <= 0:
            self._patience = 0
        if not self._patience:
            raise np.linalg.LinAlgError(GAVE_UP)
        inferred = self._try(values, tolerance, self._value)
        if not inferred.converged:
            self._patience -= 1
            raise np.linalg.LinAlgError(UNSETTLED)
        if inferred.value > self._value:
            self._accept(inferred)
        return inferred
