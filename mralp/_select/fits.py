"""A candidate's parameters, quickly, and from the leader's where they are a good start.

Those of Gaussian values in one field come from Vecchia's likelihood alone, in an order that all
share. Sites and further terms need a solver, and get a coarse one.
"""

import math
from dataclasses import replace

import numpy as np

from mralp._assess.validation import comparing_engine
from mralp._core.arrays import Floats, Integers
from mralp._data.geometry import nearest_distances
from mralp._data.sample import Sample
from mralp._estimate.box_cox import PowerProfile
from mralp._estimate.estimation import Preliminary, fit_model
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._estimate.pilot import PilotSearch
from mralp._estimate.rounds import GAVE_UP
from mralp._estimate.specification import Specification
from mralp._inference.neighbours import Ordering
from mralp._inference.propagation import UNSETTLED, Propagation
from mralp._model.families.domain import separating_direction
from mralp._model.field.component import Field
from mralp._model.local_variance import LocalVariance
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._progress import SILENT
from mralp._select.candidates import Term
from mralp._select.screening import PASSING
from mralp._select.trials import COMPARED_ROWS, Trial
from mralp._solver.covariance import Covariance, to_frame

_UNRELATED = 5.0  # length scales


class Fitter:
    """A trial that does not apply to the rows is left without values."""

    def __init__(self, ordering: Ordering, seed: int) -> None:
        self._ordering = ordering
        self._seed = seed
        self._threads = ordering.threads

    def _pilot(self, trial: Trial, best: Trial) -> PilotSearch | None:
        """On the candidate's scale, unless its trend leaves nothing to model there."""
        model = trial.model
        rough = COMPARED_ROWS if trial.observed.size > COMPARED_ROWS / 2 else None
        if model.transform.kind == best.model.transform.kind:
            model = replace(model, transform=best.model.transform)
        elif model.transform.is_estimated:
            profile = PowerProfile(
                trial.observed, model, {}, model.keys, self._ordering, SILENT, rough
            )
            model = replace(model, transform=profile.maximise())
        trial.model = model
        sample = model.gaussian(trial.observed)
        if sample.equals_its_trend:
            return None
        free = model.keys if trial.candidate.rows == "all" else ()
        return PilotSearch(sample, model, free, self._ordering, SILENT, rough)

    def likeliest(self, trial: Trial, best: Trial) -> None:
        if (pilot := self._pilot(trial, best)) is None:
            return
        new = trial.candidate
        old = best.candidate
        if replace(new, trend=old.trend, method=old.method) == old and trial is not best:
            start = best.values
        elif len(pilot.model.field.parts) > 1 and replace(new, anisotropy=old.anisotropy) == old:
            start = _with_direction(best.values, best.model.field, pilot.model.field)
        elif trial.has_many_rows and _is_smoother_twin(trial, best):
            start = pilot.maximise(
                _carried(best.values, best.model.field, pilot.model.field)
            ).values
        else:
            start = pilot.maxima({})[0]
        pilot.use(COMPARED_ROWS)
        trial.values, score = pilot.maximise(start)
        trial.gaussian_rows = pilot.sample
        vecchia = pilot.vecchia(trial.values)
        covariance = pilot.model.covariance(trial.values)
        each = vecchia.conditionals(covariance, trial.values[NUGGET], score.trend)
        slopes = trial.model.transform.slope(trial.observed.values[vecchia.rows, 0])
        densities = np.log(slopes / each.std) - each.errors**2 / 2
        trial.log_densities = (vecchia.weights * densities)[np.argsort(vecchia.rows)]
        trial.evidence = float(trial.log_densities.sum()) - _charge(trial, len(pilot.free))

    def on_solver(self, trial: Trial, best: Trial) -> None:
        new = trial.candidate
        old = best.candidate
        observed = trial.observed
        model = trial.model
        sides = model.family.open_side(observed.responses)
        if trial is not best and separating_direction(observed.basis, sides) is not None:
            return
        held = model.field.given()
        given = held | ({NUGGET: 0.0} if new.is_linked else {})
        free = tuple(key for key in model.keys if key not in held and (new.nugget or key != NUGGET))
        preliminary = None
        if new.transform == old.transform and trial is not best and new.family == old.family:
            is_near = replace(new, trend=old.trend, nugget=old.nugget) == old
            near = best.values if is_near else trial.values or None
            cavities = best.cavities if near else None
            preliminary = Preliminary(best.model.transform, LocalVariance(), near, cavities)
        engine = comparing_engine(observed, model, trial.has_sites, self._seed, self._threads)
        specification = Specification(model, given, free, trial.slack)
        fitted = fit_model(observed, specification, engine, SILENT, preliminary)
        trial.values = fitted.values
        trial.model = fitted.model
        if trial is not best and {UNSETTLED, GAVE_UP} & {*fitted.record.problems}:
            trial.remark = "its sweeps did not settle"
            return
        if new.is_linked and new.is_plain and _has_noise(fitted.covariance, observed.points):
            trial.remark = "one part is mere noise"
            return
        trial.fitted = fitted
        trial.gaussian_rows = fitted.sample
        trial.evidence = fitted.posterior.log_likelihood(self._threads) - _charge(trial, len(free))
        if isinstance(inference := fitted.inference(self._threads), Propagation):
            if trial.has_many_rows:
                trial.cavities = inference.cavities._replace(anchor=None)
            slopes = fitted.model.transform.slope(observed.values[:, 0])
            jacobian = np.log(slopes) * (fitted.observed.responses.censored == 0)
            trial.log_densities = inference.tilted(fitted.values).log_mass + jacobian

    def idle_terms(self, trial: Trial) -> list[Term]:
        """Those that a fit on the solver would hardly miss, even with the others held."""
        assert trial.fitted is not None
        inference = trial.fitted.inference(self._threads)
        whole = trial.fitted.posterior.log_likelihood(self._threads)
        idle = []
        for number, term in enumerate(trial.candidate.terms, len(trial.candidate.field._terms)):
            key = trial.model.field.variance(number)
            without = trial.values | {key: 1e-8 * trial.values[key]}
            if whole - inference(without, 0.1).value < PASSING:
                idle.append(term)
        return idle

    def promise(self, trial: Trial, best: Trial) -> float:
        """What another kernel or trend gains in AIC / 2 while the leader's sites are held.

        It leaves the trial with the values of that, which are a start for its own fit.
        """
        assert best.gaussian_rows is not None
        values = []
        for each in (best, trial):
            sites = replace(best.gaussian_rows, basis=each.observed.basis, rough_trend=None)
            free = each.model.field.keys
            pilot = PilotSearch(sites, each.model, free, self._ordering, SILENT, COMPARED_ROWS)
            pilot.use(COMPARED_ROWS)
            start = _carried(best.values, best.model.field, each.model.field)
            reached = pilot.maximise(start)
            values.append(reached.score.value - len(free) - sites.basis.shape[1])
        trial.values = best.values | reached.values
        trial.values = {key: trial.values[key] for key in trial.model.keys}
        return values[1] - values[0]

    def on_fewer_rows(self, trial: Trial, best: Trial, rows: Integers | None) -> None:
        """Parameters that close pairs have had no say in. Without rows, the field has no range."""
        if (pilot := self._pilot(trial, best)) is None:
            return
        if rows is None:
            trial.values = _uncorrelated(pilot.sample, best.values[NUGGET])
            return
        sample = pilot.sample.subset(rows)
        ordering = Ordering(sample.points, self._seed, self._threads)
        fewer = PilotSearch(sample, pilot.model, pilot.model.keys, ordering, SILENT)
        trial.values = fewer.refined(best.values)
        # Thinned rows cannot see a nugget that the close pairs have shown.
        trial.values[NUGGET] = max(trial.values[NUGGET], best.values[NUGGET])

    def with_surfaces(self, trial: Trial, best: Trial) -> None:
        if (pilot := self._pilot(trial, best)) is None:
            return
        pilot.use(COMPARED_ROWS)
        local = LocalLikelihood(pilot, best.values)
        trial.values = best.values
        if not local.maximise():
            trial.scores = best.scores
            trial.gain = 0.0
            trial.error = 0.0
            trial.remark = "its surfaces are flat"
            return
        trial.local = local
        trial.model = replace(trial.model, local_variance=LocalVariance(True, local.surfaces()))
        if pilot.free:
            divided = trial.model.gaussian(trial.observed)
            trial.values = pilot.on(divided).maximise(best.values).values


def _is_smoother_twin(trial: Trial, best: Trial) -> bool:
    is_twin = replace(trial.candidate, smoothness="exponential") == best.candidate
    return is_twin and trial is not best and len(trial.model.field.parts) == 1


def _charge(trial: Trial, free: int) -> float:
    """BIC's, in log-likelihood."""
    count = free + trial.observed.basis.shape[1] + trial.model.degrees_of_freedom
    return count * math.log(trial.observed.size) / 2


def _has_noise(covariance: Covariance, points: Floats) -> bool:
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


def _carried(values: Values, old: Field, new: Field) -> Values:
    """To a kernel that differs in its direction or its smoothness, or has a shorter scale too."""
    if len(old.parts) == len(new.parts):
        carried = _with_direction(values, old, new)
        return carried | {key: values.get(key, 0.5) for key in new.keys if key.kind == "nu"}
    factors = {"variance": (0.2, 0.8), "length_scale": (0.2, 1.0)}
    carried = {NUGGET: values[NUGGET]}
    for key in new.keys:
        carried[key] = values[key._replace(part=0)] * factors.get(key.kind, (1, 1))[key.part]
    return carried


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
