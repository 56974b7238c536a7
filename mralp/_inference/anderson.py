"""Anderson's acceleration of the sweeps of expectation propagation."""

import math

import numpy as np

from mralp._core.arrays import Floats
from mralp._model.families.sites import Cavities

_DEPTH = 6  # sweeps that Anderson's method combines
_REACH = 2.0  # of its correction to a cavity, in standard deviations and in the log variance
_PATIENCE = 4  # sweeps without progress that make a stall
_LEAST_SHARE = 1 / 8  # of a step


class AndersonMixer:
    """It works on the cavities' means and log variances: any of those are valid.

    Many rows that say the same overshoot together, and two that disagree may flip each other for
    ever. So a sweep that made things much worse is half taken back. And whenever progress stalls,
    a random half of the rows waits for one sweep, and all later steps are halved.
    """

    def __init__(self) -> None:
        self._history: list[tuple[Floats, Floats]] = []
        self._least = math.inf
        self._waited = 0
        self._last = math.inf
        self._share = 1.0
        self._rng = np.random.default_rng(0)
        self.sweeps = 0

    @property
    def has_stalled(self) -> bool:
        return self._share < 1

    def next(self, used: Cavities, swept: Cavities, mismatch: Floats, error: float) -> Cavities:
        self.sweeps += 1
        self._waited = 0 if error < 0.9 * self._least else self._waited + 1
        worse = error > 2 * self._last
        self._least = min(error, self._least)
        self._last = error
        old, new = (np.r_[each.mean, np.log(each.variance)] for each in (used, swept))
        damped = old + self._share * (new - old)
        if self._waited >= _PATIENCE:
            self._history.clear()
            self._least = math.inf
            self._share = max(self._share / 2, _LEAST_SHARE)
            mixed = np.where(np.tile(self._rng.random(len(swept.mean)) < 0.5, 2), new, old)
        elif worse and not self.has_stalled:
            self._history.clear()
            mixed = (old + new) / 2
        else:
            self._history = [*self._history[1 - _DEPTH :], (damped, mismatch)]
            if len(self._history) == 1 and not self.has_stalled:
                return swept
            # A jump of one row's site must not throw the others far.
            reach = _REACH * np.r_[np.sqrt(swept.variance), np.ones(len(swept.mean))]
            mixed = np.clip(self._combined(), damped - reach, damped + reach)
        mean, log_variance = np.split(mixed, 2)
        return Cavities(mean, np.exp(log_variance), swept.anchor)

    def _combined(self) -> Floats:
        *older, (new, mismatch) = self._history
        changes = np.reshape([mismatch - each for _, each in older], (-1, len(mismatch)))
        changes /= (sizes := np.linalg.norm(changes, axis=1) + 1e-300)[:, None]
        gram = changes @ changes.T + 1e-6 * np.eye(len(older))
        weights = np.linalg.solve(gram, changes @ mismatch) / sizes
        return new - sum(w * (new - old) for w, (old, _) in zip(weights, older, strict=True))
