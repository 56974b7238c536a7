"""Maximum likelihood: a fit to a pilot sample, then rounds on all rows.

A plan has random parts and whole-number ranks, so the likelihood would jump if the plan followed
the parameters. Each round freezes one, and the rounds stop when planning again no longer matters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mralp.approximations import Approximation, resolve
from mralp.engine.arrays import Floats
from mralp.engine.resolution import distinct_rows
from mralp.kernels import Kernel
from mralp.likelihood import Likelihood, Sample
from mralp.optimiser import Descent, descend
from mralp.parameters import (
    NAMES,
    Chart,
    Values,
    can_rescale,
    covariance_at,
    named_gradient,
    rescaled,
)
from mralp.starts import PILOT_SIZE, pilot_rows, search_grid

_MOST_ROUNDS = 10
_STRIDE = 3.0  # how far, in logarithms, the parameters may go on one plan
_SETTLED = 0.5  # a round that gains less log-likelihood than this is the last
_TIGHT, _LOOSE = 1e-8, 2e-3  # the optimiser's tolerances, for small samples and for large ones
_SMALL = 2000
_AT_BOUND = {
    ("length_scale", 0): "The field looks like pure noise; check the coordinates.",
    ("length_scale", 1): "The field looks like a trend; try a higher trend or a rougher kernel.",
    ("nugget", 1): "The data look like pure noise; check the coordinates.",
}


@dataclass(eq=False)
class Estimate:
    values: Values
    likelihood: Likelihood  # on the last plan
    log_likelihood: float = math.nan
    problems: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Estimator:
    kernel: Kernel
    seed: int
    threads: int
    evaluations: int = 0

    def estimate(
        self, sample: Sample, approximation: Approximation, given: Values, free: tuple[str, ...]
    ) -> Estimate:
        """Maximise over the free parameters. Any that is neither free nor given gets a start."""
        unknown = tuple(name for name in NAMES if name in free or name not in given)
        _require_information(sample, given, unknown)
        values = self._start(sample, given, unknown) if unknown else given
        self.evaluations = 0
        return self._climb(sample, approximation, values, free, _tolerance(sample))

    def _start(self, sample: Sample, given: Values, free: tuple[str, ...]) -> Values:
        """The pilot's optimum from the given values, unless a start from the data beats it."""
        pilot = sample.subset(pilot_rows(sample.points, self.seed))
        if len(sample.points) > PILOT_SIZE and not _has_residuals(pilot, sample):
            telling = np.argsort(abs(sample.residuals[:, 0]))[-20:]
            pilot = sample.subset(np.union1d(pilot_rows(sample.points, self.seed), telling))
        exact, held = resolve("exact"), {n: v for n, v in given.items() if n not in free}
        likelihood = self._plan(pilot, exact, dict.fromkeys(NAMES, 1.0))
        fits = []
        for known in [given, held] if given != held else [given]:
            missing = tuple(name for name in free if name not in known)
            start = search_grid(likelihood, self.kernel, known, missing, self.threads)
            fits.append(self._climb(pilot, exact, start, free, _LOOSE))
        return fits[-1 if fits[-1].log_likelihood > fits[0].log_likelihood + 1 else 0].values

    def _plan(self, sample: Sample, approximation: Approximation, values: Values) -> Likelihood:
        covariance = covariance_at(self.kernel, values, sample.noise)
        plan = approximation._plan(sample.points, covariance, self.seed, self.threads)
        return Likelihood(sample, plan)

    def _climb(
        self,
        sample: Sample,
        approximation: Approximation,
        values: Values,
        free: tuple[str, ...],
        tolerance: float,
    ) -> Estimate:
        estimate = Estimate(values, self._plan(sample, approximation, values))
        if not free:
            return estimate
        rescale = can_rescale(free, values, sample.noise)
        moving = tuple(name for name in free if not (rescale and name == "variance"))
        diameter = float(np.linalg.norm(np.ptp(sample.points, axis=0)))
        chart = Chart(values, moving, self._cushion(sample, values), diameter)
        lower, upper = chart.bounds()
        position, curvature = np.clip(chart.position(values), lower, upper), None
        frozen = approximation._is_fixed(len(sample.points))
        for number in range(_MOST_ROUNDS):
            if number and not frozen:
                del estimate.likelihood  # so that two plans are not held at once
                estimate.likelihood = self._plan(sample, approximation, estimate.values)
            box = np.maximum(lower, position - _STRIDE), np.minimum(upper, position + _STRIDE)
            descent, scale = self._round(
                estimate.likelihood, chart, rescale, position, box, tolerance, curvature
            )
            moved = abs(descent.position - position).max(initial=0)
            position, curvature = descent.position, descent.curvature if moved < 1 else None
            estimate.values = rescaled(chart.values(position), scale)
            estimate.log_likelihood = -descent.value
            if moved < 0.99 * _STRIDE and (
                (frozen and descent.converged) or (number and descent.gain < _SETTLED)
            ):
                break
        else:
            estimate.problems.append(
                f"The estimates of {', '.join(moving)} were still moving after {_MOST_ROUNDS} "
                'plans. Start again from them, or try approximation="accurate".'
            )
        estimate.problems += _bounds_reached(chart, position, estimate.values)
        return estimate

    def _round(
        self,
        likelihood: Likelihood,
        chart: Chart,
        rescale: bool,
        start: Floats,
        box: tuple[Floats, Floats],
        tolerance: float,
        curvature: Floats | None,
    ) -> tuple[Descent, float]:
        """The optimum on one plan, and the factor on the covariance that was profiled out there."""
        scales = {}

        def objective(position: Floats) -> tuple[float, Callable[[], Floats]]:
            self.evaluations += 1
            values = chart.values(position)
            covariance = covariance_at(self.kernel, values, likelihood.sample.noise)
            found = likelihood(covariance, self.threads, keep=True, rescale=rescale)
            scales[tuple(position)] = found.scale

            def gradient() -> Floats:
                return -chart.slope(values, named_gradient(values, found.gradient(self.threads)))

            return -float(found.values[0]), gradient

        if chart.moving:
            descent = descend(objective, start, *box, tolerance, curvature)
        else:
            descent = Descent(start, objective(start)[0], 0.0, np.empty((0, 0)), True)
        return descent, scales[tuple(descent.position)]

    def _cushion(self, sample: Sample, values: Values) -> float:
        """A fraction of the variance that is left at a point when its neighbours are known."""
        points = sample.points[pilot_rows(sample.points, self.seed)]
        matrix = covariance_at(self.kernel, values, None)(points, points)
        matrix += (values["nugget"] + 1e-9 * values["variance"]) * np.eye(len(points))
        return 0.3 * float(np.median(1 / np.diag(np.linalg.inv(matrix))))


def _tolerance(sample: Sample) -> float:
    return _TIGHT if len(sample.points) <= _SMALL else _LOOSE


def _has_residuals(part: Sample, whole: Sample) -> bool:
    return bool(abs(part.residuals).max() > 1e-11 * abs(whole.values).max())


def _require_information(sample: Sample, given: Values, unknown: tuple[str, ...]) -> None:
    size, terms = sample.basis.shape
    remedy = "or give the parameters and pass optimize=False."
    if unknown and size <= max(terms, 1):
        raise ValueError(
            f"{', '.join(unknown)} cannot be estimated from {size} sample(s) and a trend of "
            f"{terms} term(s). Add rows, {remedy}"
        )
    if "length_scale" in unknown and not np.ptp(sample.points, axis=0).any():
        raise ValueError(
            "length_scale cannot be estimated, because every row is at one location. Check the "
            f"coordinate columns, {remedy}"
        )
    if "variance" in unknown and not _has_residuals(sample, sample):
        raise ValueError(
            "variance cannot be estimated, because y is constant or equals its trend exactly. "
            f"Check the values, {remedy}"
        )
    if "nugget" not in unknown and given["nugget"] == 0:
        _require_agreeing_repeats(sample)


def _require_agreeing_repeats(sample: Sample) -> None:
    rows = np.arange(len(sample.points))
    rows = rows if sample.noise is None else rows[sample.noise == 0]
    if len(rows) < 2 or len(distinct_rows(sample.points[rows])[0]) == len(rows):
        return
    rows = rows[np.lexsort(sample.points[rows].T)]
    together = ~np.diff(sample.points[rows], axis=0).any(axis=1)
    clashes = np.flatnonzero(together & (np.diff(sample.values[rows, 0]) != 0))
    if len(clashes):
        raise ValueError(
            f"Rows {rows[clashes[0]]} and {rows[clashes[0] + 1]} have one location and different "
            f"values ({len(clashes):,} such pair(s) in all), which a zero nugget rules out. "
            "Estimate the nugget, or average the repeated rows."
        )


def _bounds_reached(chart: Chart, position: Floats, values: Values) -> list[str]:
    """A nugget of zero is an answer like any other, and is not reported."""
    return [
        f"{name} stopped at its {('lower', 'upper')[end]} bound, {values[name]:.3g}. "
        + _AT_BOUND.get((name, end), "Check that the fixed parameters suit the data.")
        for end, bound in enumerate(chart.bounds())
        for name, gap in zip(chart.moving, abs(position - bound), strict=True)
        if gap < 1e-6 and (name, end) != ("nugget", 0)
    ]
