"""Proper scores of predictive distributions, against the values that were held out."""

import math

import numpy as np
from scipy.special import ndtri

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.distributions.mixture import Distribution, LinkedMixture
from mralp._model.distributions.normal import Predictive

_MISS_RATE = 0.05


def row_scores(found: Distribution, rows: Responses) -> dict[str, Floats]:
    """Under "rmse" are the squared errors.

    A censored row has its exact log score. For the others it counts as the value within its limit
    that is nearest to the predicted median.
    """
    y = rows.values.astype(float)
    censored = rows.censored != 0
    if censored.any():
        median = found.take(censored).quantiles(np.array([0.5]))[:, 0]
        limit = y[censored]
        side = rows.censored[censored]
        if found.is_discrete:
            limit = np.where(side < 0, np.ceil(limit) - 1, np.floor(limit) + 1)
        y[censored] = np.where(side < 0, np.minimum(limit, median), np.maximum(limit, median))
    error = y - found.moments()[0]
    lower, upper = found.quantiles(np.array([_MISS_RATE / 2, 1 - _MISS_RATE / 2])).T
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    scores = {
        "mae": abs(error),
        "rmse": error**2,
        "crps": found.crps(y),
        "log_score": found.log_score(rows.values, rows.censored),
        "interval_score": upper - lower + 2 / _MISS_RATE * miss,
        "coverage": (miss == 0).astype(float),
    }
    if (
        isinstance(found, LinkedMixture)
        and found.family.effort == "trials"
        and (rows.effort == 1).all()
    ):
        scores["brier"] = error**2
    return scores


def mean_scores(rows: dict[str, Floats], weights: Floats | None = None) -> dict[str, float]:
    found = {name: float(np.average(each, weights=weights)) for name, each in rows.items()}
    return found | {"rmse": math.sqrt(found["rmse"])}


def chances_around(found: Distribution, rows: Responses) -> tuple[Floats, Floats]:
    """Of a value below, and of one above, all that each row may be."""
    y = rows.values
    side = rows.censored
    before = np.ceil(y) - 1 if found.is_discrete else np.where(y == 0, -1e-100, y)
    below = 1 - found.exceedance(before)
    above = found.exceedance(y)
    return np.select([side < 0, side > 0], [0, 1 - above], below), np.select(
        [side < 0, side > 0], [1 - below, 0], above
    )


def normal_residuals(found: Distribution, rows: Responses) -> Floats:
    """Standard normal if the distributions are right (Dunn and Smyth, 1996).

    A count, a zero or a censored row gets a random place within its own probability.
    """
    if isinstance(found, Predictive) and not rows.censored.any():
        return found.standardised(rows.values)
    below, above = chances_around(found, rows)
    share = np.random.default_rng(0).random(len(below))
    return np.asarray(ndtri(np.clip(below + share * (1 - above - below), 1e-15, 1 - 1e-15)))
