"""The members of a blend and their weights, from the held-out predictions.

A pool's CRPS and its squared error are each the members' mean, less a gain from their differing.
The folds measure that gain well, but one member's lead over another badly. So a lead counts only
as far as it stands out from its standard error: candidates that the folds cannot tell apart share
the weight, and it goes to the winner as its lead grows.

Without targets, the errors beside the data count as much as those in the gaps.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from mralp._assess.folds import Folds
from mralp._assess.validation import gain_over
from mralp._core.arrays import Flags, Floats
from mralp._model.distributions.blend import pool_of
from mralp._select.judge import Judge
from mralp._select.trials import CLEAR, Trial
from mralp.terms import RandomEffect

_MOST_RIVALS = 7
_MOST_MEMBERS = 4
_LEAST_WEIGHT = 0.08  # that is worth a fit
_OF_THE_WINNER = 0.2  # at least
_ROWS = 2000  # on which the members' distances are measured


class _Loss(NamedTuple):
    """Of a pool, as a share of the winner's and less one."""

    excess: Floats  # of each member
    errors: Floats
    distances: Floats

    def __call__(self, weights: Floats) -> float:
        return float(weights @ self.excess - weights @ self.distances @ weights / 2)

    def shrunk(self, is_unlikely: Flags) -> "_Loss":
        """By Breiman's garrote. There is no doubt about a loss that the likelihood confirms."""
        doubt = (CLEAR * self.errors) ** 2 / np.maximum(self.excess**2, 1e-300)
        doubt[is_unlikely & (self.excess > 0)] = 0
        return self._replace(excess=self.excess * np.maximum(1 - doubt, 0))


def blend_of(winner: Trial, trials: list[Trial], judge: Judge) -> tuple[list[Trial], Floats]:
    """The winner comes first."""
    rivals = [trial for trial in trials if trial is not winner and _can_join(trial, winner)]
    rivals.sort(key=lambda trial: trial.scores["crps"])
    members = [winner, *rivals[:_MOST_RIVALS]]
    if len(members) == 1 or (in_gaps := _losses(members, judge.folds)) is None:
        return [winner], np.ones(1)
    is_unlikely = np.array([winner.is_far_likelier(trial) for trial in members])
    jobs = [in_gaps, *_beside_the_data(members, judge)]
    is_open = np.ones(len(members), bool)
    while True:
        weights = _best_weights(jobs, is_unlikely, is_open)
        is_open &= weights > 1e-6
        weakest = 1 + np.argmin(np.where(is_open, weights, np.inf)[1:])
        is_enough = is_open.sum() <= _MOST_MEMBERS and weights[weakest] >= _LEAST_WEIGHT
        if is_open.sum() == 1 or is_enough:
            break
        is_open[weakest] = False
    order = [0, *sorted(np.flatnonzero(is_open)[1:], key=lambda number: -weights[number])]
    return [members[number] for number in order], weights[order] / weights[order].sum()


def _can_join(trial: Trial, winner: Trial) -> bool:
    """Members share their scale and their family, and take the same new labels."""

    def kind(each: Trial) -> tuple[object, ...]:
        candidate = each.candidate
        effects = {x.kernel for x in candidate.terms if isinstance(x.kernel, RandomEffect)}
        return candidate.transform, candidate.family, effects

    is_sound = trial.predicted is not None and not trial.remark
    return is_sound and kind(trial) == kind(winner) and np.isfinite(trial.scores["rmse"])


def _beside_the_data(members: list[Trial], judge: Judge) -> list[tuple[_Loss, _Loss]]:
    if near := judge.beside_the_data():
        with suppress(np.linalg.LinAlgError):  # the gaps alone then decide
            losses = _losses([near.again(trial, members[0]) for trial in members], near.folds)
            return [losses] if losses else []
    return []


def _losses(members: list[Trial], folds: Folds) -> tuple[_Loss, _Loss] | None:
    """The CRPS and the squared error."""
    scores = np.array([trial.losses for trial in members])
    rows = np.flatnonzero(np.isfinite(scores).all(axis=0))
    if len(rows) < 2:
        return None
    predicted = [trial.predicted.take(rows) for trial in members if trial.predicted]
    pool = pool_of(np.ones(len(members)), *predicted)
    means = np.array([each.moments()[0] for each in predicted])
    squares = (means - members[0].observed.values[rows, 0]) ** 2
    folds = folds.take(rows)
    some = slice(None, None, len(rows) // _ROWS + 1)
    cramer = np.average(pool.take(some).distances(), axis=2, weights=folds.weight[some])
    apart = np.average((means[:, None] - means) ** 2, axis=2, weights=folds.weight)
    losses = []
    for each, distances in ((scores[:, rows], cramer), (squares, apart)):
        gains, errors = np.transpose([gain_over(each[0], other, folds) for other in each])
        losses.append(_Loss(-gains, errors, distances / np.average(each[0], weights=folds.weight)))
    is_finite = all(np.isfinite(array).all() for loss in losses for array in loss)
    return (losses[0], losses[1]) if is_finite else None


def _best_weights(jobs: list[tuple[_Loss, _Loss]], is_unlikely: Flags, is_open: Flags) -> Floats:
    """A share of the CRPS counts as one of the RMSE. No job's measured CRPS may rise."""
    shrunk = [(crps.shrunk(is_unlikely), squares.shrunk(is_unlikely)) for crps, squares in jobs]
    alone = np.eye(len(is_open))[0]
    result = minimize(
        lambda weights: 100 * sum(crps(weights) + squares(weights) / 2 for crps, squares in shrunk),
        alone,
        method="SLSQP",
        bounds=list(zip(_OF_THE_WINNER * alone, 1.0 * is_open, strict=True)),
        constraints=[
            {"type": "eq", "fun": lambda weights: weights.sum() - 1},
            {"type": "ineq", "fun": lambda weights: [-100 * crps(weights) for crps, _ in jobs]},
        ],
    )
    return np.asarray(result.x) if result.success else alone
