"""The distinct places among some points."""

import numpy as np
import pandas as pd

from mralp._core.arrays import Floats, Integers


def place_numbers(points: Floats | Integers) -> tuple[Integers, Integers]:
    """The number of each row's place, and the first row at each."""
    numbers = np.zeros(len(points), np.intp)
    for column in points.T:
        codes, distinct = pd.factorize(column + 0.0)  # which makes -0.0 the same as 0.0
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers, np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def rows_by_place(points: Floats | Integers) -> list[Integers]:
    numbers = place_numbers(points)[0]
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])


def apart_by_class(points: Floats, classes: Integers | None) -> Floats:
    """With a further coordinate, in which any other class is farther than all of one's own."""
    if classes is None:
        return points
    return np.column_stack([points, classes * (2 * np.ptp(points, axis=0).sum() or 1)])
