"""Checks of single rows and columns: outliers, limits on the wrong side, and unlike replicates."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from mralp._assess.diagnostics.neighbour_residuals import FALSE_ALARMS
from mralp._assess.diagnostics.remedies import NO_REMEDY, can_take
from mralp._assess.diagnostics.residuals import Residuals
from mralp._core.arrays import Integers
from mralp._data.collection import CollectionSample
from mralp._data.responses import Responses
from mralp._estimate.fitted import Fitted
from mralp._messages import AUTOMATIC_CHOICE, Argument, Problem, Row, Text, joined
from mralp._model.families.domain import separating_direction
from mralp._model.zeros import are_many_zeros
from mralp._plan.resolution import MOST_DIMENSIONS

_NAMED = 5  # how many of them are listed
_UNLIKE = 1.25  # a field's spread over the median one's, beyond what chance allows


def outliers(residuals: Residuals) -> Iterator[Problem]:
    fitted = residuals.fitted
    sample = fitted.sample
    if fitted.model.family.expects_outliers:
        return
    rows, replicates, are_few = residuals.outliers
    if not are_few and residuals.has_cavities:  # otherwise `not_normal` says this
        yield Problem(
            f"{len(rows):,} row(s) are far from what the others predict, so the values have longer "
            "tails than this family.",
            Text("Try another family, or let ", AUTOMATIC_CHOICE, " choose.")
            if fitted.model.transform.is_identity
            else NO_REMEDY,
        )
    if not (are_few and len(rows)):
        return
    among = ""
    numbers = residuals.kept[rows].tolist()
    if isinstance(sample, CollectionSample):
        among = f" of the {len(residuals.kept):,} that were checked"
        numbers = sample.partitions.sampled[rows].tolist()
    names = [
        Text(Row(number), f" in column {replicate}" if sample.replicates > 1 else "")
        for number, replicate in zip(numbers[:_NAMED], replicates, strict=False)
    ]
    listed = joined("; ", [*names, "and others"] if len(rows) > _NAMED else names)
    robust = fitted.model.family.robust_relative
    otherwise = Text(".")
    if robust and can_take(fitted, Argument("family", robust)):
        otherwise = Text("; or use ", Argument("family", robust), ", which discounts them.")
    yield Problem(
        Text(
            f"{len(rows):,} row(s){among} are wild, far from what their neighbours predict: ",
            listed,
            ".",
        ),
        Text("Check them, and drop or correct any that are wrong", otherwise),
        numbers,
    )


def harmful_outliers(fitted: Fitted, threads: int) -> Integers:
    """Those of one Gaussian field if they spoil the map, and else none."""
    residuals = Residuals(fitted, threads)
    if residuals.are_enough:
        rows = residuals.outliers.rows
        if len(rows) and residuals.neighbours.spoil_the_map(rows):
            return residuals.kept[rows]
    return residuals.kept[:0]


def reversed_sides(rows: Responses) -> Iterator[Problem]:
    """A column of flags for "below the limit" is the usual way to get this wrong."""
    above = rows.values[rows.censored > 0]
    exact = rows.values[rows.censored == 0]
    if (
        len(above)
        and len(exact)
        and rows.censored.min() >= 0
        and np.median(above) < np.quantile(exact, 0.25)
    ):
        yield Problem(
            f"{len(above):,} value(s) are taken to lie above their limits, but those limits are "
            "among the lowest values.",
            "If they are detection limits, mark those rows with -1, and not with 1.",
        )


def unlike_replicates(fitted: Fitted, threads: int) -> Problem | None:
    """Under the model, each replicate's sum of squares is χ²."""
    sample = fitted.sample
    squares = fitted.posterior.evaluation(threads, keep=False).squares
    count = max(sample.size - sample.basis.shape[1], 1)
    chance = FALSE_ALARMS / (2 * sample.replicates)
    upper, lower = chdtri(count, [chance, 1 - chance]) / count
    ratios = squares / max(np.median(squares), 1e-300) * chdtri(count, 0.5) / count
    odd = (ratios > upper * _UNLIKE**2) | (ratios < lower / _UNLIKE**2)
    if not odd.any():
        return None
    worst = int(np.argmax(odd * abs(np.log(np.maximum(ratios, 1e-300)))))
    return Problem(
        f"The columns of y do not share one covariance: {odd.sum():,} of {len(odd):,} vary far "
        f"more or less than the median one, column {worst} by a factor of "
        f"{max(ratios[worst], 0) ** 0.5:.2g}, so their intervals are off.",
        "Check those for wrong values, scale the columns alike, or fit like ones together.",
    )


def exact_zeros(residuals: Residuals) -> Iterator[Problem]:
    """The models that cannot censor the zeros of a power transform."""
    fitted = residuals.fitted
    values = fitted.observed.values
    if not (fitted.model.transform.is_estimated and are_many_zeros(values)):
        return
    remedy = Text("Merge or drop any class that has only zeros.")
    if fitted.model.local_variance.is_sought:
        remedy = Text("Leave out ", Argument("stationary", False), ".")
    elif fitted.model.method == "ols":
        remedy = Text("Leave out ", Argument("method", "ols"), ".")
    elif fitted.sample.replicates > 1:
        remedy = Text("Fit the columns in turn.")
    elif isinstance(fitted.sample, CollectionSample):
        remedy = Text("Pass X.compute() and y.compute().")
    elif separating_direction(fitted.observed.basis, -1.0 * (values[:, 0] == 0)) is None:
        has_tree = fitted.sample.points.shape[1] <= MOST_DIMENSIONS
        solver = Argument("approximation", "balanced" if has_tree else "exact")
        remedy = Text("Use ", solver, ", as neighbours cannot censor rows.")
    yield Problem(
        f"{np.mean(values == 0):.0%} of the values are zero, and this model has to take them for "
        "exact values. It gives zero too small a chance, and its means may be off.",
        remedy,
    )
