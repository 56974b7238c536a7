"""The candidates' scores on shared folds, so that their differences are paired."""

import copy
from dataclasses import replace

import numpy as np

from mralp._assess.folds import Folds, grouped_folds, matched_folds, scattered_folds
from mralp._assess.jobs import folds_in_time
from mralp._assess.neighbour_validation import NeighbourValidation
from mralp._assess.validation import (
    FOLDS,
    Latent,
    coarse_model,
    gain_over,
    latent_from_other_folds,
)
from mralp._core.arrays import Floats, Integers
from mralp._data.geometry import gaps_at, hull_targets
from mralp._data.timeline import timeline_of
from mralp._inference.neighbours import Ordering
from mralp._model.distributions.base import Distribution
from mralp._model.parameters import NUGGET
from mralp._model.predictand import Predictand
from mralp._model.zeros import with_zeros_censored
from mralp._plan.resolution import MOST_DIMENSIONS, isotropic_frame
from mralp._progress import SILENT
from mralp._select.problem import Problem
from mralp._select.trials import MANY_ROWS, Trial
from mralp._solver.covariance import to_frame

SCORED = 10_000  # rows
_MOST_FOLDS = 10  # of groups
_FIRST_SHARE = 0.4  # of the folds, after which a candidate may drop out
_BEHIND = 3.0  # standard errors
_FAR_BEHIND = 0.02  # as a share of the CRPS


class Judge:
    def __init__(self, problem: Problem, first: Trial, ordering: Ordering, seed: int) -> None:
        """The folds go by the first candidate's metric."""
        self._problem = problem
        self._threads = ordering.threads
        self._seed = seed
        self._rng = np.random.default_rng(seed)
        self._frame = isotropic_frame(problem.points, first.model.covariance(first.values))
        targets = problem.targets
        if targets is None:
            targets = hull_targets(problem.points, problem.space.on_sphere, self._rng)
        self.framed = self._in_frame(problem.points)
        self.gaps = gaps_at(self.framed, self._in_frame(targets))
        self.folds = self._all_rows().with_fewer_scored(SCORED, self._rng)
        self.outliers: Integers = np.empty(0, np.intp)
        self._ordering = ordering
        self._neighbours = NeighbourValidation(ordering, self.folds)

    def _in_frame(self, points: Floats) -> Floats:
        return to_frame(points, self._frame)

    def _all_rows(self) -> Folds:
        problem = self._problem
        if problem.groups is not None:
            return grouped_folds(self.framed, problem.groups, _MOST_FOLDS, self._seed)
        job = problem.points, problem.targets, problem.space, self._in_frame, self._seed
        return folds_in_time(*job) or matched_folds(self.framed, self.gaps, FOLDS, self._seed)

    def beside_the_data(self) -> "Judge | None":
        """Without targets, predictions may be wanted there as well as in the gaps."""
        problem = self._problem
        is_told = problem.targets is not None or problem.groups is not None
        if is_told or timeline_of(problem.space, problem.points) is not None:
            return None
        folds = scattered_folds(problem.size, FOLDS, self._seed)
        is_used = folds.fold < np.ceil(FOLDS * MANY_ROWS / problem.size)
        folds = folds._replace(fold=np.where(is_used, folds.fold, -1), weight=1.0 * is_used)
        twin = copy.copy(self)
        twin.folds = folds.with_fewer_scored(FOLDS * SCORED, self._rng)
        twin._neighbours = NeighbourValidation(self._ordering, twin.folds)
        return twin

    def again(self, trial: Trial, best: Trial) -> Trial:
        """A copy with this judge's scores, by the same means as the leader's."""
        twin = replace(trial, by_solver=best.by_solver, fitted=None, predicted=None)
        if trial.has_sites:
            twin.observed = with_zeros_censored(trial.model, trial.observed)
        self._keep(twin, self._predicted(twin, self._latent(twin, self.folds.numbers)))
        twin.fitted = None
        return twin

    def _needs_solver(self, trial: Trial) -> bool:
        """Few neighbours say little of noisy sites, of unlike terms, or in many dimensions."""
        if self._problem.size <= MANY_ROWS or self._problem.space.dimensions > MOST_DIMENSIONS:
            return True
        return trial.has_sites or not trial.candidate.is_plain

    def score(self, trial: Trial, best: Trial) -> None:
        """Both by the same means, so the leader may be scored again."""
        trial.by_solver = self._needs_solver(trial) or best.by_solver
        if trial.by_solver and best.scores and not best.by_solver:
            best.by_solver = True
            self._keep(best, self._predicted(best, self._latent(best, self.folds.numbers)))
            best.fitted = None
        numbers = self.folds.numbers
        first = round(_FIRST_SHARE * len(numbers))
        if best.scores and first and self._problem.size > MANY_ROWS:
            latent = self._latent(trial, numbers[:first])
            if self._is_behind(trial, best, self._predicted(trial, latent)):
                trial.remark = f"clearly behind after {first} of {len(numbers)} folds"
                return
            latent = latent.joined(self._latent(trial, numbers[first:]))
        else:
            latent = self._latent(trial, numbers)
        self._keep(trial, self._predicted(trial, latent))
        if best.scores and trial.scores:
            trial.gain, trial.error = self._gain(trial, best, trial.losses)

    def losses_of(self, trial: Trial, best: Trial) -> Floats:
        """Of one that is no candidate, by the same means as the leader's."""
        trial.by_solver = best.by_solver
        return self._crps(self._predicted(trial, self._latent(trial, self.folds.numbers)))

    def _crps(self, predicted: Distribution) -> Floats:
        known = np.isfinite(predicted.mu)
        losses = np.full(len(known), np.nan)
        with np.errstate(over="ignore", invalid="ignore"):
            losses[known] = predicted.take(known).crps(self._problem.y[known])
        return losses

    def _is_behind(self, trial: Trial, best: Trial, predicted: Distribution) -> bool:
        if trial.observed.censored is not None:  # a limit is no value to score
            return False
        gain, error = self._gain(trial, best, self._crps(predicted))
        if not gain < -max(_BEHIND * error, _FAR_BEHIND):
            return False
        trial.gain = gain
        trial.error = error
        return True

    def _gain(self, trial: Trial, best: Trial, losses: Floats) -> tuple[float, float]:
        losses = losses.copy()
        if trial.candidate.family != best.candidate.family:  # neither can predict the outliers
            losses[self.outliers] = np.nan
        return gain_over(best.losses, losses, self.folds)

    def _latent(self, trial: Trial, numbers: Integers) -> Latent:
        recipe = trial.observed, trial.model, trial.values
        if not trial.by_solver:
            return self._neighbours(*recipe, numbers, trial.local)
        trial.fitted = trial.fitted or coarse_model(*recipe, self._seed, self._threads)
        folds = self.folds.only(numbers)
        settings = self._threads, SILENT, trial.local
        slack = trial.slack if trial.has_many_rows else 0.0
        return latent_from_other_folds(trial.fitted, folds, *settings, slack=slack)

    def _predicted(self, trial: Trial, latent: Latent) -> Distribution:
        predictand = Predictand(trial.model.link, trial.values[NUGGET], trial.model.family)
        return predictand.given(*latent, trial.observed.effort)

    def _keep(self, trial: Trial, predicted: Distribution) -> None:
        observed = trial.fitted.observed if trial.fitted else trial.observed
        trial.score(predicted, observed.responses, self.folds)
        trial.predicted = predicted
