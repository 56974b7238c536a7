"""How much an approximation loses, judged by a finer one."""

import numpy as np

from mralp._results.fitted import Fitted
from mralp._results.summary import History
from mralp.approximations import Adaptive, resolve
from mralp.engine.draws import draw_prior
from mralp.engine.upward import sweep_up

_EXACT_UP_TO = 4000
_DRAWS = 32


def approximation_error(fitted: Fitted, history: History, threads: int) -> float:
    """The mean loss of log-likelihood on draws from a finer model: a Kullback-Leibler divergence.

    The draws give it a standard error of about √loss / 4.
    """
    plan, covariance, used = fitted.plan, fitted.covariance, history.approximation
    if len(plan.own) == 1:
        return 0.0
    detail = np.clip(1.8 * used.detail if isinstance(used, Adaptive) else 0, 1.5, 4)
    finer = resolve("exact") if plan.size <= _EXACT_UP_TO else Adaptive(detail=detail)
    reference = finer._plan(fitted.sample.points, covariance, history.seed, threads)
    draws = draw_prior(reference, covariance, _DRAWS, np.random.default_rng(history.seed), threads)
    ours, theirs = (
        sweep_up(p, covariance, draws[p.tree.order], threads) for p in (plan, reference)
    )
    squares = np.trace(ours.gram - theirs.gram) / _DRAWS
    return max(0.0, float(ours.log_determinant - theirs.log_determinant + squares) / 2)
