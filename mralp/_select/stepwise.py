"""The choice of a model: one change at a time, each tried against the best so far."""

import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mralp._assess.diagnostics.neighbour_residuals import silenced
from mralp._assess.diagnostics.rows import harmful_outliers
from mralp._assess.validation import coarse_model, gain_over
from mralp._data.geometry import thinned
from mralp._estimate.identifiability import require_information
from mralp._estimate.pilot import PilotSearch
from mralp._inference.neighbours import Ordering
from mralp._model.families.lookup import family_of
from mralp._model.field.component import Field
from mralp._model.model import Model, is_log_scale
from mralp._model.parameters import Values
from mralp._model.transforms import Transform
from mralp._model.zeros import are_many_zeros, with_zeros_censored
from mralp._progress import SILENT
from mralp._select.candidates import Candidate, Term, can_afford, changes, safe_candidate
from mralp._select.fits import Fitter
from mralp._select.judge import SCORED, Judge
from mralp._select.problem import Problem
from mralp._select.structure import Structure
from mralp._select.trials import Trial, first_among

FEWEST_ROWS = 30  # with fewer, nothing can be told apart
_THINNED_ROWS = 10_000


class StepwiseSelection:
    def __init__(
        self, problem: Problem, family: str | None, seed: int, threads: int, progress: Any
    ) -> None:
        self.problem = problem
        self.trials: list[Trial] = []
        self._family = family
        self._known: dict[Candidate, Values] = {}  # of those that were fitted ahead of their turn
        self._seed = seed
        self._threads = threads
        self._progress = progress
        self._ordering = Ordering(problem.points, seed, threads)
        self._fitter = Fitter(self._ordering, seed)
        self._safe = safe_candidate(problem.points, problem.space, family or "gaussian")
        self._structure = Structure(problem, self._ordering, self._safe, seed)

    @property
    def leaders(self) -> list[Trial]:
        """In turn. The last is the best."""
        return [trial for trial in self.trials if trial.accepted]

    def run(self, takes_sites: bool, only: Collection[str] = ()) -> Trial:
        """If the rows are only a sample of a collection, Student's t is not tried unasked. Unless
        the final solver `takes_sites`, nor is a transform that would censor zeros.

        It may be asked for `only` some of the changes, by their names.
        """
        problem = self.problem
        needed = self._structure.needed
        is_short = problem.size < FEWEST_ROWS
        best = self._trial(replace(self._safe, terms=needed) if is_short else self._safe)
        best.accepted = True
        require_information(best.observed, {}, best.model.gaussian_part.keys)
        self.trials.append(best)
        if is_short:
            best.remark = "too few rows to validate"
            return best
        self._try(best, best)
        if self._family is None and problem.table is not None and takes_sites and not only:
            self._find_outliers(best)
        may_transform = self._family is None and (takes_sites or not are_many_zeros(problem.y))
        for name, change in changes(
            problem.with_trend,
            problem.space,
            len(problem.layout.covariate_terms),
            problem.whole.lowest_value() if may_transform else -1,
            bool(len(self.judge.outliers)),
            self._safe,
            self._with_terms,
        ).items():
            if name in only or not only:
                self._step(change(self.leaders[-1].candidate))
        return self.leaders[-1]

    def settings_of(self, trial: Trial) -> dict[str, Any]:
        """The arguments of `GaussianProcess`. A term must not take a coordinate away."""
        coords = [*map(self.problem.name, self.problem.layout.coordinates)]
        return trial.settings() | ({} if trial.candidate.is_plain else {"coords": coords})

    def try_plainer(self) -> None:
        """For a blend: the safe kernel in the winner's place, with and without a slope. Stepwise
        candidates are much alike, and these err in other places."""
        winner = self.leaders[-1]
        if not (winner.scores and winner.candidate.is_plain):
            return
        transform = winner.candidate.transform
        start = next(trial for trial in self.leaders if trial.candidate.transform == transform)
        trends = ["constant", "linear"][: 1 + can_afford(self.problem.with_trend("linear"))]
        for trend in trends:
            candidate = replace(start.candidate, trend=trend, nugget=winner.candidate.nugget)
            plain = self._once(candidate, start)
            if plain.values and not winner.candidate.stationary:
                self._once(replace(candidate, stationary=False), plain)

    def _once(self, candidate: Candidate, parent: Trial) -> Trial:
        known = (trial for trial in self.trials if trial.candidate == candidate)
        return next(known, None) or self._tried(self._trial(candidate), parent)

    def _step(self, candidates: list[Candidate]) -> None:
        best = self.leaders[-1]
        trials = [self._trial(candidate) for candidate in candidates]
        self._screen(trials, best)
        trials = [self._tried(trial, best) for trial in trials]
        better = [trial for trial in trials if trial.beats(best)]
        if self._structure.needed and best.candidate.is_plain and not better:
            better = [x for x in trials if x.candidate.terms and x.scores]
        if better:
            first_among(better, self.judge.folds).accepted = True

    def _screen(self, trials: list[Trial], best: Trial) -> None:
        """Sweeps on many rows are dear, so only the most promising kernel or trend gets them."""
        if best.cavities is None or best.model.family.expects_outliers:
            return
        promises = {}
        for trial in trials:
            if trial.candidate.differs_in_shape_alone(best.candidate):
                with suppress(np.linalg.LinAlgError):
                    promises[trial] = self._fitter.promise(trial, best)
        for trial, promise in promises.items():
            if promise < max(0, *promises.values()):
                trial.remark = "not promising, so not fitted"

    def _tried(self, trial: Trial, best: Trial) -> Trial:
        if not trial.remark:
            self._try(trial, best)
        if trial.values:
            self.trials.append(trial)
        return trial

    def _with_terms(self, best: Candidate) -> list[Candidate]:
        base = self._structure.base_among(self.leaders)
        return self._structure.candidates(base, partial(self._idle_terms, base))

    def _idle_terms(self, base: Trial, candidate: Candidate) -> list[Term]:
        trial = self._trial(candidate)
        with suppress(np.linalg.LinAlgError):
            self._fitter.on_solver(trial, base)
            self._known[candidate] = trial.values
            return self._fitter.idle_terms(trial) if trial.fitted else []
        return []

    def _trial(self, candidate: Candidate) -> Trial:
        space, observed = self.problem.view(candidate)
        family = family_of(candidate.family)
        transform = Transform.of(candidate.transform)
        field = Field.of(
            candidate.kernel, space, (), observed.points, is_log_scale(family, transform)
        )
        model = Model(field, family=family, transform=transform, method=candidate.method)
        has_sites = family.needs_sites(with_zeros_censored(model, observed).censored)
        is_supported = self._structure.supported.issuperset(candidate.terms)
        start = self._known.get(candidate, {})
        return Trial(candidate, model, observed, has_sites, is_supported, start)

    def _try(self, trial: Trial, best: Trial) -> Trial:
        started = time.perf_counter()
        self._progress.set_postfix_str(trial.candidate.describe())
        try:
            self._fit(trial, best)
            if trial is best:
                self.judge = Judge(self.problem, trial, self._ordering, self._seed)
            if trial.values and not trial.remark and not self._is_hopeless(trial, best):
                self.judge.score(trial, best)
        except np.linalg.LinAlgError:
            if trial is best:
                raise
            trial.remark = "its covariance is singular"
        trial.fitted = None
        trial.seconds = time.perf_counter() - started
        self._progress.update()
        return trial

    def _fit(self, trial: Trial, best: Trial) -> None:
        candidate = trial.candidate
        if self._is_unpromising(trial, best):
            trial.remark = "no better without the wild rows, so not fitted"
        elif trial.has_sites or not candidate.is_plain:
            self._fitter.on_solver(trial, best)
        elif not candidate.stationary:
            self._fitter.with_surfaces(trial, best)
        elif candidate.rows == "none":
            self._fitter.on_fewer_rows(trial, best, None)
        elif candidate.rows == "thinned":
            side = float(np.quantile(self.judge.gaps, 0.75))
            rng = np.random.default_rng(self._seed)
            rows = thinned(self.judge.framed, side, _THINNED_ROWS, rng)
            if 2 * FEWEST_ROWS <= len(rows) <= self.problem.size / 3:
                self._fitter.on_fewer_rows(trial, best, rows)
        else:
            self._fitter.likeliest(trial, best)

    def _find_outliers(self, first: Trial) -> None:
        coarse = coarse_model(first.observed, first.model, first.values, self._seed, self._threads)
        self.judge.outliers = harmful_outliers(coarse, self._threads)

    def _is_hopeless(self, trial: Trial, best: Trial) -> bool:
        """Other changes can be better in the gaps without being likelier."""
        new = trial.candidate
        old = best.candidate
        is_extension = (new.anisotropy, new.transform) != (old.anisotropy, old.transform)
        if (
            is_extension
            and trial.is_comparable(best)
            and trial.evidence < best.evidence
            and self.problem.size > SCORED
        ):
            trial.remark = "less likely, so not validated"
        return bool(trial.remark)

    def _is_unpromising(self, trial: Trial, best: Trial) -> bool:
        """Student's t is slow, the more so where it is wrong. If a transform or local variance
        leads, a Gaussian model that does not hear the outliers must first do better than that."""
        observed = trial.observed
        is_change = trial.candidate.family != best.candidate.family and observed.censored is None
        if not is_change or best.model.is_plain or not (best.scores and trial.candidate.is_plain):
            return False
        model = trial.model.gaussian_part
        outliers = self.judge.outliers
        quiet = silenced(observed, outliers, float(np.mean(observed.residuals**2)))
        pilot = PilotSearch(quiet, model, model.keys, self._ordering, SILENT)
        trial.values = pilot.maxima({})[0]
        losses = self.judge.losses_of(replace(trial, model=model, observed=quiet), best)
        losses[outliers] = best.losses[outliers]
        return not gain_over(best.losses, losses, self.judge.folds)[0] > 0
