"""Dense covariance matrices of a sum of terms, without the work that its structure saves.

A field `by` classes is zero between them, and the other terms are the same at a place that repeats.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.linalg.blas import dgemm, dtrmm
from scipy.sparse import csr_array

from mralp._core.arrays import Floats, Integers
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.places import place_numbers, rows_by_place
from mralp._solver.stacking import pairs_in_rows, responses_of, tallied

_TILE = 256  # rows
_MOST_CLASSES = 100  # that are worth a loop


def _classes_of(addend: Covariance, points: Floats) -> list[Integers] | None:
    """The rows of each; or None if it has no use for them."""
    if not (addend.active and addend.classes):
        return None
    rows = rows_by_place(points[:, addend.classes])
    return rows if len(rows) <= _MOST_CLASSES else None


def _unclassed(addend: Covariance) -> Covariance:
    return replace(addend, terms=tuple(replace(term, classes=None) for term in addend.terms))


def _tiles(size: int) -> Iterator[tuple[slice, slice]]:
    """Rows, and the columns up to their last."""
    for first in range(0, size, _TILE):
        yield slice(first, first + _TILE), slice(first + _TILE)


def lower_matrix(kernel: Covariance, points: Floats) -> Floats:
    """What is above the diagonal may be anything."""
    matrix = np.zeros((len(points),) * 2)
    for addend in kernel.addends:
        classes = _classes_of(addend, points)
        for rows in classes or ():
            matrix[np.ix_(rows, rows)] += _unclassed(addend)(points[rows], points[rows])
        for part, before in () if classes else _tiles(len(points)):
            matrix[part, before] += addend(points[part], points[before])
    if kernel.row_errors is not None:
        first, second = pairs_in_rows(points)
        responses = responses_of(points)
        matrix[first, second] += kernel.row_errors[responses[first], responses[second]]
    return matrix


def contracted(kernel: Covariance, weights: Floats, points: Floats) -> Gradient:
    """As `Covariance.contracted`, for weights that are zero above the diagonal."""
    terms = []
    for addend in kernel.addends:
        if classes := _classes_of(addend, points):
            field = _unclassed(addend)
            parts = [field.contracted(weights[np.ix_(x, x)], points[x], points[x]) for x in classes]
        else:
            tiles = _tiles(len(points))
            parts = [addend.contracted(weights[a, b], points[a], points[b]) for a, b in tiles]
        terms += reduce(Gradient.plus, parts).terms
    if kernel.row_errors is None:
        return Gradient(terms, 0.0)
    pairs = pairs_in_rows(points)
    return Gradient(terms, 0.0, tallied(points, pairs, weights[pairs], kernel.responses))


def times(left: Floats, right: Floats) -> Floats:
    """By SciPy's BLAS. If NumPy's took turns with it, the idle threads of each would spin."""
    if not (left.size and right.size):
        return left @ right
    is_by_rows = right.flags.c_contiguous
    return np.asarray(
        dgemm(1.0, right.T if is_by_rows else right, left.T, trans_a=not is_by_rows).T
    )


class Cross:
    """kernel(targets, points) @ matrix, for any targets."""

    def __init__(self, kernel: Covariance, points: Floats, matrix: Floats, is_upper: bool) -> None:
        self._points = points
        self._matrix = matrix
        self._is_upper = is_upper
        self._classes = []
        common = []
        for addend in kernel.addends:
            if classes := _classes_of(addend, points):
                self._classes += [(addend, points[rows], matrix[rows]) for rows in classes]
            else:
                common.append(addend)
        self._common = Covariance.sum_of(common)

    def chunks(self, targets: Floats, size: int) -> list[Integers]:
        """Of targets that share their work."""
        order = np.argsort(place_numbers(targets[:, self._common.inputs])[0], kind="stable")
        return [order[first : first + size] for first in range(0, len(order), size)]

    def __call__(self, targets: Floats) -> Floats:
        of_rows, firsts = place_numbers(targets[:, self._common.inputs])
        product = self._common(targets[firsts], self._points)
        if self._is_upper:
            product = dtrmm(1.0, self._matrix, product.T, trans_a=True, overwrite_b=True).T
        else:
            product = times(product, self._matrix)
        product = product[of_rows]
        for addend, points, matrix in self._classes:
            own = (targets[:, addend.classes] == points[0, addend.classes]).all(axis=1)
            if own.any():
                product[own] += times(_unclassed(addend)(targets[own], points), matrix)
        return product


def mixed(kernel: Covariance, mixing: csr_array, targets: Floats, points: Floats) -> Floats:
    """mixing @ kernel(targets, points)."""
    sums = np.zeros((mixing.shape[0], len(points)))
    for addend in kernel.addends:
        of_rows, firsts = place_numbers(targets[:, addend.inputs])
        places = targets[firsts]
        merged = csr_array(
            (mixing.data, of_rows[mixing.indices], mixing.indptr), (len(sums), len(places))
        ).tocsc()
        classes = _classes_of(addend, points)
        field = _unclassed(addend) if classes else addend
        for rows in classes or [np.arange(len(points))]:
            alike = places[:, addend.classes] == points[rows[0], addend.classes]
            own = np.flatnonzero(alike.all(axis=1) | (not classes))
            for first in range(0, len(own), 4 * _TILE):
                some = own[first : first + 4 * _TILE]
                sums[:, rows] += merged[:, some] @ field(places[some], points[rows])
    return sums


def prior_variances_of_sums(
    kernel: Covariance, points: Floats, groups: Integers, weights: Floats
) -> Floats:
    """Of each group's weighted sum. Groups at the same places, such as years, share a matrix."""
    variances = np.zeros(groups.max(initial=-1) + 1)
    for addend in kernel.addends if len(groups) else ():
        field = _unclassed(addend.unmultiplied) if addend.terms else addend
        cells, firsts = place_numbers(np.c_[groups, points[:, addend.classes]])
        of_rows, at = place_numbers(points[:, field.inputs])
        totals = csr_array((weights * addend.multiplier(points), (cells, of_rows)))
        counts = np.diff(totals.indptr)
        if len(at) ** 2 <= counts @ counts and len(firsts) <= max(_TILE, len(groups) / len(at)):
            of_cells = _quadratic_forms(field, points[at], totals.toarray())
        else:
            ends = zip(totals.indptr[:-1], totals.indptr[1:], strict=True)
            own = ((points[at[totals.indices[a:b]]], totals.data[None, a:b]) for a, b in ends)
            of_cells = np.concatenate([_quadratic_forms(field, *each) for each in own])
        variances += np.bincount(groups[firsts], of_cells, len(variances))
    return variances


def _quadratic_forms(kernel: Covariance, points: Floats, weights: Floats) -> Floats:
    """One for each row of weights."""
    forms = np.zeros(len(weights))
    for part, before in _tiles(len(points)):
        counted = np.hstack([2 * weights[:, : part.start], weights[:, part]])
        product = weights[:, part] @ kernel(points[part], points[before])
        forms += np.einsum("ij,ij->i", product, counted)
    return forms
