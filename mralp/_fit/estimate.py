"""Maximum likelihood, on a ladder of ever costlier likelihoods.

An exact fit to a small pilot sample comes first. Larger samples and then all rows follow on coarse
plans, and each hands its optimum and its curvature on, so the plan that was asked for needs only a
few steps.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.likelihood import Likelihood, Sample
from mralp._fit.parameters import NUGGET, Parameter, Parameters, Values
from mralp._fit.search import STRIDE, Maximiser
from mralp._fit.starts import (
    clustered_rows,
    has_residuals,
    pilot_rows,
    require_information,
    search_grid,
    units_of,
)
from mralp.approximations import MOST_DIMENSIONS, Adaptive, Approximation, resolve

_SMALL = 2000  # no more rows than this need no ladder
_RUNG = 8  # each sample is this many times the last
_COARSE = Adaptive(detail=0.5, exact_up_to=0)
_NEAR = 0.3  # how far, in logarithms, the parameters may go before a new plan is worth its time
# The optimiser's tolerances, in log-likelihood: for small data, for each parameter
# of large data, and for the rungs.
_TIGHT, _LOOSE, _ROUGH = 1e-8, 0.005, 0.1


@dataclass(eq=False)
class Estimate:
    values: Values
    likelihood: Likelihood  # on the last plan
    evaluations: int = 0  # of all rows
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Estimator:
    sample: Sample
    parameters: Parameters
    seed: int
    threads: int
    progress: Any

    def estimate(
        self, approximation: Approximation, given: Values, free: tuple[Parameter, ...]
    ) -> Estimate:
        """Maximise over the free parameters. Any that is neither free nor given gets a start."""
        sample, size = self.sample, self.sample.size
        unknown = tuple(key for key in self.parameters.keys if key in free or key not in given)
        require_information(sample, given, unknown)
        approximation._check(sample.points)
        if not unknown:
            return Estimate(given, self._plan(sample, approximation, given))
        scaled = sample.points / units_of(self.parameters, sample.points)
        pilot = self._pilot(sample, scaled)
        maximiser = Maximiser(self.parameters, self._plan, self.threads, self.progress)
        starts = self._starts(maximiser, pilot, given, unknown)
        if not free:
            return Estimate(starts[0], self._plan(sample, approximation, starts[0]))

        searches = [maximiser.start(sample, pilot, values, free) for values in starts]
        for rung in self._rungs(sample, scaled, approximation):
            for search in searches:
                if rung is sample and size > len(sample.points):
                    search.curvature = None
                maximiser.maximise(search, rung, _COARSE, _ROUGH, near=STRIDE / 2)
            searches = [max(searches, key=lambda search: search.log_likelihood)]
            if rung is not sample:
                searches[0].curvature = _grown(searches[0].curvature)
        del scaled
        tolerance = _TIGHT if size <= _SMALL else _LOOSE * len(free)
        ends = (
            (maximiser.maximise(t, sample, approximation, tolerance, _NEAR), t) for t in searches
        )
        likelihood, search = max(ends, key=lambda end: end[1].log_likelihood)
        problems = list(maximiser.problems(search))
        return Estimate(search.values, likelihood, maximiser.evaluations[size], problems)

    def _pilot(self, sample: Sample, scaled: Floats) -> Sample:
        rows = pilot_rows(scaled, self.seed)
        if has_residuals(pilot := sample.subset(rows), sample):
            return pilot
        return sample.subset(np.union1d(rows, np.argsort(abs(sample.residuals[:, 0]))[-20:]))

    def _starts(
        self, maximiser: Maximiser, pilot: Sample, given: Values, free: tuple[Parameter, ...]
    ) -> list[Values]:
        """The pilot's optima, best first. Those from the given values win a near tie."""
        exact, held = resolve("exact"), {key: v for key, v in given.items() if key not in free}
        likelihood = self._plan(pilot, exact, dict.fromkeys(self.parameters.keys, 1.0))
        found = []
        for known in [given, held] if given != held else [given]:
            for start in search_grid(likelihood, self.parameters, known, self.threads):
                search = maximiser.start(pilot, pilot, start, free)
                maximiser.maximise(search, pilot, exact, _LOOSE, STRIDE)
                bonus = 1 if known is given else 0
                found.append((search.log_likelihood + bonus, search.values))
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

    def _plan(self, sample: Sample, approximation: Approximation, values: Values) -> Likelihood:
        covariance, nugget = self.parameters.covariance(values), values[NUGGET]
        return Likelihood.planned(
            sample, approximation, covariance, nugget, self.seed, self.threads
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
