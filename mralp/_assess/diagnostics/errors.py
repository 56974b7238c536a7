"""Checks that the errors of Gaussian values are normal, and alike all over the map."""

from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.special import fdtri

from mralp._assess.diagnostics.neighbour_residuals import FALSE_ALARMS
from mralp._assess.diagnostics.remedies import try_instead
from mralp._assess.diagnostics.residuals import FEWEST_ROWS, Residuals
from mralp._messages import Argument, Problem
from mralp._plan.partition import balanced_tree

_ROWS_A_REGION = 40
_MOST_REGIONS = 32
_UNEVEN = 1.7  # a ratio of two spreads
_SKEWNESS = 0.5
_KURTOSIS = (-0.6, 1.0)


def not_normal(residuals: Residuals) -> Iterator[Problem]:
    fitted = residuals.fitted
    errors = residuals.independent[1]
    if len(errors) < FEWEST_ROWS or not errors.std() > 1e-6:
        return
    standard = (errors - errors.mean()) / errors.std()
    skewness = np.mean(standard**2 * standard)
    kurtosis = np.mean(np.square(standard**2)) - 3
    if abs(skewness) > _SKEWNESS and stats.skewtest(errors).pvalue < FALSE_ALARMS / 2:
        how = f"are skewed (skewness {skewness:.1f})"
    elif (
        np.clip(kurtosis, *_KURTOSIS) != kurtosis
        and stats.kurtosistest(errors).pvalue < FALSE_ALARMS / 2
    ):
        how = f"have {'long' if kurtosis > 0 else 'short'} tails (excess kurtosis {kurtosis:.1f})"
    else:
        return
    options = [Argument("stationary", False)] if not fitted.model.local_variance.is_sought else []
    if fitted.model.transform.is_identity:
        options.insert(0, Argument("transform", "power"))
    if kurtosis > _KURTOSIS[1]:
        options.append(Argument("family", fitted.model.family.robust_relative))
    cause = f"The errors are far from Gaussian: they {how}, so the intervals are off."
    yield Problem(cause, try_instead(fitted, *options))


def uneven(residuals: Residuals) -> Iterator[Problem]:
    """An analysis of variance of the errors' sizes over compact regions, as in Levene's test."""
    model = residuals.fitted.model
    rows, errors = residuals.independent
    if model.local_variance.is_sought or len(errors) < 2 * _ROWS_A_REGION:
        return
    points = residuals.neighbours.residuals.points[rows, : 2 + model.field.space.on_sphere]
    tree, _ = balanced_tree(points, max(2 * _ROWS_A_REGION, 2 * len(errors) // _MOST_REGIONS), 1)
    region = np.unique(tree.locate(points, 1), return_inverse=True)[1]
    sizes = abs(errors)
    counts = np.bincount(region)
    means = np.bincount(region, sizes) / counts
    within = ((sizes - means[region]) ** 2).sum() / (len(sizes) - len(counts))
    between = counts @ (means - sizes.mean()) ** 2 / max(len(counts) - 1, 1)
    bar = fdtri(max(len(counts) - 1, 1), len(sizes) - len(counts), 1 - FALSE_ALARMS)
    if between > bar * within and means.max() > _UNEVEN * means.min():
        yield Problem(
            "The errors are far from uniform over the map: "
            f"{means.max() / max(means.min(), 1e-3):.1f} times as large in one region as in "
            "another, so intervals are too narrow there and too wide elsewhere.",
            try_instead(residuals.fitted, Argument("stationary", False)),
        )
