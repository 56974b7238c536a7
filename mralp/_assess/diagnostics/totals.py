"""The check that a model's means add up to its own data, before they are added up elsewhere."""

from collections.abc import Iterator

import numpy as np

from mralp._estimate.fitted import Fitted
from mralp._messages import Problem
from mralp._model.families.links import LOG

_TOO_HIGH = 1.2  # a ratio of two sums
_SIGNIFICANT = 2.0  # standard errors


def inflated_totals(fitted: Fitted, threads: int) -> Iterator[Problem]:
    """Under a log link a mean rests on the field's upper tail, which the data hardly test.

    A field that must be large to make the zeros then inflates the means between the rows.
    """
    observed = fitted.observed
    if fitted.model.family.link != LOG or observed.censored is not None:
        return
    mean, variance, _ = fitted.posterior.cavities(threads, rough=True)
    values = observed.values[:, 0]
    predicted = fitted.new_values(observed, mean, variance).moments()[0]
    ratio = predicted.sum() / values.sum()
    errors = predicted - values
    if ratio > _TOO_HIGH and errors.sum() > _SIGNIFICANT * np.linalg.norm(errors):
        yield Problem(
            f"Predicted each from the others, the rows add up to {ratio:.2g} times their real sum, "
            "so averages and totals are probably too high as well.",
            "Compare another family: for amounts with zeros, a hurdle.",
        )
