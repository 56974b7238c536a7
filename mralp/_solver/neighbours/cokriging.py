"""The neighbours of a target, where there are several responses.

Each response gives its nearest values as if it were alone, so a sparse one is never crowded out.
The target's own values say most beside the others in their rows. If they are sparse, those rows
are far off, and are brought along.
"""

from collections.abc import Iterator

import numpy as np

from mralp._core.arrays import Floats, Members
from mralp._solver.covariance import Covariance
from mralp._solver.neighbours.factor import Places
from mralp._solver.neighbours.kriging import JITTER, Kriging
from mralp._solver.stacking import RESPONSE, ROW, responses_of

_OWN_SHARE = 0.25  # of the neighbours, at least
_SPARSE = 0.6  # a response's values, over those of the commonest
_FEWEST = 10  # from one search, which has several levels


class CoKriging(Kriging):
    def _prepare(self) -> None:
        covariance = self.covariance
        assert covariance.row_errors is not None
        points, errors, _ = self.places
        responses = responses_of(points)
        self._rows = np.unique(points[:, ROW], return_inverse=True)[1]
        self._table = np.full((self._rows.max() + 1, covariance.responses), -1, np.intc)
        self._table[self._rows, responses] = np.arange(len(points))
        self._alone = {}
        for response in np.unique(responses).tolist():
            own = np.flatnonzero(responses == response)
            noise = errors[own] + covariance.row_errors[response, response]
            places = Places(points[own, :RESPONSE], noise, np.empty((len(own), 0)))
            kriging = Kriging(covariance.of_response(response), places, self.frame, self._width)
            self._alone[response] = own, kriging

    @property
    def count(self) -> int:
        return self._width - 1

    def neighbours(self, points: Floats, threads: int) -> tuple[Members, Floats]:
        near = np.full((len(points), self.count), -1, np.intc)
        extra = np.zeros(near.shape)
        responses = responses_of(points)
        for wanted in np.unique(responses).tolist():
            targets = np.flatnonzero(responses == wanted)
            lists = list(self._lists(wanted, points[targets, :RESPONSE], threads))
            chosen = np.hstack([members for members, _ in lists])
            chosen, errors = _merged(chosen, np.hstack([own for _, own in lists]))
            near[targets, : chosen.shape[1]] = chosen
            extra[targets, : chosen.shape[1]] = errors
        return near, extra + JITTER * self.covariance.variance

    def _lists(self, wanted: int, points: Floats, threads: int) -> Iterator[tuple[Members, Floats]]:
        def nearest(response: int, count: int) -> tuple[Members, Floats]:
            own, kriging = self._alone[response]
            chosen, extra = kriging.with_width(count + 1).neighbours(points, threads)
            return np.where(chosen < 0, -1, own[chosen]).astype(np.intc), extra

        sizes = {response: len(own) for response, (own, _) in self._alone.items()}
        others = [response for response in sizes if response != wanted]
        of_others = int(self.count * (1 - _OWN_SHARE)) // max(len(others), 1)
        brings_rows = 0 < sizes.get(wanted, 0) < _SPARSE * max(sizes.values())
        brings_rows &= of_others >= 2 * _FEWEST
        each = of_others // 2 if brings_rows else min(of_others, self.count // len(sizes))
        for response in others:
            yield nearest(response, each)
        if wanted in sizes:
            yield nearest(wanted, self.count - len(others) * each * (1 + brings_rows))
        if brings_rows:
            chosen, extra = nearest(wanted, each)
            for response in others:
                yield np.where(chosen < 0, -1, self._table[self._rows[chosen], response]), extra


def _merged(near: Members, extra: Floats) -> tuple[Members, Floats]:
    """A value that was chosen twice counts once. Its weight still changes smoothly."""
    order = np.argsort(near, axis=1)
    near = np.take_along_axis(near, order, axis=1)
    extra = np.take_along_axis(extra, order, axis=1)
    targets, seats = np.nonzero((near[:, 1:] == near[:, :-1]) & (near[:, 1:] >= 0))
    first, second = extra[targets, seats], extra[targets, seats + 1]
    extra[targets, seats] = first * second / np.maximum(first + second, 1e-300)
    near[targets, seats + 1] = -1
    return near, extra


def kriging_for(
    covariance: Covariance, places: Places, frame: Floats | None, width: int
) -> Kriging:
    return (CoKriging if covariance.responses else Kriging)(covariance, places, frame, width)
