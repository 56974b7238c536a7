"""The choice of a model: one change at a time, each tried against the best so far.

A candidate's parameters come from Vecchia's likelihood alone, and its blocked predictions from a
coarse plan. All candidates share the folds, so their differences are paired.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mralp._assess.diagnostics.neighbour_residuals import silenced
from mralp._assess.diagnostics.rows import harmful_outliers
from mralp._assess.folds import matched_folds
from mralp._assess.scores import mean_scores, row_scores
from mralp._assess.validation import FOLDS, coarse_model, from_other_folds, gain_over
from mralp._core.arrays import Floats
from mralp._data.geometry import gaps_at, hull_targets, nearest_distances, thinned
from mralp._data.sample import Sample
from mralp._data.space import Space
from mralp._estimate.box_cox import PowerProfile
from mralp._estimate.estimation import Preliminary, fit_model
from mralp._estimate.fitted import Fitted
from mralp._estimate.identifiability import require_information, rows_to_fit
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._estimate.pilot import PilotSearch
from mralp._estimate.rounds import GAVE_UP
from mralp._estimate.specification import Specification
from mralp._inference.engines.choice import coarse_engine
from mralp._inference.neighbours import Ordering
from mralp._inference.propagation import UNSETTLED, Propagation
from mralp._model.families import DEFAULT_FAMILY
from mralp._model.families.domain import separating_direction
from mralp._model.families.lookup import family_of
from mralp._model.field.component import Field
from mralp._model.local_variance import LocalVariance
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._model.transforms import Transform
from mralp._model.zeros import are_many_zeros, with_zeros_censored
from mralp._plan.resolution import isotropic_frame
from mralp._progress import SILENT
from mralp._select.candidates import Candidate, changes, safe_candidate
from mralp._select.trials import Trial, first_among
from mralp._solver.covariance import Covariance, to_frame

_FEWEST_ROWS = 30  # with fewer, nothing can be told apart
_SUBSAMPLE = 10_000  # on which the likelihoods are compared
_SCORED = 15_000  # rows
_THINNED_ROWS = 10_000
_UNRELATED = 5.0  # length scales


class StepwiseSelection:
    def __init__(
        self,
        samples: Callable[[str], Sample],
        space: Space,
        covariates: int,
        targets: Floats | None,
        family: str | None,
        seed: int,
        threads: int,
    ) -> None:
        """`samples` gives the observed rows with each kind of trend."""
        first = samples("constant")
        self._family = family
        rows = rows_to_fit(first, family_of(family or DEFAULT_FAMILY))
        self._samples = cache(lambda trend: samples(trend).subset(rows))
        self._space = space
        self._covariates = covariates
        self._targets = targets
        self._seed = seed
        self._threads = threads
        self._points = first.points[rows]
        self._y = first.values[rows, 0]
        self._ordering = Ordering(self._points, seed, threads)
        self.trials: list[Trial] = []
        self._seeks_outliers = False
        self._outliers = rows[:0]

    def run(self, lowest: float, progress: Any, is_whole: bool, takes_sites: bool) -> Trial:
        """`lowest` is the least value that a transform would have to take.

        If the rows are only a sample of a collection, Student's t is not tried unasked. Unless
        the final solver `takes_sites`, nor is a transform that would censor zeros.
        """
        family = self._family
        safe = safe_candidate(self._points, self._space, family or "gaussian")
        best = self._trial(safe)
        best.accepted = True
        require_information(self._samples("constant"), {}, best.model.gaussian_part.keys)
        self.trials.append(best)
        if len(self._y) < _FEWEST_ROWS:
            best.remark = "too few rows to validate"
            return best
        self._seeks_outliers = family is None and is_whole and takes_sites
        self._try(best, best, progress)
        if family is not None or (not takes_sites and are_many_zeros(self._y)):
            lowest = -1
        has_outliers = bool(len(self._outliers))
        for change in changes(
            self._samples, self._space, self._covariates, lowest, has_outliers, safe
        ):
            trials = [self._trial(each) for each in change(best.candidate)]
            trials = [self._try(trial, best, progress) for trial in trials]
            self.trials += [trial for trial in trials if trial.values]
            if better := [trial for trial in trials if trial.beats(best)]:
                best = first_among(better, self.folds)
                best.accepted = True
        return best

    def _trial(self, candidate: Candidate) -> Trial:
        field = Field.of(candidate.kernel, self._space)
        family = family_of(candidate.family)
        transform = Transform.of(candidate.transform)
        model = Model(field, family=family, transform=transform, method=candidate.method)
        rows = with_zeros_censored(model, self._observed(candidate))
        return Trial(candidate, model, family.needs_sites(rows.censored))

    def _observed(self, candidate: Candidate) -> Sample:
        return self._samples(candidate.trend)

    def _try(self, trial: Trial, best: Trial, progress: Any) -> Trial:
        """A trial that does not apply to these rows is left without values."""
        started = time.perf_counter()
        candidate = trial.candidate
        progress.set_postfix_str(candidate.describe())
        try:
            if self._is_unpromising(trial, best):
                trial.remark = "no better without the wild rows, so not fitted"
            elif trial.has_sites:
                self._try_sites(trial, best)
            elif (pilot := self._pilot(trial, best)) is None:
                pass
            elif not candidate.stationary:
                self._try_surfaces(trial, best, pilot)
            elif candidate.rows != "all":
                self._try_fewer_rows(trial, best, pilot)
            else:
                self._try_likeliest(trial, best, pilot)
        except np.linalg.LinAlgError:
            if trial is best:
                raise
            trial.remark = "its covariance is singular"
        trial.seconds = time.perf_counter() - started
        progress.update()
        return trial

    def _pilot(self, trial: Trial, best: Trial) -> PilotSearch | None:
        """On the candidate's scale, unless its trend leaves nothing to model there."""
        observed = self._observed(trial.candidate)
        model = trial.model
        if model.transform.kind == best.model.transform.kind:
            model = replace(model, transform=best.model.transform)
        elif model.transform.is_estimated:
            profile = PowerProfile(observed, model, {}, model.keys, self._ordering, SILENT)
            model = replace(model, transform=profile.maximise())
        trial.model = model
        sample = model.gaussian(observed)
        if sample.equals_its_trend:
            return None
        free = model.keys if trial.candidate.rows == "all" else ()
        return PilotSearch(sample, model, free, self._ordering, SILENT)

    def _try_likeliest(self, trial: Trial, best: Trial, pilot: PilotSearch) -> None:
        new = trial.candidate
        old = best.candidate
        if (new.trend, new.method) != (old.trend, old.method):
            start = best.values
        elif new.anisotropy != old.anisotropy and len(pilot.model.field.parts) > 1:
            start = _with_direction(best.values, best.model.field, pilot.model.field)
        else:
            start = pilot.maxima({})[0]
        pilot.use(_SUBSAMPLE)
        trial.values, score = pilot.maximise(start)
        vecchia = pilot.vecchia(trial.values)
        covariance = pilot.model.covariance(trial.values)
        each = vecchia.conditionals(covariance, trial.values[NUGGET], score.trend)
        slopes = trial.model.transform.slope(self._y[vecchia.rows])
        densities = np.log(slopes / each.std) - each.errors**2 / 2
        trial.log_densities = (vecchia.weights * densities)[np.argsort(vecchia.rows)]
        count = len(pilot.free) + pilot.sample.basis.shape[1] + trial.model.degrees_of_freedom
        trial.evidence = float(trial.log_densities.sum()) - count * math.log(len(self._y)) / 2
        if trial is best:
            self._make_folds(covariance)
        if not self._is_hopeless(trial, best):
            self._validate(trial, best)

    def _is_hopeless(self, trial: Trial, best: Trial) -> bool:
        """Other changes can be better in the gaps without being likelier."""
        new = trial.candidate
        old = best.candidate
        is_extension = (new.anisotropy, new.transform) != (old.anisotropy, old.transform)
        if (
            is_extension
            and trial.is_comparable(best)
            and trial.evidence < best.evidence
            and len(self._y) > _SCORED
        ):
            trial.remark = "less likely, so not validated"
        return bool(trial.remark)

    def _is_unpromising(self, trial: Trial, best: Trial) -> bool:
        """Student's t is slow, the more so where it is wrong. If a transform or local variance
        leads, a Gaussian model that does not hear the outliers must first do better than that."""
        new = trial.candidate
        observed = self._observed(trial.candidate)
        is_change = new.family != best.candidate.family and observed.censored is None
        if not is_change or best.model.is_plain or not best.scores:
            return False
        model = trial.model.gaussian_part
        threads = self._threads
        quiet = silenced(observed, self._outliers, float(np.mean(observed.residuals**2)))
        pilot = PilotSearch(quiet, model, model.keys, self._ordering, SILENT)
        trial.values = values = pilot.maxima({})[0]
        coarse = coarse_model(quiet, model, values, self._seed, threads)
        losses = from_other_folds(coarse, self.folds, threads, SILENT).crps(self._y)
        losses[self._outliers] = best.losses[self._outliers]
        return not gain_over(best.losses, losses, self.folds)[0] > 0

    def _try_sites(self, trial: Trial, best: Trial) -> None:
        """Neighbours cannot judge these, so the coarse plan also finds their parameters."""
        new = trial.candidate
        old = best.candidate
        observed = self._observed(trial.candidate)
        family = family_of(new.family)
        if (
            trial is not best
            and separating_direction(observed.basis, family.open_side(observed.responses))
            is not None
        ):
            return
        model = trial.model
        given = {NUGGET: 0.0} if new.is_linked else {}
        free = tuple(key for key in model.keys if new.nugget or key != NUGGET)
        specification = Specification(model, given, free)
        preliminary = None
        if new.transform == old.transform and trial is not best and new.family == old.family:
            is_near = replace(new, trend=old.trend, nugget=old.nugget) == old
            preliminary = Preliminary(
                best.model.transform, best.model.local_variance, best.values if is_near else None
            )
        recipe = coarse_engine(observed, True, self._seed, self._threads), SILENT, preliminary
        fitted = fit_model(observed, specification, *recipe)
        trial.values = fitted.values
        trial.model = fitted.model
        if trial is not best and {UNSETTLED, GAVE_UP} & {*fitted.record.problems}:
            trial.remark = "its sweeps did not settle"
            return
        if new.is_linked and _has_a_part_of_noise(fitted.covariance, self._points):
            trial.remark = "one part is mere noise"
            return
        inference = fitted.inference(self._threads)
        assert isinstance(inference, Propagation)
        tilted = inference.tilted(fitted.values)
        rows = fitted.observed.responses
        slopes = fitted.model.transform.slope(self._y)
        trial.log_densities = tilted.log_mass + np.log(slopes) * (rows.censored == 0)
        count = len(free) + observed.basis.shape[1] + fitted.model.degrees_of_freedom
        trial.evidence = (
            fitted.posterior.log_likelihood(self._threads) - count * math.log(len(self._y)) / 2
        )
        if trial is best:
            self._make_folds(fitted.covariance)
        if not self._is_hopeless(trial, best):
            self._score(trial, best, fitted)

    def _try_fewer_rows(self, trial: Trial, best: Trial, pilot: PilotSearch) -> None:
        """Parameters that close pairs have had no say in."""
        sample = pilot.sample
        model = pilot.model
        if trial.candidate.rows == "none":
            trial.values = _uncorrelated(sample, best.values[NUGGET])
        else:
            rng = np.random.default_rng(self._seed)
            rows = thinned(self._framed, float(np.quantile(self._gaps, 0.75)), _THINNED_ROWS, rng)
            if not 2 * _FEWEST_ROWS <= len(rows) <= len(self._y) / 3:
                return
            ordering = Ordering(self._points[rows], self._seed, self._threads)
            fewer = PilotSearch(sample.subset(rows), model, model.keys, ordering, SILENT)
            trial.values = fewer.refined(best.values)
            # Thinned rows cannot see a nugget that the close pairs have shown.
            trial.values[NUGGET] = max(trial.values[NUGGET], best.values[NUGGET])
        self._validate(trial, best)

    def _try_surfaces(self, trial: Trial, best: Trial, pilot: PilotSearch) -> None:
        pilot.use(_SUBSAMPLE)
        local = LocalLikelihood(pilot, best.values)
        trial.values = best.values
        if not local.maximise():
            trial.scores = best.scores
            trial.gain = 0.0
            trial.error = 0.0
            trial.remark = "its surfaces are flat"
            return
        trial.model = replace(trial.model, local_variance=LocalVariance(True, local.surfaces()))
        if pilot.free:
            divided = trial.model.gaussian(self._observed(trial.candidate))
            trial.values = pilot.on(divided).maximise(best.values).values
        self._validate(trial, best, local)

    def _validate(
        self,
        trial: Trial,
        best: Trial,
        local: LocalLikelihood | None = None,
    ) -> None:
        observed = self._observed(trial.candidate)
        threads = self._threads
        coarse = coarse_model(observed, trial.model, trial.values, self._seed, threads)
        self._score(trial, best, coarse, local)

    def _score(
        self, trial: Trial, best: Trial, coarse: Fitted, local: LocalLikelihood | None = None
    ) -> None:
        observed = coarse.observed
        threads = self._threads
        if trial is best and self._seeks_outliers:
            self._outliers = harmful_outliers(coarse, threads)
        predicted = from_other_folds(coarse, self.folds, threads, SILENT, local)
        if not (known := np.isfinite(predicted.mu)).any():
            trial.remark = "no rows that the other folds can predict"
            return
        with np.errstate(over="ignore", invalid="ignore"):
            rows = row_scores(predicted.take(known), observed.responses.take(known))
            trial.scores = mean_scores(rows, self.folds.weight[known])
        trial.losses = np.full(len(known), np.nan)
        trial.losses[known] = np.where(np.isfinite(rows["crps"]), rows["crps"], np.inf)
        if best.scores:
            losses = trial.losses.copy()
            if trial.candidate.family != best.candidate.family:  # neither can predict the outliers
                losses[self._outliers] = np.nan
            trial.gain, trial.error = gain_over(best.losses, losses, self.folds)

    def _make_folds(self, covariance: Covariance) -> None:
        frame = isotropic_frame(self._points, covariance)
        targets = self._targets
        rng = np.random.default_rng(self._seed)
        if targets is None:
            targets = hull_targets(self._points, self._space.on_sphere, rng)
        self._framed = to_frame(self._points, frame)
        self._gaps = gaps_at(self._framed, to_frame(targets, frame))
        folds = matched_folds(self._framed, self._gaps, FOLDS, self._seed)
        self.folds = folds.with_fewer_scored(_SCORED, rng)


def _has_a_part_of_noise(covariance: Covariance, points: Floats) -> bool:
    """Of a sum. Under a link such a part can take up every row, and its variance then runs away."""
    for term in covariance.terms if len(covariance.terms) > 1 else ():
        scaled = to_frame(points, term.metric)
        if np.quantile(nearest_distances(scaled[::2], scaled[1::2]), 0.05) > _UNRELATED:
            return True
    return False


def _with_direction(values: Values, old: Field, new: Field) -> Values:
    """The same covariance, in the parameters of a kernel that has gained a direction."""
    directed = {key: values.get(key, 0.0) for key in (*new.keys, NUGGET)}
    for number, part in enumerate(old.parts):
        for key in new.lengths(number):
            axis = old.axes[number][new.axes[number].index(key.axis)] if part.anisotropy else 0
            directed[key] = values[key._replace(axis=axis)]
    return directed


def _uncorrelated(sample: Sample, nugget: float) -> Values:
    """A field of no range. It keeps what the trend leaves, so that a map's std is still honest."""
    spread = float(np.mean(sample.residuals**2))
    extent = float(np.ptp(sample.points, axis=0).max())
    nugget = float(np.clip(nugget, 0.01 * spread, 0.99 * spread))
    length = 1e-8 * extent
    return {
        Parameter("variance"): spread - nugget,
        Parameter("length_scale"): length,
        NUGGET: nugget,
    }
