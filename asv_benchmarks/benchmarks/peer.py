"""GPBoost with its own defaults, and a clock that is fair to both sides."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .cases import THREADS, Case

Evaluate = Callable[[float], float]  # the log-likelihood, with the length scale stretched


def gpboost_model(points: np.ndarray, nu: float, method: str, neighbours: int | None) -> Any:
    import gpboost

    return gpboost.GPModel(
        gp_coords=points,
        cov_function="matern",
        cov_fct_shape=nu,
        gp_approx=method,
        num_neighbors=neighbours,
        num_parallel_threads=THREADS,
    )


class Peer:
    def __init__(self, case: Case, neighbours: int | None, method: str = "vecchia") -> None:
        self._case, self._model = case, gpboost_model(case.points, case.nu, method, neighbours)

    def log_likelihood(self, y: np.ndarray, stretch: float = 1.0) -> float:
        case = self._case
        parameters = np.array([case.nugget, case.variance, stretch * case.length_scale])
        return -self._model.neg_log_likelihood(parameters, np.ascontiguousarray(y))

    def evaluator(self, y: np.ndarray) -> Evaluate:
        return lambda stretch: self.log_likelihood(y, stretch)


def evaluator(case: Case, model: Any, gradient: bool = False) -> Evaluate:
    return lambda stretch: model.log_likelihood(case.kernel(stretch), return_gradient=gradient)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started


def clock(contenders: dict[Any, Evaluate], rounds: int = 5) -> dict[Any, float]:
    """The median seconds of one evaluation, always at new parameters.

    The contenders take turns, so that all meet the same load on the machine. A turn is a pause, in
    which the last one's threads stop spinning, and then the best of as many calls as fill 0.2 s.
    """
    stretches = (1 + 1e-4 * step for step in itertools.count(1))
    seconds: dict[Any, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, evaluate in contenders.items():
            time.sleep(0.05)
            turn: list[float] = []
            while sum(turn) < 0.2:
                started = time.perf_counter()
                evaluate(next(stretches))
                turn.append(time.perf_counter() - started)
            seconds[name].append(min(turn))
    return {name: float(np.median(times)) for name, times in seconds.items()}
