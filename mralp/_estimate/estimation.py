"""A whole fit: the transform, then the surfaces, then the covariance parameters."""

from dataclasses import replace
from typing import Any, NamedTuple

from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._estimate.box_cox import PowerProfile, censored_power
from mralp._estimate.fitted import FitRecord, Fitted
from mralp._estimate.identifiability import require_information, without_copies
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._estimate.pilot import PilotSearch
from mralp._estimate.restraint import restrained
from mralp._estimate.search import search
from mralp._estimate.specification import Specification
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.engines.sums import for_terms
from mralp._inference.forms import inference_for
from mralp._inference.neighbours import Ordering
from mralp._model.families.sites import Cavities
from mralp._model.local_variance import LocalVariance
from mralp._model.parameters import Values
from mralp._model.transforms import BoxCox, Transform
from mralp._model.zeros import with_zeros_censored
from mralp._plan.resolution import MOST_DIMENSIONS

_FEW_ROWS = 1000  # on which exact fits are quick, where the tree has too many dimensions


class Preliminary(NamedTuple):
    """The estimates that are made before the search, and perhaps a start for it."""

    transform: Transform
    local_variance: LocalVariance
    values: Values | None = None
    cavities: Cavities | None = None


def estimate_preliminary(
    observed: Sample, specification: Specification, seed: int, threads: int, progress: Any
) -> Preliminary:
    model = specification.model
    transform = model.transform
    if not (transform.is_estimated or model.local_variance.is_sought):
        return Preliminary(transform, model.local_variance)
    if model.family.needs_sites(observed.censored) or not model.field.is_plain:
        transform = censored_power(observed, specification, seed, threads, progress)
        return Preliminary(transform, model.local_variance)
    given = specification.given
    unknown = specification.unknown
    observed = without_copies(observed)
    here = observed.here()
    require_information(here, given, unknown)
    ordering = Ordering(observed.points, seed, threads)
    if transform.is_estimated:
        censored = _with_censored_zeros(here, specification, seed, threads, progress)
        transform = (
            censored or PowerProfile(observed, model, given, unknown, ordering, progress).maximise()
        )
    if not model.local_variance.is_sought:
        return Preliminary(transform, model.local_variance)
    rows = replace(model, transform=transform).gaussian(here)
    pilot = PilotSearch(rows, model, unknown, ordering, progress)
    local = LocalLikelihood(pilot, pilot.maxima(given)[0] if unknown else given)
    surfaces = local.surfaces() if local.maximise() else None
    return Preliminary(transform, LocalVariance(True, surfaces))


def _with_censored_zeros(
    observed: Sample, specification: Specification, seed: int, threads: int, progress: Any
) -> BoxCox | None:
    """A model that cannot censor its many zeros still takes its transform from one that can."""
    simple = replace(specification.model, local_variance=LocalVariance(), method="ml")
    first = observed.of_replicates(slice(1))
    marked = with_zeros_censored(simple, first)
    if marked is first or (first.points.shape[1] > MOST_DIMENSIONS and first.size > _FEW_ROWS):
        return None
    return censored_power(marked, replace(specification, model=simple), seed, threads, progress)


def fit_model(
    observed: Sample,
    specification: Specification,
    engine: PlanningEngine,
    progress: Any,
    preliminary: Preliminary | None,
) -> Fitted:
    engine = for_terms(engine, specification.model.field)
    if isinstance(observed, CollectionSample) and engine.needs_rows_here(observed):
        observed = replace(observed.gathered(), rough_trend=None)
    if engine.takes_sites(observed):
        observed = with_zeros_censored(specification.model, observed)
    if specification.model.family.needs_sites(observed.censored):
        engine = engine.with_sites()
    engine.check(observed)
    transform, local_variance, near, cavities = preliminary or estimate_preliminary(
        observed, specification, engine.seed, engine.threads, progress
    )
    model = replace(specification.model, transform=transform, local_variance=local_variance)
    inference = inference_for(model, observed, engine.threads)
    inference.slack = specification.slack
    if cavities is not None:
        inference.begin_at(cavities)
    if model.is_plain:  # a collection's blocks then need not be held twice
        observed = inference.rows
    estimate = search(inference, engine, specification.given, specification.free, progress, near)
    record = FitRecord(
        engine.used_for(estimate.posterior.likelihood),
        engine.seed,
        specification.free,
        estimate.evaluations,
        estimate.problems,
        copies=estimate.copies,
    )
    values = estimate.values
    fitted = Fitted(model.at(values), values, observed, estimate.posterior, record, engine.workers)
    fitted, restraint = restrained(fitted, engine, progress)
    record.misfits = (restraint,) if restraint else ()
    return fitted
