"""A whole fit: the transform, then the surfaces, then the covariance parameters."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mralp._data.sample import Sample
from mralp._estimate.box_cox import PowerProfile, best_power
from mralp._estimate.fitted import FitRecord, Fitted
from mralp._estimate.identifiability import require_information, without_copies
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._estimate.search import estimate
from mralp._estimate.site_search import SiteSearch
from mralp._estimate.vecchia_search import Guide
from mralp._inference.vecchia import Ordering
from mralp._model.families.base import Family
from mralp._model.families.lookup import family_of
from mralp._model.model import ObservationModel
from mralp._model.parameters import Parameter, Parameters, Values
from mralp._model.transforms import BoxCox
from mralp.approximations import MOST_DIMENSIONS, Adaptive, Approximation, resolve


@dataclass(frozen=True, eq=False)
class Specification:
    """The model that is asked for."""

    parameters: Parameters
    given: Values
    free: tuple[Parameter, ...]
    transform: str | None = None
    stationary: bool = True
    family: Family | None = None  # if the rows need sites

    @property
    def unknown(self) -> tuple[Parameter, ...]:
        return tuple(
            key for key in self.parameters.keys if key in self.free or key not in self.given
        )


class Pilot(NamedTuple):
    """What the neighbours have found: the transform and the surfaces, and perhaps a start."""

    observation: ObservationModel
    values: Values | None = None


def _pilot(
    observed: Sample, wanted: Specification, seed: int, threads: int, progress: Any
) -> Pilot:
    warp = BoxCox("log") if wanted.transform == "log" else None
    if wanted.transform != "power" and wanted.stationary:
        return Pilot(ObservationModel(warp))
    if wanted.family is not None:
        return Pilot(ObservationModel(_censored_power(observed, wanted, seed, threads, progress)))
    parameters = wanted.parameters
    given = wanted.given
    unknown = wanted.unknown
    observed = without_copies(observed)
    here = observed.here()
    require_information(here, given, unknown)
    ordering = Ordering(observed.points, seed, threads)
    if wanted.transform == "power":
        warp = PowerProfile(observed, parameters, given, unknown, ordering, progress).maximise()
    if wanted.stationary:
        return Pilot(ObservationModel(warp))
    guide = Guide(ObservationModel(warp).gaussian(here), parameters, unknown, ordering, progress)
    local = LocalLikelihood(guide, guide.maxima(given)[0] if unknown else given)
    surfaces = local.surfaces() if local.maximise() else None
    return Pilot(ObservationModel(warp, surfaces, stationary=False))


def _censored_power(
    observed: Sample, wanted: Specification, seed: int, threads: int, progress: Any
) -> BoxCox:
    """Neighbours cannot take censored rows, so each exponent gets a fit of its own."""
    rows = observed.here()
    coarse = coarse_approximation(observed)

    def loss(warp: BoxCox) -> float:
        sample = ObservationModel(warp).gaussian(rows)
        search = SiteSearch(sample, family_of(), wanted.parameters, coarse, seed, threads, progress)
        return -search.estimate(wanted.given, wanted.free).value

    return best_power(rows, loss)


def fit_model(
    observed: Sample,
    wanted: Specification,
    approximation: Approximation,
    seed: int,
    threads: int,
    progress: Any,
    pilot: Pilot | None,
) -> tuple[Fitted, int]:
    """Also the number of copied rows that the search left out."""
    observation, start = pilot or _pilot(observed, wanted, seed, threads, progress)
    sample = observation.gaussian(observed)
    parameters = wanted.parameters
    free = wanted.free
    if wanted.family is None:
        found = estimate(
            sample, parameters, approximation, wanted.given, free, seed, threads, progress, start
        )
    else:
        search = SiteSearch(
            sample, wanted.family, parameters, approximation, seed, threads, progress
        )
        found = search.estimate(wanted.given, free, start)
        observation = replace(observation, family=wanted.family.at(found.values))
    record = FitRecord(approximation, seed, free, found.evaluations, found.problems)
    fitted = Fitted(parameters, found.values, record, found.likelihood, found.evaluation)
    if observation.family or not observation.is_plain:
        fitted = replace(fitted, _observed=observed)
    return replace(fitted, observation=observation), found.copies


def coarse_approximation(observed: Sample) -> Approximation:
    """Good enough to compare models on."""
    if observed.points.shape[1] > MOST_DIMENSIONS:
        return resolve("exact")
    return Adaptive(detail=0.5 if observed.size > 1000 else 1, exact_up_to=200)
