"""A whole fit: the transform, then the surfaces, then the covariance parameters."""

from dataclasses import replace
from typing import Any, NamedTuple

from mralp._data.sample import Sample
from mralp._estimate.box_cox import PowerProfile, censored_power
from mralp._estimate.fitted import FitRecord, Fitted
from mralp._estimate.identifiability import require_information, without_copies
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._estimate.search import search
from mralp._estimate.specification import Specification
from mralp._estimate.vecchia_search import Guide
from mralp._inference.engines.tree import ClusterEngine, TreeEngine
from mralp._inference.forms import inference_for
from mralp._inference.neighbours import Ordering
from mralp._model.local_variance import LocalVariance
from mralp._model.parameters import Values
from mralp._model.transforms import Transform


class Pilot(NamedTuple):
    """The estimates that are made before the search, and perhaps a start for it."""

    transform: Transform
    local_variance: LocalVariance
    values: Values | None = None


def _pilot(
    observed: Sample, wanted: Specification, seed: int, threads: int, progress: Any
) -> Pilot:
    model = wanted.model
    transform = model.transform
    if not (transform.is_estimated or model.local_variance.is_sought):
        return Pilot(transform, model.local_variance)
    if model.family.needs_sites(observed.censored):
        return Pilot(
            censored_power(observed, wanted, seed, threads, progress), model.local_variance
        )
    given = wanted.given
    unknown = wanted.unknown
    observed = without_copies(observed)
    here = observed.here()
    require_information(here, given, unknown)
    ordering = Ordering(observed.points, seed, threads)
    if transform.is_estimated:
        transform = PowerProfile(observed, model, given, unknown, ordering, progress).maximise()
    if not model.local_variance.is_sought:
        return Pilot(transform, model.local_variance)
    guide = Guide(
        replace(model, transform=transform).gaussian(here), model, unknown, ordering, progress
    )
    local = LocalLikelihood(guide, guide.maxima(given)[0] if unknown else given)
    return Pilot(transform, LocalVariance(True, local.surfaces() if local.maximise() else None))


def fit_model(
    observed: Sample,
    wanted: Specification,
    engine: TreeEngine,
    progress: Any,
    pilot: Pilot | None,
) -> tuple[Fitted, int]:
    """Also the number of copied rows that the search left out."""
    transform, local_variance, near = pilot or _pilot(
        observed, wanted, engine.seed, engine.threads, progress
    )
    model = replace(wanted.model, transform=transform, local_variance=local_variance)
    inference = inference_for(model, observed, engine.threads)
    if model.is_plain:  # a collection's blocks then need not be held twice
        observed = inference.rows
    estimate = search(inference, engine, wanted.given, wanted.free, progress, near)
    record = FitRecord(
        engine.approximation, engine.seed, wanted.free, estimate.evaluations, estimate.problems
    )
    workers = engine.workers if isinstance(engine, ClusterEngine) else None
    fitted = Fitted(
        model.at(estimate.values), estimate.values, observed, estimate.posterior, record, workers
    )
    return fitted, estimate.copies
