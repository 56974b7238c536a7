"""Which addends of a sum are alike enough to share a solver, and knots for each of the others."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._core.kdtree import KDTree
from mralp._plan.resolution import distortion
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.search import LEAF_SIZE, max_min_separations
from mralp._solver.places import apart_by_class, place_numbers
from mralp._solver.stacking import RESPONSE
from mralp._solver.sums.effects import KnotEffect
from mralp._solver.sums.plan import MOST_LEVELS, Knots

_UNLIKE = math.log(30)  # the distortion between two metrics that no one plan serves
_FEW_PLACES = 600  # which are all knots, with no look for fewer
_MOST_PLACES = 4000  # that can all be knots
_MOST_KNOTS = 2000
_WORK = 3e10  # rows x knots², at a detail of 1
_ENTRIES = 6e7  # rows x knots
_REMAINDER = 0.002  # what knots should leave of a field, over the variance that a row has left
_CANDIDATES = 50_000  # places
_PROBES = 400  # rows
_NEAR_PROBES = 10_000


class Split(NamedTuple):
    """As in `SumPlan`."""

    main: tuple[int, ...] = ()
    dimensions: tuple[int, ...] = ()
    classes: tuple[int, ...] = ()

    def field(self, covariance: Covariance) -> Covariance:
        """It is stationary."""
        return covariance.part(self.main).within(self.dimensions)


def count_places(points: Floats, addend: Covariance) -> int:
    return len(place_numbers(points[:, addend.active + addend.classes])[1])


def split_of(points: Floats, covariance: Covariance) -> Split:
    """The solver gets the field that knots would carry worst, and any that are like it."""
    if covariance.responses:
        split = split_of(covariance.unlabelled(points), covariance.typical)
        labels = range(points.shape[1])[RESPONSE:] if split.main else ()
        return split._replace(dimensions=(*split.dimensions, *labels))
    addends = covariance.addends
    fields = [i for i, each in enumerate(addends) if each.active and not each.by]
    if not fields:
        return Split()
    some = points[:: len(points) // _CANDIDATES | 1]

    def rank(number: int) -> tuple[int, int, int]:
        addend = addends[number]
        places = min(count_places(some, addend), MOST_LEVELS)
        return places, len(addend.active), len(addend.classes)

    lead = addends[
        fields[0] if covariance.is_stationary or not fields[1:] else max(fields, key=rank)
    ]
    rivals = [i for i in fields if _shape(addends[i]) == _shape(lead)]
    metrics = {i: addends[i].within(lead.active).outline.terms[0].metric for i in rivals}
    if any(distortion(metrics[i], metrics[j]) > _UNLIKE for i in rivals for j in rivals if i < j):
        worst = max(rivals, key=lambda i: _Trial(some, addends[i], 200).remainders[-1])
        rivals = [i for i in rivals if distortion(metrics[i], metrics[worst]) <= _UNLIKE]
    return Split(tuple(rivals), tuple(lead.active), tuple(lead.classes))


def _shape(addend: Covariance) -> tuple[list[int], list[int]]:
    return addend.active, addend.classes


class _Trial:
    """Knots in max-min order, and the mean variance that the first so many leave."""

    def __init__(self, points: Floats, addend: Covariance, count: int) -> None:
        self._addend = addend
        rng = np.random.default_rng(0)
        firsts = place_numbers(points[:, addend.active + addend.classes])[1]
        firsts = rng.permutation(firsts)[:_CANDIDATES]
        self.rows = firsts[_far_apart_first(points[firsts], addend)[:count]]
        self._points = points
        self._probes = rng.permutation(len(points))[:_NEAR_PROBES]
        effect = self._effect(self.rows, self._probes[:_PROBES])
        whole = addend.variances(points[self._probes[:_PROBES]]).mean()
        self.remainders: Floats = whole - np.cumsum((effect.columns[len(self.rows) :] ** 2).mean(0))

    def _effect(self, rows: Integers, probes: Integers) -> KnotEffect:
        points = self._points[np.r_[rows, probes]]
        return KnotEffect(self._addend, points, Knots(np.arange(len(rows)), None))

    def loss(self, count: int, error: float) -> float:
        """For each row, if the remainders count as independent: about Kullback and Leibler's.

        A row's remainder shares a direction with those around it, in which they hold `strength`
        times the errors' variance.
        """
        effect = self._effect(self.rows[:count], self._probes)
        assert effect.remainder is not None
        loadings, own = effect.columns[count:], effect.remainder[count:][:_PROBES] + 1e-300
        near = self._points[self._probes]
        shared = self._addend(near[:_PROBES], near) - loadings[:_PROBES] @ loadings.T
        np.fill_diagonal(shared, 0)
        total = error + own
        squares = (shared**2).sum(axis=1) * len(self._points) / len(near)
        strength = squares / (np.maximum(own, 1e-9 * error) * total) + 1e-9
        return float(np.mean(own / total * (1 - np.log1p(strength) / strength)) / 2)


def _far_apart_first(points: Floats, addend: Covariance) -> Integers:
    metric = addend.unmultiplied.within(addend.active).outline.terms[0].metric
    framed = to_frame(points[:, addend.active], metric)
    if addend.classes:
        framed = apart_by_class(framed, place_numbers(points[:, addend.classes])[0])
    tree = KDTree(framed, LEAF_SIZE, 1)
    return np.asarray(tree.order[np.argsort(-max_min_separations(tree, 1), kind="stable")])


def knots_for(
    points: Floats, addend: Covariance, error: float, detail: float | None, share: float = 1.0
) -> tuple[Knots, float]:
    """With the log-likelihood that they lose. Without a `detail`, they are all the places.

    `error` is the variance that a row has left. The addend may take this `share` of the budget.
    """
    size = len(points)
    of_rows, firsts = place_numbers(points[:, addend.active + addend.classes])
    exact = Knots(firsts, of_rows), 0.0
    if detail is None or not addend.active or len(firsts) <= _FEW_PLACES:
        return exact
    most = share * min(detail * math.sqrt(_WORK / size), detail * _MOST_KNOTS, _ENTRIES / size)
    can_be_exact = len(firsts) <= _MOST_PLACES
    if can_be_exact:  # knots must then be the cheaper
        most = min(most, math.sqrt(len(firsts) ** 3 / size) / 2)
    allowed = _REMAINDER * error / detail**2
    for count in (most / 8, most):
        trial = _Trial(points, addend, max(int(count), 1))
        if trial.remainders[-1] <= allowed:
            return Knots(trial.rows[: np.argmax(trial.remainders <= allowed) + 1], None), 0.0
    if can_be_exact:
        return exact
    return Knots(trial.rows, None), size * trial.loss(len(trial.rows), error)


def knots_of_all(
    points: Floats, covariance: Covariance, main: Sequence[int], error: float, detail: float | None
) -> tuple[dict[int, Knots], float]:
    """For each product that is not among the main ones."""
    points = covariance.unlabelled(points)
    others = {i: x for i, x in enumerate(covariance.typical.addends) if x.terms and i not in main}
    fields = sum(bool(addend.active) for addend in others.values())
    share = max(fields, 1) ** -0.7 / max(covariance.responses, 1)  # as each has all the knots
    found = {i: knots_for(points, addend, error, detail, share) for i, addend in others.items()}
    return {i: knots for i, (knots, _) in found.items()}, sum(loss for _, loss in found.values())
