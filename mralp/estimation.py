"""Maximum likelihood, on a ladder of ever costlier likelihoods.

An exact fit to a small pilot sample comes first. Larger samples and then all rows follow on coarse
plans, and each hands its optimum and its curvature on, so the plan that was asked for needs only a
few steps.

A plan has random parts and whole-number ranks, so the likelihood would jump if the plan followed
the parameters. Each round freezes one, and the rounds stop when planning again no longer matters.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mralp.approximations import MOST_DIMENSIONS, Adaptive, Approximation, resolve
from mralp.chart import Chart, cushion_for, extents
from mralp.engine.arrays import Floats
from mralp.identifiable import has_residuals, require_information
from mralp.likelihood import Evaluation, Likelihood, Sample
from mralp.optimiser import Descent, descend
from mralp.parameters import NUGGET, Key, Parameters, Values, can_rescale, rescaled
from mralp.starts import clustered_rows, search_grid, units_of

PILOT = {"size": 450, "scattered": 150, "cluster": 15}
_SMALL = 2000  # no more rows than this need no ladder
_RUNG = 8  # each sample is this many times the last
_COARSE = Adaptive(detail=0.5, exact_up_to=0)
_MOST_ROUNDS = 10
_STRIDE = 3.0  # how far, in logarithms, the parameters may go on one plan
_NEAR = 0.3  # how far they may go before a new plan is worth its time
_SETTLED = 0.5  # a later round that gains less log-likelihood than this is the last
# The optimiser's tolerances, in log-likelihood: for small data, for each parameter
# of large data, and for the rungs.
_TIGHT, _LOOSE, _ROUGH = 1e-8, 0.005, 0.1
_AT_BOUND = {
    ("length_scale", 0): "The field looks like pure noise; check the coordinates.",
    ("length_scale", 1): "The field looks like a trend; try a higher trend or a rougher kernel.",
    ("nugget", 1): "The data look like pure noise; check the coordinates.",
    ("nu", 0): "The field looks like pure noise; check the coordinates, or fix nu.",
    ("nu", 1): "The field is very smooth; use the Gaussian kernel, or fix nu.",
}


@dataclass(eq=False)
class Estimate:
    values: Values
    likelihood: Likelihood  # on the last plan
    evaluations: int = 0  # of all rows
    problems: list[str] = field(default_factory=list)


@dataclass(eq=False)
class _Track:
    """One search, as it moves from likelihood to likelihood."""

    chart: Chart
    rescale: bool  # whether a factor on the whole covariance is profiled out
    position: Floats
    values: Values
    curvature: Floats | None = None
    log_likelihood: float = -math.inf
    settled: bool = False


@dataclass(eq=False)
class Estimator:
    parameters: Parameters
    seed: int
    threads: int
    progress: Any
    cluster: Any = None  # where all the rows are, if the sample only stands for them or is a copy
    _evaluations: dict[int, int] = field(default_factory=dict)

    def estimate(
        self, sample: Sample, approximation: Approximation, given: Values, free: tuple[Key, ...]
    ) -> Estimate:
        """Maximise over the free parameters. Any that is neither free nor given gets a start."""
        self._whole, size = (
            sample,
            len(sample.points) if self.cluster is None else self.cluster.size,
        )
        unknown = tuple(key for key in self.parameters.keys if key in free or key not in given)
        require_information(sample, given, unknown)
        approximation._check(sample.points)
        if not unknown:
            return Estimate(given, self._plan(sample, approximation, given))
        scaled = sample.points / units_of(self.parameters, sample.points)
        pilot = self._pilot(sample, scaled)
        starts = self._starts(pilot, given, unknown)
        if not free:
            return Estimate(starts[0], self._plan(sample, approximation, starts[0]))

        tracks = [self._track(sample, pilot, values, free) for values in starts]
        for rung in self._rungs(sample, scaled, approximation):
            for track in tracks:
                if rung is sample and size > len(sample.points):
                    track.curvature = None
                self._climb(track, rung, _COARSE, _ROUGH, near=_STRIDE / 2)
            tracks = [max(tracks, key=lambda track: track.log_likelihood)]
            if rung is not sample:
                tracks[0].curvature = _grown(tracks[0].curvature)
        del scaled
        tolerance = _TIGHT if size <= _SMALL else _LOOSE * len(free)
        ends = ((self._climb(t, sample, approximation, tolerance, _NEAR), t) for t in tracks)
        likelihood, track = max(ends, key=lambda end: end[1].log_likelihood)
        count = self._evaluations[size]
        return Estimate(track.values, likelihood, count, list(self._problems(track)))

    def _pilot(self, sample: Sample, scaled: Floats) -> Sample:
        rows = clustered_rows(scaled, **PILOT, seed=self.seed)
        if has_residuals(pilot := sample.subset(rows), sample):
            return pilot
        return sample.subset(np.union1d(rows, np.argsort(abs(sample.residuals[:, 0]))[-20:]))

    def _starts(self, pilot: Sample, given: Values, free: tuple[Key, ...]) -> list[Values]:
        """The pilot's optima, best first. Those from the given values get the benefit of doubt."""
        exact, held = resolve("exact"), {key: v for key, v in given.items() if key not in free}
        likelihood = self._plan(pilot, exact, dict.fromkeys(self.parameters.keys, 1.0))
        found = []
        for known in [given, held] if given != held else [given]:
            for start in search_grid(likelihood, self.parameters, known, self.threads):
                track = self._track(pilot, pilot, start, free)
                self._climb(track, pilot, exact, _LOOSE, _STRIDE)
                found.append((track.log_likelihood + (known is given), track.values))
        found.sort(key=lambda pair: -pair[0])
        return [values for _, values in found[: len(self.parameters.parts)]]

    def _rungs(self, sample: Sample, scaled: Floats, last: Approximation) -> Iterator[Sample]:
        rows, dimensions = sample.points.shape
        if rows <= _SMALL or dimensions > MOST_DIMENSIONS:
            return
        for steps in range(int(math.log(rows / _SMALL, _RUNG)), 0, -1):
            size = rows // _RUNG**steps
            part = sample.subset(clustered_rows(scaled, size, size // 10, 100, self.seed))
            if has_residuals(part, sample):
                yield part
        if not (isinstance(last, Adaptive) and last.detail <= _COARSE.detail):
            yield sample

    def _track(
        self, sample: Sample, pilot: Sample, values: Values, free: tuple[Key, ...]
    ) -> _Track:
        if rescale := can_rescale(free, values, sample.noise):
            largest = max((key for key in free if key.kind == "variance"), key=values.__getitem__)
            free = tuple(key for key in free if key != largest)
        cushion = cushion_for(self.parameters, values, pilot.points)
        chart = Chart(values, free, cushion, extents(self.parameters, sample.points))
        return _Track(chart, rescale, np.clip(chart.position(values), *chart.bounds), values)

    def _plan(self, sample: Sample, approximation: Approximation, values: Values) -> Likelihood:
        covariance = self.parameters.covariance(values, sample.noise)
        if self.cluster is not None and sample is self._whole:
            return self.cluster.likelihood(approximation, covariance, self.seed, self.threads)
        plan = approximation._plan(sample.points, covariance, self.seed, self.threads)
        return Likelihood(sample, plan)

    def _climb(
        self,
        track: _Track,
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
                likelihood = self._plan(sample, approximation, track.values)
            start = track.position
            descent = self._round(track, likelihood, tolerance)
            moved = abs(track.position - start).max(initial=0)
            track.settled = moved < 0.99 * _STRIDE and (
                (descent.converged and (frozen or moved < near))
                or (number > 0 and descent.gain < _SETTLED)
            )
            if track.settled:
                break
            track.curvature = track.curvature if moved < 1 and descent.converged else None
        assert likelihood is not None
        return likelihood

    def _round(self, track: _Track, likelihood: Likelihood, tolerance: float) -> Descent:
        chart, scales, rows = track.chart, {}, likelihood.outline.rows

        def objective(position: Floats) -> tuple[float, Callable[[], Floats]]:
            values = chart.values(position)
            covariance = self.parameters.covariance(values, likelihood.sample.noise)
            found: Evaluation = likelihood(covariance, self.threads, True, track.rescale)
            scales[tuple(position)] = found.scale
            self._evaluations[rows] = self._evaluations.get(rows, 0) + 1
            self.progress.set_postfix_str(f"{found.values[0]:,.2f} on {rows:,} rows", False)
            self.progress.update()

            def gradient() -> Floats:
                slopes = self.parameters.gradient(values, found.gradient(self.threads))
                return -chart.slope(values, slopes)

            return -float(found.values[0]), gradient

        start, (lower, upper) = track.position, chart.bounds
        if chart.moving:
            box = np.maximum(lower, start - _STRIDE), np.minimum(upper, start + _STRIDE)
            descent = descend(objective, start, *box, tolerance, track.curvature)
        else:
            descent = Descent(start, objective(start)[0], 0.0, np.empty((0, 0)), True)
        track.position, track.curvature = descent.position, descent.curvature
        track.values = rescaled(chart.values(descent.position), scales[tuple(descent.position)])
        track.log_likelihood = -descent.value
        return descent

    def _problems(self, track: _Track) -> Iterator[str]:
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


def _grown(curvature: Floats | None) -> Floats | None:
    """The curvature to expect on the next rung.

    What the neighbours determine grows with the rows. What is still poorly known, such as a range
    as long as the domain, hardly does.
    """
    if curvature is None or not curvature.size:
        return curvature
    sizes, axes = np.linalg.eigh(curvature)
    return axes * (sizes * np.clip(np.sqrt(abs(sizes)), 1, _RUNG)) @ axes.T
