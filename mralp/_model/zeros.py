"""Zeros under a power transform.

A prediction is zero wherever it would be below that, so zero has a probability. To the likelihood
such a row is censored: it says only that trend + field + error is below the transform of zero.
"""

from dataclasses import replace

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._model.families.domain import separating_direction
from mralp._model.model import Model

_MANY = 0.01  # the share of zeros from which taking them for exact values does harm


def are_many_zeros(values: Floats) -> bool:
    return bool(np.mean(values == 0) >= _MANY)


def with_zeros_censored(model: Model, observed: Sample) -> Sample:
    """As they are, if there are few zeros or if the model needs Gaussian values."""
    if not (_allows_censoring(model, observed) and are_many_zeros(observed.values)):
        return observed
    marked = mark_zeros(observed)
    if separating_direction(marked.basis, marked.responses.censored) is not None:
        return observed  # a class of zeros alone would have no finite coefficient
    return marked


def mark_zeros(observed: Sample) -> Sample:
    sides = observed.responses.censored
    return replace(
        observed, censored=np.where((observed.values[:, 0] == 0) & (sides == 0), -1, sides)
    )


def censored_zeros(model: Model, observed: Sample) -> Flags:
    """The rows that are censored for being zero."""
    rows = observed.responses
    return np.asarray((rows.values == 0) & (rows.censored < 0) & model.transform.is_estimated)


def with_other_values(model: Model, observed: Sample, y: Floats) -> Sample:
    """Where zeros are censored, so are the new ones."""
    zeros = censored_zeros(model, observed)
    other = replace(observed, values=y[:, None])
    if not zeros.any():
        return other
    return mark_zeros(replace(other, censored=np.where(zeros, 0, observed.responses.censored)))


def _allows_censoring(model: Model, observed: Sample) -> bool:
    needs_gaussian_values = model.local_variance.is_sought or model.method == "ols"
    is_local = not isinstance(observed, CollectionSample)
    return (
        model.transform.is_estimated
        and is_local
        and observed.replicates == 1
        and not needs_gaussian_values
    )
