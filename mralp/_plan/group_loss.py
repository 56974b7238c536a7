"""The log-likelihood that groups lose by having few neighbours, from a sample of the groups.

That loss, a Kullback-Leibler divergence, is half of what the log-determinant would fall if every
group were given all earlier places. So it takes no data.
"""

import math
from functools import partial
from itertools import combinations

import numpy as np

from mralp._core.arrays import Floats, Integers, Members
from mralp._plan.resolution import distortion
from mralp._plan.responses import RowElection
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.factor import Places, batches_of, log_variances
from mralp._solver.neighbours.kriging import Kriging
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.neighbours.repeats import Repeats
from mralp._solver.neighbours.search import Election, Search
from mralp._solver.stacking import labelled

RUNGS = (24, 32, 44, 64, 92, 128, 180, 256, 364, 512, 724, 1024)  # numbers of neighbours
_SLOWEST_DECAY = 0.85  # of the gains from one rung to the next
_LEAST_ERROR = 1e-10  # over the variance; below it, rounding would pass for a loss
_JUDGED = 128  # groups, of a finished plan
_TARGETS = 32
_GAIN_OF_TWICE = 0.6  # the share of a target's excess that twice the neighbours remove, at least
_LEAST_VARIANCE = 1e-8  # of a target, over the field's
_UNLIKE = 0.7  # a distortion between the metrics of two terms


def sampled_groups(groups: int, count: int) -> Integers:
    """Evenly through the order, and so through each level and over the map."""
    count = min(count, groups)
    return ((np.arange(count) + 0.5) * groups / count).astype(np.intp)


def places_with_errors(
    points: Floats, repeats: Integers | None, errors: Floats, variance: float
) -> Places:
    """From the errors of the rows, in the order of a plan."""
    errors = np.maximum(errors, _LEAST_ERROR * variance)
    if repeats is not None:
        errors = Repeats(repeats, errors, 0.0).errors
    return Places(points, errors, np.empty((len(points), 0)))


def _election(
    covariance: Covariance, points: Floats, frame: Floats | None, group_size: int, threads: int
) -> Election | RowElection:
    if covariance.responses:
        return RowElection(points, frame, group_size, threads)
    return Election(to_frame(points, frame), group_size, threads)


class Probe:
    """Losses are for each of its groups, on average."""

    def __init__(
        self,
        covariance: Covariance,
        places: Places,
        own: Members,
        election: Election | RowElection,
        threads: int,
    ) -> None:
        self._covariance = covariance
        self._places = places
        self._own = own
        self._elected = partial(election, own)
        self._threads = threads
        self._halves: dict[int, float] = {}
        metrics = [term.metric for term in covariance.typical.outline.terms]
        are_unlike = any(distortion(*pair) > _UNLIKE for pair in combinations(metrics, 2))
        self._views = [
            _election(covariance, places.points, metric, own.shape[1], threads)
            for metric in (metrics if are_unlike else ())
        ]

    def half_log_determinant(self, neighbours: Members) -> float:
        members = np.hstack([neighbours, self._own])
        batches = batches_of(self._covariance, self._places, members, neighbours.shape[1])
        batches.whiten(self._threads)
        return float(log_variances(batches, members).mean() / 2)

    def at(self, given: int) -> float:
        if given not in self._halves:
            self._halves[given] = self.half_log_determinant(self._elected(given))
        return self._halves[given]

    def loss(self, given: int, enough: float = np.inf) -> float:
        """The gains of the next two rungs, continued as a geometric series.

        It may stop as soon as it is known to be more than `enough`.
        """
        second, third = RUNGS[RUNGS.index(given) + 1 :][:2]
        gain = self.at(given) - self.at(second)
        if gain > enough:
            return gain
        further = max(self.at(second) - self.at(third), 0)
        decay = min(further / gain, _SLOWEST_DECAY) if gain > 0 else 0
        return max(gain, 0) + further / (1 - decay) + self._unseen(third)

    def fewest(self, enough: int, allowed: float) -> int:
        """From the rung before the first that is `enough`, the loss falls geometrically."""
        if enough == RUNGS[0] or self.loss(enough) <= 0:
            return enough
        before = RUNGS[RUNGS.index(enough) - 1]
        share = np.log(self.loss(before) / allowed) / np.log(self.loss(before) / self.loss(enough))
        return min(before + 4 * math.ceil(share * (enough - before) / 4), enough)

    def _unseen(self, given: int) -> float:
        """What is near for one term of a sum may be far for another, and then no rung finds it."""
        if not self._views:
            return 0.0
        count = min(given, RUNGS[5])
        own_views = (election(self._own, count) for election in self._views)
        neighbours = np.sort(np.hstack([self._elected(given), *own_views]))
        neighbours[:, 1:][neighbours[:, 1:] == neighbours[:, :-1]] = -1
        return max(self.at(given) - self.half_log_determinant(neighbours), 0)


class KrigingProbe:
    """Its targets are halfway between places of a coarse level, and so in the gaps of the rest."""

    def __init__(self, kriging: Kriging, threads: int) -> None:
        self._kriging = kriging
        self._threads = threads
        self._log_variances: dict[int, float] = {}
        places = kriging.covariance.unlabelled(kriging.places.points)
        coarse = places[: max(len(places) // 256, 200)]
        some = sampled_groups(len(coarse), _TARGETS)
        framed = to_frame(coarse, kriging.frame)
        search = Search(framed, np.zeros(len(coarse), np.intp))
        near = search.nearest(framed[some], np.ones_like(some), min(12, len(coarse)), threads)[0]
        self._targets = (coarse[some] + coarse[near[:, -1]]) / 2
        radii = np.linalg.norm(coarse[:, :3], axis=1)
        if np.ptp(radii) < 1e-9 * radii[0]:  # back to the surface of the globe
            depths = np.linalg.norm(self._targets[:, :3], axis=1, keepdims=True)
            self._targets[:, :3] *= radii[0] / np.maximum(depths, 1e-9 * radii[0])
        if responses := kriging.covariance.responses:
            self._targets = labelled(self._targets, np.arange(len(some)) % responses)

    def _at(self, width: int) -> float:
        if width not in self._log_variances:
            kriging = self._kriging.with_width(width)
            variances = kriging(self._targets, self._targets[:, :0], self._threads)[1]
            least = _LEAST_VARIANCE * kriging.covariance.variance
            self._log_variances[width] = float(np.log(variances + least).mean())
        return self._log_variances[width]

    def excess(self, width: int) -> float:
        """The share by which the targets' variances are above those of exact kriging."""
        twice = RUNGS[RUNGS.index(width) + 2]
        return (self._at(width) - self._at(twice)) / _GAIN_OF_TWICE


def loss_of(plan: GroupPlan, covariance: Covariance, errors: Floats, threads: int) -> float:
    """Of a whole plan, from the errors of the caller's rows."""
    groups = len(plan.members)
    members = plan.members[sampled_groups(groups, _JUDGED if plan.given < 300 else _JUDGED // 4)]
    neighbours, own = map(np.ascontiguousarray, np.hsplit(members, [plan.given]))
    election = _election(covariance, plan.points, plan.frame, own.shape[1], threads)
    places = places_with_errors(plan.points, plan.repeats, errors[plan.order], covariance.variance)
    probe = Probe(covariance, places, own, election, threads)
    rung = min(RUNGS[:-2], key=lambda given: abs(given - 1.4 * plan.given))
    gain = probe.half_log_determinant(neighbours) - probe.at(rung)
    return max(gain + probe.loss(rung), 0) * groups
