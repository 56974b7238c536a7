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

from mralp.approximations import Approximation
from mralp.engine.arrays import Floats
from mralp.estimation.chart import Chart, cushion_for, extents
from mralp.estimation.likelihood import Evaluation, Likelihood, Sample
from mralp.estimation.optimiser import Descent, descend
from mralp.estimation.parameters import NUGGET, Key, Parameters, Values, can_rescale, rescaled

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
class Track:
    """One search, as it moves from likelihood to likelihood."""

    chart: Chart
    rescale: bool  # whether a factor on the whole covariance is profiled out
    position: Floats
    values: Values
    curvature: Floats | None = None
    log_likelihood: float = -math.inf
    settled: bool = False


@dataclass(eq=False)
class Climber:
    parameters: Parameters
    plan: Callable[[Sample, Approximation, Values], Likelihood]
    threads: int
    progress: Any
    evaluations: Counter[int] = field(default_factory=Counter)  # by the number of rows

    def start(self, sample: Sample, pilot: Sample, values: Values, free: tuple[Key, ...]) -> Track:
        if rescale := can_rescale(free, values, sample.noise):
            largest = max((key for key in free if key.kind == "variance"), key=values.__getitem__)
            free = tuple(key for key in free if key != largest)
        cushion = cushion_for(self.parameters, values, pilot.points)
        chart = Chart(values, free, cushion, extents(self.parameters, sample.points))
        return Track(chart, rescale, np.clip(chart.position(values), *chart.bounds), values)

    def climb(
        self,
        track: Track,
        sample: Sample,
        approximation: Approximation,
        tolerance: float,
        near: float,
    ) -> Likelihood:
        """Move the track to the maximum, and return the likelihood on the last plan."""
        frozen, likelihood = approximation._is_fixed(len(sample.points)), None
        for number in range(_MOST_ROUNDS):
            if likelihood is None or not frozen:
                likelihood = None  # so that two plans are not held at once
                likelihood = self.plan(sample, approximation, track.values)
            start = track.position
            descent = self._round(track, likelihood, tolerance)
            moved = abs(track.position - start).max(initial=0)
            track.settled = moved < 0.99 * STRIDE and (
                (descent.converged and (frozen or moved < near))
                or (number > 0 and descent.gain < _SETTLED)
            )
            if track.settled:
                break
            track.curvature = track.curvature if moved < 1 and descent.converged else None
        assert likelihood is not None
        return likelihood

    def _round(self, track: Track, likelihood: Likelihood, tolerance: float) -> Descent:
        chart, scales, rows = track.chart, {}, likelihood.outline.rows

        def objective(position: Floats) -> tuple[float, Callable[[], Floats]]:
            values = chart.values(position)
            covariance = self.parameters.covariance(values, likelihood.sample.noise)
            found: Evaluation = likelihood(covariance, self.threads, True, track.rescale)
            scales[tuple(position)] = found.scale
            self.evaluations[rows] += 1
            self.progress.set_postfix_str(f"{found.values[0]:,.2f} on {rows:,} rows", False)
            self.progress.update()

            def gradient() -> Floats:
                slopes = self.parameters.gradient(values, found.gradient(self.threads))
                return -chart.slope(values, slopes)

            return -float(found.values[0]), gradient

        start, (lower, upper) = track.position, chart.bounds
        if chart.moving:
            box = np.maximum(lower, start - STRIDE), np.minimum(upper, start + STRIDE)
            descent = descend(objective, start, *box, tolerance, track.curvature)
        else:
            descent = Descent(start, objective(start)[0], 0.0, np.empty((0, 0)), True)
        track.position, track.curvature = descent.position, descent.curvature
        track.values = rescaled(chart.values(descent.position), scales[tuple(descent.position)])
        track.log_likelihood = -descent.value
        return descent

    def problems(self, track: Track) -> Iterator[str]:
        label = self.parameters.label
        if not track.settled:
            yield (
                f"The estimates of {', '.join(map(label, track.chart.moving))} were still moving "
                f"after {_MOST_ROUNDS} plans. Start again from them, or try a finer approximation."
            )
        for key, end in track.chart.at_bounds(track.position).items():
            if (key, end) != (NUGGET, 0):  # a nugget of zero is an answer like any other
                yield (
                    f"{label(key)} stopped at its {('lower', 'upper')[end]} bound, "
                    f"{track.values[key]:.3g}. "
                    + _AT_BOUND.get((key.kind, end), "Check that the model suits the data.")
                )
