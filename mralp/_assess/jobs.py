"""Folds for data in time, where the targets may be three different jobs.

A new station has no record, so whole stations are left out. A gap in a record has its station's
other times, and perhaps the other stations at that time. A forecast has nothing that came later.
The folds are those of the job that most targets are.
"""

import math
from collections.abc import Callable

import numpy as np

from mralp._assess.folds import Folds, counted_folds, matched_folds, matching_weights
from mralp._core.arrays import Floats, Integers
from mralp._data.geometry import gaps_at, hull_targets, search_in
from mralp._data.space import Space
from mralp._data.timeline import Timeline, timeline_of
from mralp._solver.places import apart_by_class, place_numbers

_ROWS_OF_ALL_FOLDS = 400_000
_FEWEST_FOLDS = 5
_MOST_FOLDS = 10
_MOST_ORIGINS = 20  # of forecasts
_BLOCKS = 20  # for a standard error
_TARGETS = 20_000
_SAME_PLACE = 1e-6  # a distance, over that between stations
_CLOUD = 2.0  # likewise: how far a gap's nearest reading is, if its neighbours are missing too

Framing = Callable[[Floats], Floats]  # from points to where the field is about isotropic


def folds_in_time(
    points: Floats, targets: Floats | None, space: Space, framed: Framing, seed: int
) -> Folds | None:
    """None if there is no time, or if compact blocks in space and time suit the targets."""
    timeline = timeline_of(space, points)
    if timeline is None:
        return None
    points = points[:, : space.dimensions]
    rng = np.random.default_rng(seed)
    if targets is None:
        if not timeline.has_stations:
            return None
        places = hull_targets(points[:, timeline.others], space.on_sphere, rng)
        targets = np.insert(places, timeline.dimension, points[0, timeline.dimension], axis=1)
    targets = targets[rng.permutation(len(targets))[:_TARGETS]]
    return _Job(timeline, points, targets, framed, seed).folds()


class _Job:
    def __init__(
        self, timeline: Timeline, points: Floats, targets: Floats, framed: Framing, seed: int
    ) -> None:
        self._timeline = timeline
        self._seed = seed
        self._affordable = max(_ROWS_OF_ALL_FOLDS // len(points), _FEWEST_FOLDS)
        self._count = min(self._affordable, _MOST_FOLDS)
        self._times = points[:, timeline.dimension]
        self._target_times = targets[:, timeline.dimension]
        self._stations = framed(timeline.without_time(points[timeline.firsts]))
        self._target_places = framed(timeline.without_time(targets))

    def folds(self) -> Folds | None:
        new_stations = None
        if self._timeline.has_stations and np.ptp(self._stations, axis=0).any():
            search = search_in(self._stations)
            some = self._stations[:: len(self._stations) // _TARGETS + 1]
            spacing = float(np.median(search.query(some, [2])[0]))
            distances, station = search.query(self._target_places)
            is_known = distances <= _SAME_PLACE * spacing
            if is_known.mean() < 0.5:
                of_stations = matched_folds(self._stations, distances, self._count, self._seed)
                new_stations = of_stations.take(self._timeline.place)._replace(kind="stations")
            elif not self._direction():
                return self._gaps(station[is_known], self._target_times[is_known], spacing)
        if direction := self._direction():
            return self._forecasts(direction, new_stations)
        return new_stations and _with_mean_one(new_stations)

    def _direction(self) -> int:
        """1 if most targets come after all rows, -1 if they come before, and else 0."""
        if np.mean(self._target_times > self._times.max()) > 0.5:
            return 1
        return -int(np.mean(self._target_times < self._times.min()) > 0.5)

    def _gaps(self, station: Integers, times: Floats, spacing: float) -> Folds | None:
        """For targets at those stations and times."""
        place = self._timeline.place
        size = len(place)
        every_place = np.r_[place, station]
        every_time = np.r_[self._times, times]
        order = np.lexsort([self._times, place])
        steps = np.diff(self._times[order])[np.diff(place[order]) == 0]
        visit = np.rint((every_time - every_time.min()) / np.median(steps[steps > 0]))
        if np.isin(visit[size:], visit[:size]).mean() < 0.5:  # the whole network was down
            along = every_time[:, None]
        else:
            at_once = apart_by_class(self._stations[every_place], place_numbers(visit[:, None])[0])
            if np.median(gaps_at(at_once[:size], at_once[size:])) > _CLOUD * spacing:
                return None
            along = apart_by_class(every_time[:, None], every_place)
        gaps = gaps_at(along[:size], along[size:])
        folds = matched_folds(along[:size], gaps, self._count, self._seed)
        return folds._replace(kind="stretches of the records")

    def _forecasts(self, direction: int, new_stations: Folds | None) -> Folds:
        """From several origins in the later half of the record, each as far ahead as is asked."""
        times = direction * self._times
        leads = direction * self._target_times - times.max()
        leads = leads[leads > 0]
        distinct = np.unique(times)
        span = distinct[-1] - distinct[0]
        horizon = min(float(leads.max()), span / 4)
        count = int(min(self._affordable, _MOST_ORIGINS, span / 2 / horizon))
        wanted = distinct[-1] - horizon - np.arange(count) * span / 2 / count
        slack = 1e-9 * span
        before = np.unique(distinct.searchsorted(wanted + slack, "right") - 1)
        before = before.clip(0, len(distinct) - 2)
        origins = distinct[before]
        fold = origins.searchsorted(times) - 1
        lead = np.where(fold < 0, 0, times - origins[fold])
        reach = np.maximum(horizon, distinct[before + 1] - origins) + slack
        fold[lead > reach[fold]] = -1
        also = times > origins[:, None]
        if new_stations is not None:
            turns = np.arange(len(origins)) % (new_stations.fold.max() + 1)
            is_new = new_stations.fold == turns[:, None]
            fold[~is_new[fold, np.arange(len(fold))]] = -1
            also |= is_new
        weight = np.zeros(len(times))
        weight[fold >= 0] = matching_weights(lead[fold >= 0], leads)
        block = self._regions(math.ceil(_BLOCKS / len(origins))) * len(origins) + fold
        return _with_mean_one(Folds(block, fold, lead, weight, also, "later times"))

    def _regions(self, count: int) -> Integers:
        """About so many, of each row's place."""
        if count < 2 or not np.ptp(self._stations, axis=0).any():
            return 0 * self._timeline.place
        return counted_folds(self._stations, count, count, self._seed).block[self._timeline.place]


def _with_mean_one(folds: Folds) -> Folds:
    return folds._replace(weight=folds.weight / folds.weight.mean())
