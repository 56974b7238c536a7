"""A whole fit: the transform, then the surfaces, then the covariance parameters."""

from dataclasses import replace
from typing import Any, NamedTuple

from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._estimate.box_cox import PowerProfile, best_power
from mralp._estimate.fitted import FitRecord, Fitted
from mralp._estimate.identifiability import require_information, without_copies
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._estimate.search import estimate
from mralp._estimate.site_search import SiteSearch
from mralp._estimate.specification import Specification
from mralp._estimate.vecchia_search import Guide
from mralp._inference.collection import gaussian_collection
from mralp._inference.engines.tree import TreeEngine, coarse_engine
from mralp._inference.neighbours import Ordering
from mralp._model.local_variance import LocalVariance
from mralp._model.parameters import Values
from mralp._model.transforms import BoxCox, Transform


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
            _censored_power(observed, wanted, seed, threads, progress), model.local_variance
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


def _censored_power(
    observed: Sample, wanted: Specification, seed: int, threads: int, progress: Any
) -> BoxCox:
    """Neighbours cannot take censored rows, so each exponent gets a fit of its own."""
    rows = observed.here()
    coarse = coarse_engine(observed, seed, threads)

    def loss(warp: BoxCox) -> float:
        sample = replace(wanted.model, transform=warp).gaussian(rows)
        search = SiteSearch(sample, wanted.model, coarse, progress)
        return -search.estimate(wanted.given, wanted.free).value

    return best_power(rows, loss)


def fit_model(
    observed: Sample,
    wanted: Specification,
    engine: TreeEngine,
    progress: Any,
    pilot: Pilot | None,
) -> tuple[Fitted, int]:
    """Also the number of copied rows that the search left out."""
    transform, local_variance, start = pilot or _pilot(
        observed, wanted, engine.seed, engine.threads, progress
    )
    model = replace(wanted.model, transform=transform, local_variance=local_variance)
    sample = (
        gaussian_collection(model, observed)
        if isinstance(observed, CollectionSample)
        else model.gaussian(observed)
    )
    free = wanted.free
    has_sites = model.family.needs_sites(observed.censored)
    if has_sites:
        search = SiteSearch(sample, model, engine, progress)
        found = search.estimate(wanted.given, free, start)
    else:
        found = estimate(sample, model, engine, wanted.given, free, progress, start)
    record = FitRecord(engine.approximation, engine.seed, free, found.evaluations, found.problems)
    fitted = Fitted(
        model.at(found.values), found.values, record, found.likelihood, found.evaluation
    )
    fitted.workers = getattr(engine, "workers", None)
    if has_sites or not model.is_plain:
        fitted = replace(fitted, _observed=observed)
    return fitted, found.copies
