"""Surfaces for the field's variance and the nugget, from a local likelihood.

Each row is taken given its nearest earlier rows, as if the variance and the nugget around it were
those at its own place. These terms are independent, and each has an exact score and information.
So Fisher's scoring is a weighted smoothing, whose evidence says how fine the surfaces may be.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.geometry import chart
from mralp._estimate.fitted import Fitted
from mralp._estimate.pilot import PilotSearch
from mralp._estimate.smoothing import Regression, Smoother, Working
from mralp._inference.engines.vecchia import Conditionals, VecchiaEngine
from mralp._inference.neighbours import Ordering, Subsample
from mralp._model.local_variance import LocalVariance, Penalty, Surfaces, factors_of
from mralp._model.parameters import NUGGET, Values
from mralp._model.splines import Lattice
from mralp._plan.resolution import bulk_box
from mralp._solver.covariance import Covariance

_NEIGHBOURS = 20
_LARGEST_SUBSAMPLE = 200_000
_ROWS_A_NODE = 8
_FEW_NODES = 800
_MOST_NODES = 4000
_MOST_CELLS = 256  # along one side
_CLEAR = 5.0  # the log evidence that it takes to leave flat surfaces
_OUTLYING = 6.0  # a larger standardised error counts only by its logarithm
_MOST_STEPS = 12
_LONGEST_STEP = 3.0  # in logarithms of a variance
_CHOOSING_STEPS = (0, 2, 4)
_LEVEL_PRECISION = 0.1
_HELD = 1e12
_TILT = 16  # a log-variance moves s by half, and a spline's bump spreads over four ties


class _Point(NamedTuple):
    """Where the scoring stands."""

    logs: Floats  # both surfaces at the subsampled rows
    working: Working


class LocalLikelihood:
    """Of a pilot search's sample, which is not divided by any surface."""

    def __init__(self, pilot: PilotSearch, values: Values) -> None:
        sample = pilot.sample
        ordering = pilot.ordering
        self._covariance = pilot.model.covariance(values)
        self._nugget = values[NUGGET]
        # The late rows in the order have the nearest neighbours.
        rows = np.flatnonzero(ordering.rank >= len(ordering.rank) - _LARGEST_SUBSAMPLE)
        subsample = Subsample(ordering.rank, rows, np.ones(len(rows)))
        engine = VecchiaEngine(ordering, subsample, _NEIGHBOURS)
        self._vecchia = engine.likelihood(
            sample, self._covariance, self._nugget, pilot.model.method
        )
        self._trend = pilot.score(values).trend
        self._progress = pilot.progress
        self._rows = self._vecchia.rows
        self._points = sample.points[self._vecchia.rows]
        self._residuals = (sample.residuals[:, 0] - sample.basis @ self._trend)[self._rows]
        variances = {key for key in values if key.kind == "variance"}
        self._is_free = np.array([variances <= set(pilot.free), NUGGET in pilot.free])
        self._on_sphere = pilot.model.field.space.on_sphere
        self._whole: Surfaces | None = None

    @staticmethod
    def at_fit(fitted: Fitted, threads: int, progress: Any) -> "LocalLikelihood":
        """Standing at a model's surfaces, with their lattice and penalty."""
        surfaces = fitted.model.local_variance.surfaces
        record = fitted.record
        assert surfaces is not None
        sample = replace(fitted.model, local_variance=LocalVariance()).gaussian(
            fitted.observed.here()
        )
        ordering = Ordering(sample.points, record.seed, threads)
        pilot = PilotSearch(sample, fitted.model, record.free, ordering, progress)
        local = LocalLikelihood(pilot, fitted.values)
        point = local._at(np.log(surfaces.factors(local._points)))
        local._optimum = (surfaces.lattice, surfaces.penalty, point)
        local._whole = surfaces
        return local

    def _at(self, logs: Floats) -> _Point:
        conditionals = self._vecchia.conditionals(
            self._covariance, self._nugget, self._trend, factors_of(logs)
        )
        self._progress.update()
        return _linearised(conditionals, logs)

    def _smoother(self, lattice: Lattice, rows: Any = slice(None)) -> Smoother:
        levels = np.where(self._is_free, _LEVEL_PRECISION, _HELD)
        return Smoother(lattice, self._points[rows], levels)

    def _ladder(self) -> Iterator[Smoother]:
        """Ever finer lattices, within the limits on their nodes."""
        most = min(len(self._points) / _ROWS_A_NODE + 50, _MOST_NODES)
        for lattice in _lattices(self._points, self._covariance, self._on_sphere):
            smoother = self._smoother(lattice)
            if len(smoother.nodes) > most:
                return
            yield smoother

    def _correlations(self, lattice: Lattice, steps: Floats) -> Floats:
        """Of the field over so many steps, along each axis."""
        radius = np.linalg.norm(self._points[0, :3]) if self._on_sphere else 1
        lengths = np.multiply(lattice.step, radius)
        axes = lengths[:, None] * np.eye(len(lengths), self._covariance.dimensions)
        lags = np.multiply.outer(axes, steps).transpose(0, 2, 1)
        return self._covariance(0 * lags[:, :1], lags)[:, 0] / self._covariance.variance

    def _regression(self, smoother: Smoother, point: _Point, rows: Any = slice(None)) -> Regression:
        """A slope in the scale s tilts s g by g times that slope, which a local likelihood cannot
        see. The whole one resists it, as far as it exceeds the field's own change over a step."""
        field = smoother.local_means(self._residuals[rows] * np.exp(-point.logs[rows, 0] / 2))
        change = 1 - self._correlations(smoother.lattice, np.ones(1)).mean()
        stiffness = field**2 / (_TILT * max(change, 1e-6) * self._covariance.variance)
        return smoother.regression(Working(*(each[rows] for each in point.working)), stiffness)

    def _choose(
        self, ladder: list[Smoother], point: _Point, penalty: Penalty
    ) -> tuple[Smoother, Penalty]:
        """Fine lattices are dear, so only the best gets a search through all the penalties."""
        best = None
        highest = -np.inf
        misses = 0
        for smoother in ladder:
            regression = self._regression(smoother, point)
            penalty = regression.best_penalty(penalty, len(smoother.nodes) > _FEW_NODES)
            evidence = regression.solve(penalty).evidence
            misses = misses + 1
            if best is None or evidence > highest + 1:
                best = smoother, regression, penalty
                highest = evidence
                misses = 0
            if misses > 1 and highest > _CLEAR:
                break
        assert best is not None
        smoother, regression, penalty = best
        return smoother, regression.best_penalty(penalty)

    def maximise(self) -> bool:
        """Whether there is clear evidence against flat surfaces."""
        ladder = list(self._ladder())
        point = self._at(np.zeros((len(self._points), 2)))
        if not ladder:
            return False
        smoother = ladder[0]
        penalty = Penalty()
        for number in range(_MOST_STEPS):
            if number in _CHOOSING_STEPS:
                smoother, penalty = self._choose(ladder[ladder.index(smoother) :], point, penalty)
            smooth = self._regression(smoother, point).solve(penalty)
            if number == 0 and smooth.evidence < _CLEAR / 2:
                return False
            step = np.clip(smoother.at_points(smooth) - point.logs, -_LONGEST_STEP, _LONGEST_STEP)
            point = self._at(point.logs + (step if number < 6 else step / 2))
            if number >= _CHOOSING_STEPS[-1] and _size(step, point.working) < 0.03:
                break
        self._optimum = smoother.lattice, penalty, point
        return smooth.evidence > _CLEAR

    def surfaces(self, used: Flags | None = None) -> Surfaces:
        """From all rows, and then each averages one over them, unless its level is fixed.

        From some rows they keep the level that those of all rows have there.
        """
        lattice, penalty, point = self._optimum
        rng = np.random.default_rng(0)
        rows = slice(None) if used is None else used[self._rows]
        smoother = self._smoother(lattice, rows)
        regression = self._regression(smoother, point, rows)
        coefficients = regression.solve(penalty).coefficients
        logs = smoother.basis @ coefficients
        whole = self._whole
        if whole is not None:
            level = (logs - np.log(whole.factors(self._points[rows]))).mean(axis=0)
            return replace(
                whole, coefficients=smoother.everywhere(coefficients - level, whole.reach)
            )
        level = np.log(factors_of(logs).mean(axis=0)) * self._is_free
        reach = self._reach()
        coefficients = smoother.everywhere(coefficients - level, reach)
        freedom = regression.degrees_of_freedom(penalty, rng)
        self._whole = Surfaces(lattice, coefficients, reach, penalty, freedom)
        return self._whole

    def _reach(self) -> tuple[float, float]:
        """The steps in which each surface returns to its average, away from the data.

        A rough nugget says little about its surroundings. The field's surface has to outlast the
        field, or it would multiply what is left of that.
        """
        lattice, penalty, _ = self._optimum
        own = min(penalty.decay**-0.5, max(lattice.shape) / 4)
        steps = np.geomspace(own, 4 * max(lattice.shape) + own, 50)
        field = steps[self._correlations(lattice, steps).max(axis=0) < 0.3].min(initial=steps[-1])
        return float(field), float(np.clip(4 / penalty.spreads[1] ** 2, 1, own))


def _size(step: Floats, working: Working) -> float:
    weights = working.information[:, ::2]
    return float(np.sqrt((weights * step**2).sum() / weights.sum()))


def _linearised(conditionals: Conditionals, logs: Floats) -> _Point:
    squares = np.minimum(conditionals.errors**2, _OUTLYING**2)
    damping = np.minimum(_OUTLYING**2 / np.maximum(conditionals.errors**2, 1), 1)
    # Errors with long tails know less about a variance than Gaussian ones.
    dispersion = max(float(squares.var() / (2 * squares.mean() ** 2 or 1)), 1)
    score = damping[:, None] * conditionals.by_squares - conditionals.by_log_variance / 2
    information = conditionals.information
    pull = score + information[:, :2] * logs[:, :1] + information[:, 1:] * logs[:, 1:]
    return _Point(logs, Working(pull / dispersion, information / dispersion))


def _lattices(points: Floats, covariance: Covariance, on_sphere: bool) -> Iterator[Lattice]:
    """Their cells are square, unless the kernel says that the two axes have different units."""
    places = chart(points, on_sphere)
    lower, upper = bulk_box(places)
    units = np.ones(len(lower))
    if not on_sphere:
        main = max(covariance.terms, key=lambda term: term.directional * term.variance)
        units = 1 / np.linalg.norm(main.metric, axis=0)[:2]
        if units.max() < 4 * units.min():
            units[:] = 1
    if longest := ((upper - lower) / units).max():
        for cells in np.geomspace(4, _MOST_CELLS, 10):
            yield Lattice.over(lower, upper, units * longest / cells, on_sphere)
