"""Predictions of each response's values from others that stand as they do around the targets.

Its own values are left out in blocks, as a single response's are. Another response stays if it was
measured at the targets. If not, it is left out around those blocks, as far as the targets lack it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mralp._assess.folds import Folds, grouped_folds, matched_folds
from mralp._assess.jobs import Framing, folds_in_time
from mralp._assess.leave_one_out import leave_one_out
from mralp._assess.validation import FOLDS, Wider, folds_of_groups, from_other_folds
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.geometry import gaps_at, hull_targets, search_in
from mralp._estimate.responses.reader import about
from mralp._estimate.responses.state import CokrigedState, in_turn
from mralp._model.distributions.base import Distribution
from mralp._plan.resolution import isotropic_frame
from mralp._solver.covariance import to_frame
from mralp._solver.stacking import ROW

_SAME_PLACE = 1e-6  # a distance, over the targets' from the response that is predicted
_AS_FAR = 0.8  # likewise: from this on, another response lacks the same blocks


class Design(NamedTuple):
    """For one response."""

    own: Folds  # of its values
    fold: Integers  # of all values; -1 for one that is never left out
    also: Flags | None = None  # as in `Folds`


def designs_for(state: CokrigedState, targets: Floats | None) -> list[Design]:
    """With gaps like those at the targets, or all over the hull."""
    fitted = state.fitted
    seed = fitted.record.seed
    dimensions, field = fitted.main_field
    if not dimensions:
        rows = np.arange(state.size)
        return _of_rows(state, grouped_folds(np.empty((state.size, 0)), rows, FOLDS, seed).fold)
    points = fitted.sample.points.take(dimensions, axis=1)
    frame = field and isotropic_frame(points, field)

    def framed(rows: Floats) -> Floats:
        return to_frame(rows.take(dimensions, axis=1), frame)

    space = fitted.model.field.space
    if folds := folds_in_time(fitted.sample.unlabelled, targets, space, framed, seed):
        return _in_time(state, folds, framed, targets)
    if targets is None:
        on_sphere = fitted.model.field.space.along(dimensions).on_sphere
        targets = hull_targets(points, on_sphere, np.random.default_rng(seed))
    else:
        targets = targets.take(dimensions, axis=1)
    places = [to_frame(points[values], frame) for values in state.value_ranges]
    gaps = [gaps_at(own, to_frame(targets, frame)) for own in places]

    designs = []
    for response, own, gap in zip(state.responses, places, gaps, strict=True):
        with about(response.name):
            folds = matched_folds(own, gap, FOLDS, seed)
        search = search_in(own)
        fold = []
        for other, other_gap in zip(places, gaps, strict=True):
            if np.array_equal(other, own):
                fold.append(folds.fold)
                continue
            distance, nearest = search.query(other)
            reach = _reach(other, float(np.median(other_gap)), float(np.median(gap)))
            fold.append(np.where(distance <= reach, folds.fold[nearest], -1))
        designs.append(Design(folds, in_turn(state.responses, fold)))
    return designs


def _in_time(
    state: CokrigedState, folds: Folds, framed: Framing, targets: Floats | None
) -> list[Design]:
    """The folds are of all values, for targets that have no response. Where the targets do have
    some, those stay in, and each of the others gets folds from its own rows."""
    fitted = state.fitted
    points = [fitted.sample.unlabelled[values] for values in state.value_ranges]
    designs = _shared(state, folds)
    if targets is None:
        return designs
    gaps = [float(np.median(gaps_at(framed(own), framed(targets)))) for own in points]
    lacking = [i for i, gap in enumerate(gaps) if gap > _SAME_PLACE * max(gaps)]
    if len(lacking) in (0, len(gaps)):
        return designs
    rows = np.concatenate([np.arange(len(folds.fold))[state.value_ranges[i]] for i in lacking])
    space = fitted.model.field.space
    own = folds_in_time(fitted.sample.unlabelled[rows], targets, space, framed, fitted.record.seed)
    if own is None:
        return designs
    spread = _shared(state, own.among(rows, len(folds.fold)))
    return [spread[i] if i in lacking else design for i, design in enumerate(designs)]


def _reach(places: Floats, gap: float, own_gap: float) -> float:
    """Within which a helping response is left out, to be `gap` away as it is at the targets."""
    if gap >= _AS_FAR * own_gap:
        return np.inf
    if gap <= _SAME_PLACE * own_gap:
        return -1.0
    spacing = np.median(search_in(places).query(places[:: len(places) // 2000 + 1], [2])[0])
    return float(max(gap**2 - spacing**2, (_SAME_PLACE * own_gap) ** 2) ** 0.5)


def designs_of_groups(state: CokrigedState, groups: Integers) -> list[Design]:
    """Whole groups of rows are left out, with all their responses."""
    of_values = in_turn(state.responses, [groups[response.rows] for response in state.responses])
    return _shared(
        state, folds_of_groups(state.fitted, np.unique(of_values, return_inverse=True)[1])
    )


def _of_rows(state: CokrigedState, fold: Integers) -> list[Design]:
    rows = in_turn(state.responses, [response.rows for response in state.responses])
    return _shared(state, Folds(rows, fold[rows], np.zeros(len(rows)), np.ones(len(rows))))


def _shared(state: CokrigedState, folds: Folds) -> list[Design]:
    return [Design(folds.take(values), folds.fold, folds.also) for values in state.value_ranges]


def _in_units(state: CokrigedState, number: int, mean: Floats, variance: Floats) -> Distribution:
    response = state.responses[number]
    spread = response.spread
    return response.transform.distribution(spread * mean, spread * np.sqrt(variance))


def each_value_from_the_rest(state: CokrigedState, threads: int) -> list[Distribution]:
    """The rest include the other values of its row, whose errors say something about its own."""
    fitted = state.fitted
    mean, variance = leave_one_out(fitted, threads)
    variance += fitted.observed.error_variances(0) - fitted.sample.error_variances(0)
    variance = np.maximum(variance, 0)
    ranges = enumerate(state.value_ranges)
    return [_in_units(state, i, mean[values, 0], variance[values]) for i, values in ranges]


def each_from_other_folds(
    state: CokrigedState, designs: list[Design], threads: int, progress: Any
) -> list[Distribution]:
    """As new observations, which is what `predict` would give. Like designs share their fits.

    The designs are those of the first responses.
    """
    fitted = state.fitted
    targets = fitted.observed.points.copy()
    targets[:, ROW] = 0
    wider = Wider(replace(fitted.observed, points=targets), np.ones(len(targets), bool))
    errors = state.coregionalisation.tables(fitted.values)[-1].diagonal()
    results = {}
    for first, design in enumerate(designs):
        if first in results:
            continue
        alike = [i for i, other in enumerate(designs) if np.array_equal(other.fold, design.fold)]
        weight = np.zeros(len(targets))
        for number in alike:
            weight[state.value_ranges[number]] = designs[number].own.weight
        folds = Folds(design.fold, design.fold, 0 * weight, weight, design.also)
        predicted = from_other_folds(fitted, folds, threads, progress, wider=wider)
        for number in alike:
            own = predicted.take(state.value_ranges[number])
            results[number] = _in_units(state, number, own.mu, own.sigma**2 + errors[number])
    return [results[number] for number in range(len(designs))]
