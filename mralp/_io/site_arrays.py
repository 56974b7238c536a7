"""A model's family and sites as a header entry and arrays, and back with every check."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._data.stored import floats, need
from mralp._estimate.fitted import Fitted
from mralp._model.families.lookup import family_of
from mralp._model.families.sites import Sites
from mralp._model.model import ObservationModel
from mralp._model.parameters import Values
from mralp._model.per_row import PerRow


def pack(fitted: Fitted) -> tuple[dict[str, Any] | None, dict[str, Floats]]:
    if (family := fitted.observation.family) is None:
        return None, {}
    sites = fitted.sample
    observed = fitted.observed
    header = {"name": family.name, "parameters": asdict(family), "offset": sites.log_jacobian}
    arrays = {
        "sites": np.c_[sites.values, sites.error_variances(fitted.nugget)],
        "effort": observed.effort,
        "censored": observed.censored,
    }
    return header, {name: array for name, array in arrays.items() if array is not None}


def unpack(
    found: dict[str, Any],
    arrays: dict[str, Any],
    observation: ObservationModel,
    observed: Sample,
    values: Values,
) -> tuple[ObservationModel, Sample, Sample]:
    """The observation model and the observed rows with what they lacked, and the sites' sample."""
    family = family_of(found["name"], found["parameters"])
    size = observed.size
    need(found["parameters"].keys() == asdict(family).keys(), "the family's parameters")
    need(
        observation.surfaces is None and (observation.warp is None or family.is_conjugate),
        "the family",
    )
    given = {"noise_variance": observed.noise}
    for name, argument in (("effort", family.effort or "trials"), ("censored", "censored")):
        given[argument] = floats(arrays, name, size) if name in arrays else None
    _, effort, censored = PerRow(**given).read(family, observed.values[:, 0])
    observed = replace(observed, effort=effort, censored=censored)
    sites = Sites(*floats(arrays, "sites", size, 2).T.copy())
    need(sites.variance >= 0, "the sites")
    offset = float(checks.numbers("the sites' offset", found["offset"]))
    gaussian = replace(sites.as_sample(observed, values), log_jacobian=offset)
    return replace(observation, family=family), observed, gaussian
