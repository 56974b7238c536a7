"""Scores of Gaussian predictions against the values that were held out."""

import numpy as np
from numpy.typing import ArrayLike

from mralp import _checks as checks
from mralp._assess.scores import mean_scores, row_scores
from mralp._data.responses import Responses
from mralp._model.distributions.normal import Normal


def scores(y: ArrayLike, mean: ArrayLike, std: ArrayLike) -> dict[str, float]:
    """Score Gaussian predictions against the values that were held out.

    Against noisy values, predict with `include_nugget=True`.

    Parameters
    ----------
    y : array-like
        The held-out values.
    mean : float or array-like
        The predictions, in the shape of `y`.
    std : float or array-like
        Their standard deviations.

    Returns
    -------
    dict of str to float
        The averages "mae", "rmse", "crps", "log_score" (the negative log density), and the
        "interval_score" and "coverage" of the central 95% interval. Lower is better for all but
        the coverage.

    Examples
    --------
    >>> import mralp
    >>> found = mralp.scores([1.0, 5.0], mean=[0.0, 0.0], std=1.0)
    >>> found["mae"], found["coverage"]
    (3.0, 0.5)
    """
    truth = checks.numbers("y", y)
    centre = checks.numbers("mean", mean)
    spread = checks.numbers("std", std)
    if truth.size == 0 or any(x.ndim and x.shape != truth.shape for x in (centre, spread)):
        raise ValueError(
            "y, mean and std must have one shape, with at least one value; got "
            f"{truth.shape}, {centre.shape} and {spread.shape}."
        )
    if (spread <= 0).any():
        raise ValueError(
            f"std must be above zero, but {(spread <= 0).sum():,} value(s) are not, first at "
            f"position {np.argmax(spread <= 0)}. Predict with include_nugget=True."
        )
    centre, spread = (np.broadcast_to(each, truth.shape).ravel() for each in (centre, spread))
    return mean_scores(row_scores(Normal(centre, spread), Responses.of(truth.ravel())))
