"""The way to the maximum of one sample's likelihood.

A plan has random parts and whole-number ranks, so the likelihood would jump if the plan followed
the parameters. Each round freezes one, and the rounds stop when planning again no longer matters.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.likelihood import Likelihood, Sample
from mralp._fit.optimiser import Descent, descend
from mralp._fit.parameters import NUGGET, Parameter, Parameters, Values, can_rescale, rescaled
from mralp._fit.transform import ParameterTransform, extents, nugget_offset
from mralp.approximations import Approximation

_MOST_ROUNDS = 10
STRIDE = 3.0  # how far, in logarithms, the parameters may go on one plan
_SETTLED = 0.5  # a later round that gains less log-likelihood than this is the last
_AT_BOUND = {
    ("length_scale", 0): "The field looks like pure noise; check the coordinates.",
    ("length_scale", 1): "The field looks like a trend; try a higher trend or a rougher kernel.",
    ("nugget", 1): "The data look like pure noise; check the coordinates.",
    ("nu", 0): "The field looks like pure noise; check the coordinates, or fix nu.",
    ("nu", 1): "The field is very smooth; use the Gaussian kernel, or fix nu.",
}


@dataclass(eq=False)
class SearchState:
    """One search, as it moves from likelihood to likelihood."""

    transform: ParameterTransform
    rescale: bool  # whether a factor on the whole covariance is profiled out
    position: Floats
    values: Values
    curvature: Floats | None = None
    log_likelihood: float = -math.inf
    settled: bool = False


@dataclass(eq=False)
class Maximiser:
    parameters: Parameters
    plan: Callable[[Sample, Approximation, Values], Likelihood]
    threads: int
    progress: Any
    evaluations: Counter[int] = field(default_factory=Counter)  # by the number of rows

    def start(
        self, sample: Sample, pilot: Sample, values: Values, free: tuple[Parameter, ...]
    ) -> SearchState:
        if rescale := can_rescale(free, values, sample.noise):
            largest = max((key for key in free if key.kind == "variance"), key=values.__getitem__)
            free = tuple(key for key in free if key != largest)
        offset = nugget_offset(self.parameters, values, pilot.points)
        transform = ParameterTransform(
            values, free, offset, extents(self.parameters, sample.points)
        )
        return SearchState(
            transform, rescale, np.clip(transform.position(values), *transform.bounds), values
        )

    def maximise(
        self,
        search: SearchState,
        sample: Sample,
        approximation: Approximation,
        tolerance: float,
        near: float,
    ) -> Likelihood:
        """Move the search to the maximum, and return the likelihood on the last plan."""
        frozen, likelihood = approximation._is_fixed(sample.size), None
        for number in range(_MOST_ROUNDS):
            if likelihood is None or not frozen:
                likelihood = None  # so that two plans are not held at once
                likelihood = self.plan(sample, approximation, search.values)
            start = search.position
            descent = self._round(search, likelihood, tolerance)
            moved = abs(search.position - start).max(initial=0)
            search.settled = moved < 0.99 * STRIDE and (
                (descent.converged and (frozen or moved < near))
                or (number > 0 and descent.gain < _SETTLED)
            )
            if search.settled:
                break
            search.curvature = search.curvature if moved < 1 and descent.converged else None
        assert likelihood is not None
        return likelihood

    def _round(self, search: SearchState, likelihood: Likelihood, tolerance: float) -> Descent:
        transform, scales, rows = search.transform, {}, likelihood.sample.size

        def objective(position: Floats) -> tuple[float, Callable[[], Floats]]:
            values = transform.values(position)
            covariance = self.parameters.covariance(values)
            found = likelihood(
                covariance, values[NUGGET], self.threads, keep=True, rescale=search.rescale
            )
            scales[tuple(position)] = found.scale
            self.evaluations[rows] += 1
            self.progress.set_postfix_str(f"{found.values[0]:,.2f} on {rows:,} rows", False)
            self.progress.update()

            def gradient() -> Floats:
                slopes = self.parameters.gradient(values, found.gradient(self.threads)[0])
                return -transform.slope(values, slopes)

            return -float(found.values[0]), gradient

        start, (lower, upper) = search.position, transform.bounds
        if transform.moving:
            box = np.maximum(lower, start - STRIDE), np.minimum(upper, start + STRIDE)
            descent = descend(objective, start, *box, tolerance, search.curvature)
        else:
            descent = Descent(start, objective(start)[0], 0.0, np.empty((0, 0)), True)
        search.position, search.curvature = descent.position, descent.curvature
        search.values = rescaled(
            transform.values(descent.position), scales[tuple(descent.position)]
        )
        search.log_likelihood = -descent.value
        return descent

    def problems(self, search: SearchState) -> Iterator[str]:
        label = self.parameters.label
        if not search.settled:
            yield (
                f"The estimates of {', '.join(map(label, search.transform.moving))} were still "
                f"moving after {_MOST_ROUNDS} plans. Start again from them, or try a finer "
                "approximation."
            )
        for key, end in search.transform.at_bounds(search.position).items():
            if (key, end) != (NUGGET, 0):  # a nugget of zero is an answer like any other
                yield (
                    f"{label(key)} stopped at its {'upper' if end else 'lower'} bound, "
                    f"{search.values[key]:.3g}. "
                    + _AT_BOUND.get((key.kind, end), "Check that the model suits the data.")
                )
