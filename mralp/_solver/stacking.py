"""Several responses as one: each measured value is a point, with two more coordinates.

The first is its response, from 0. The second is its row, from 1: the values of one row have
correlated errors. A target or a knot is in the row 0, which has no errors.
"""

import numpy as np

from mralp._core.arrays import Floats, Integers, ranges, starts_of

LABELS = 2
RESPONSE = -2
ROW = -1
_LEAST_EIGENVALUE = 1e-13  # of a table, over its largest


def labelled(points: Floats, responses: Integers | int, rows: Integers | int = 0) -> Floats:
    stacked = np.empty((len(points), points.shape[1] + LABELS))
    stacked[:, :RESPONSE] = points
    stacked[:, RESPONSE] = responses
    stacked[:, ROW] = rows
    return stacked


def responses_of(points: Floats) -> Integers:
    return points[:, RESPONSE].astype(np.intp)


def pairs_in_rows(points: Floats) -> tuple[Integers, Integers]:
    """All pairs of values that share their errors: both ways round, and each with itself."""
    order = np.argsort(points[:, ROW], kind="stable")
    order = order[points[order, ROW] != 0]
    counts = np.unique(points[order, ROW], return_counts=True)[1]
    firsts = starts_of(counts)[:-1].repeat(counts)
    counts = counts.repeat(counts)
    return order.repeat(counts), order[ranges(firsts, counts)]


def tallied(
    points: Floats, pairs: tuple[Integers, Integers], weights: Floats, count: int
) -> Floats:
    """The sum of the weights for each pair of `count` responses, as a symmetric table."""
    first, second = (responses_of(points)[each] for each in pairs)
    table = np.bincount(first * count + second, weights, count**2).reshape(count, count)
    return (table + table.T) / 2


def table_root(table: Floats) -> Floats:
    """A matrix L that can be inverted, with L Lᵀ the table but for rounding."""
    sizes, axes = np.linalg.eigh(table)
    return np.asarray(axes * np.sqrt(np.maximum(sizes, _LEAST_EIGENVALUE * (sizes[-1] or 1e-20))))
