"""Plans for several responses. They are made for the rows, and then given each row's values."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mralp._core.arrays import Floats, Integers, Members, ranges, starts_of
from mralp._core.kdtree import KDTree
from mralp._core.nearest import RankedTree
from mralp._plan.fronts import with_rows
from mralp._plan.resolution import Errors
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.search import LEAF_SIZE, elect, level_ends
from mralp._solver.places import place_numbers
from mralp._solver.plan import Panels, Tree
from mralp._solver.stacking import LABELS, RESPONSE, ROW, labelled, responses_of

_SPARSE = 0.4  # the share of the rows below which a response elects neighbours of its own
_OF_SPARSE = 0.4  # the share of the seats that such responses get together
_USUAL_SIZE = 150_000
_GROUPS_AT_ONCE = 2000


class Rows(NamedTuple):
    """Of some values. Targets at one place count as a row."""

    points: Floats  # with no labels
    of_values: Integers
    firsts: Integers  # each one's first value

    @staticmethod
    def of(values: Floats) -> "Rows":
        labels = values[:, [ROW]] if values[:, ROW].all() else np.delete(values, RESPONSE, axis=1)
        of_values, firsts = place_numbers(labels)
        return Rows(values[firsts, :RESPONSE], of_values, firsts)

    def errors(self, values: Floats, covariance: Covariance, known: Errors) -> Floats:
        """Those that `Covariance.typical` is planned for: of each row's clearest value."""
        errors = np.full(len(self.points), np.inf)
        np.minimum.at(errors, self.of_values, known + covariance.least_error * (values[:, ROW] > 0))
        return errors


def affordable(detail: float, size: int) -> float:
    """A tree's time grows with the cube of the responses, so a large one gets less detail.

    Its `size` is the number of values times that of the responses, as its memory is.
    """
    return float(np.clip(detail * np.clip((_USUAL_SIZE / size) ** 0.2, 0.5, 1.5), 0.25, 4))


def labelled_frame(frame: Floats | None) -> Floats | None:
    return None if frame is None else np.asarray(block_diag(frame, np.eye(LABELS)))


def tree_of_values(tree: Tree, rows: Rows, values: Floats) -> Tree:
    """From that of their rows, which then stay whole. The values are in the tree's frame."""
    leaves = np.empty(len(rows.points), np.intp)
    leaves[tree.order] = tree.leaf_of_rows
    return with_rows(tree, values.T, np.arange(len(values)), leaves[rows.of_values])


def panels_for_each(panels: Panels, responses: int) -> Panels:
    """Each panel, once for each response."""
    copies = np.arange(len(panels.rank)).repeat(responses)
    sizes = np.diff(panels.knot_start)[copies]
    knots = panels.knots.T[ranges(panels.knot_start[copies], sizes)]
    labels = (np.arange(len(copies)) % responses).repeat(sizes)
    phi = panels.phi[ranges(panels.phi_start[copies], np.diff(panels.phi_start)[copies])]
    return replace(
        panels,
        region_start=responses * panels.region_start,
        knot_start=starts_of(sizes),
        knots=labelled(knots, labels).T.copy(),
        rank=panels.rank[copies],
        phi=phi,
    )


class _Ballot(NamedTuple):
    """Some rows that can be elected."""

    rows: Integers
    trees: list[RankedTree | None]  # of those up to the end of each level
    share: float  # of the seats
    values: float  # in each, on average


class RowElection:
    """As `Election`, for values. Groups elect whole rows, and those of a sparse response apart."""

    def __init__(self, values: Floats, frame: Floats | None, group_size: int, threads: int) -> None:
        self._rows = rows = Rows.of(values)
        self._points = np.ascontiguousarray(to_frame(rows.points, frame))
        self._threads = threads
        self._ends = level_ends(len(values), group_size)
        responses = responses_of(values)
        self._table = np.full((len(rows.points) + 1, responses.max() + 1), -1, np.intc)
        self._table[rows.of_values, responses] = np.arange(len(values))

        is_there = self._table[:-1] >= 0
        sparse = np.unique(is_there[:, is_there.mean(axis=0) < _SPARSE], axis=1).T
        sparse = sparse[sparse.any(axis=1)]
        self._table.sort(axis=1)  # so that the numbers of the responses have no say
        self._ballots = [self._ballot(np.arange(len(rows.points)), 1 - _OF_SPARSE)]
        self._ballots += [self._ballot(np.flatnonzero(x), _OF_SPARSE / len(sparse)) for x in sparse]

    def _ballot(self, rows: Integers, share: float) -> _Ballot:
        firsts = self._rows.firsts[rows]
        trees = [
            RankedTree(KDTree(self._points[rows[:end]], LEAF_SIZE, self._threads), firsts[:end])
            if end
            else None
            for end in firsts.searchsorted(self._ends)
        ]
        return _Ballot(rows, trees, share, float((self._table[rows] >= 0).sum() / len(rows)))

    def __call__(self, groups: Members, count: int) -> Members:
        """The groups must be in order."""
        parts = [np.empty((0, count), np.intc)]
        for level, own in enumerate(np.split(groups, groups[:, 0].searchsorted(self._ends[:-1]))):
            for first in range(0, len(own), _GROUPS_AT_ONCE):
                parts.append(self._elected(level, own[first : first + _GROUPS_AT_ONCE], count))
        return np.vstack(parts)

    def _elected(self, level: int, groups: Members, count: int) -> Members:
        voters = _distinct(np.where(groups < 0, -1, self._rows.of_values[groups]))
        voters = np.ascontiguousarray(_packed(voters)[:, : (voters >= 0).sum(axis=1).max()])
        limits = groups[:, 0].astype(np.intp)
        elected = []
        turns = []
        for number, ballot in enumerate(self._ballots):
            if (tree := ballot.trees[level]) is None:
                continue
            seats = int(count * (ballot.share if number else 1) / ballot.values) + 2
            chosen = elect(tree, self._points, voters, limits, seats, self._threads)
            elected.append(
                self._nearest_first(np.where(chosen < 0, -1, ballot.rows[chosen]), voters)
            )
            turns.append(np.arange(seats) * ballot.values / ballot.share)
        rows = np.hstack(elected)[:, np.argsort(np.concatenate(turns), kind="stable")]
        values = self._table[_distinct(rows)].reshape(len(groups), -1)
        values[values >= limits[:, None]] = -1
        return _packed(np.pad(values, [(0, 0), (0, count)], constant_values=-1))[:, :count]

    def _nearest_first(self, rows: Integers, voters: Members) -> Integers:
        points = self._points[rows]
        squares = np.full(rows.shape, np.inf)
        for voter in np.where(voters < 0, voters[:, :1], voters).T:
            offsets = points - self._points[voter, None]
            np.minimum(squares, np.einsum("ijk,ijk->ij", offsets, offsets), out=squares)
        squares[rows < 0] = np.inf
        return np.take_along_axis(rows, np.argsort(squares, axis=1), axis=1)


def _distinct(members: Integers) -> Members:
    """With -1 for any that is in its line already."""
    order = np.argsort(members, axis=1, kind="stable")
    ranked = np.take_along_axis(members, order, axis=1)
    ranked[:, 1:][ranked[:, 1:] == ranked[:, :-1]] = -1
    distinct = np.empty(members.shape, np.intc)
    np.put_along_axis(distinct, order, ranked, axis=1)
    return distinct


def _packed(members: Members) -> Members:
    """With every -1 moved to the end of its line."""
    return np.take_along_axis(members, np.argsort(members < 0, axis=1, kind="stable"), axis=1)
