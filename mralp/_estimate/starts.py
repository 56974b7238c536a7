"""Where the search of a model with sites starts: a Gaussian fit to values that stand in for y."""

import math
from typing import Any

import numpy as np

from mralp._data.sample import Sample
from mralp._estimate.vecchia_search import Guide
from mralp._inference.neighbours import Ordering
from mralp._model.families.base import StandIn
from mralp._model.families.sites import Cavities
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values, total_variance


def first_cavities(stand_in: StandIn, values: Values) -> Cavities:
    """As if the other rows said nothing."""
    trend = (stand_in.sample.basis @ stand_in.sample.least_squares)[:, 0]
    return Cavities(trend, np.full(len(trend), total_variance(values)))


def find_site_starts(
    stand_in: StandIn,
    rows: Sample,
    model: Model,
    given: Values,
    unknown: tuple[Parameter, ...],
    ordering: Ordering,
    progress: Any,
) -> list[Values]:
    family = stand_in.family
    moving = tuple(key for key in model.gaussian_part.keys if key in unknown)
    known = {key: given[key] for key in model.gaussian_part.keys if key in given}
    if family.link is not None:
        del known[NUGGET]
        moving = (*(key for key in moving if key != NUGGET), NUGGET)
    guide = Guide(stand_in.sample, model, moving, ordering, progress)
    maxima = guide.maxima(known) if moving else [known]
    censored = float(np.mean(rows.responses.censored != 0))
    largest = (family.variance_limits or (0, math.inf))[1] / 100
    for values in maxima:
        if NUGGET in moving:
            values[NUGGET] = max(values[NUGGET], 0.1 * censored**2 * total_variance(values))
        values |= {key: min(values[key], largest) for key in moving if key.kind == "variance"}
    return [family.start(values, stand_in, given) for values in maxima]
