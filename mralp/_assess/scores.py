"""Proper scores of predictive distributions, against the values that were held out."""

import math

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.responses import Responses
from mralp._model.distributions.base import Distribution

_MISS_RATE = 0.05


def row_scores(distribution: Distribution, rows: Responses) -> dict[str, Floats]:
    """Under "rmse" are the squared errors.

    A censored row has its exact log score. For the others it counts as the value within its limit
    that is nearest to the predicted median.
    """
    y = rows.values.astype(float)
    censored = rows.censored != 0
    if censored.any():
        median = distribution.take(censored).quantiles(np.array([0.5]))[:, 0]
        limit = y[censored]
        side = rows.censored[censored]
        if distribution.is_discrete:
            limit = np.where(side < 0, np.ceil(limit) - 1, np.floor(limit) + 1)
        y[censored] = np.where(side < 0, np.minimum(limit, median), np.maximum(limit, median))
    error = y - distribution.moments()[0]
    lower, upper = distribution.quantiles(np.array([_MISS_RATE / 2, 1 - _MISS_RATE / 2])).T
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    scores = {
        "mae": abs(error),
        "rmse": error**2,
        "crps": distribution.crps(y),
        "log_score": distribution.log_score(rows.values, rows.censored),
        "interval_score": upper - lower + 2 / _MISS_RATE * miss,
        "coverage": (miss == 0).astype(float),
    }
    if distribution.is_binary:
        scores["brier"] = error**2
    return scores


def mean_scores(rows: dict[str, Floats], weights: Floats | None = None) -> dict[str, float]:
    means = {name: float(np.average(each, weights=weights)) for name, each in rows.items()}
    return means | {"rmse": math.sqrt(means["rmse"])}
