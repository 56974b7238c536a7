"""Tables 3 and 4: log-score, MSPE and CRPS."""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.stats import foldnorm

from mralp import MLP, MRA, MRALP

from .common import (
    DOMAIN,
    KERNELS,
    NUGGET,
    TAPER,
    average,
    given,
    layout,
    published,
    table,
    true_covariance,
)

TARGET = np.array([[1.0, 1.0]])
# In the order of METHODS: the log-score lost, the MSPE and the CRPS.
SCORES = {
    "exponential": """0 11 7 5 8 6 3 14 9 7 |
        .9300 .9931 .9771 .9660 .9694 .9501 .9385 1.0572 .9969 .9728 |
        .5351 .5609 .5529 .5478 .5570 .5479 .5417 .5814 .5642 .5570""",
    "Gaussian": """0 14 6 1 10 7 2 36 11 7 |
        .0056 .0094 .0062 .0058 .0139 .0064 .0059 .0162 .0074 .0067 |
        .0423 .0542 .0447 .0429 .0656 .0452 .0433 .0716 .0486 .0464""",
}
EXACT_SCORES = {"exponential": -16148, "Gaussian": -10763}
METHODS: dict[str, Any] = {
    "exact": None,
    **{
        f"M-RA-lp, {r}": MRALP((2, 2), (300, 100), r, taper=TAPER, domain=DOMAIN)
        for r in (5, 10, 20)
    },
    **{f"MLP, {r}": MLP(r, taper=TAPER) for r in (10, 20, 40)},
    **{f"M-RA, M = {m}": MRA((j,) * m, 10, domain=DOMAIN) for m, j in ((2, 32), (4, 6), (5, 4))},
    "default": "balanced",
}


class Run(NamedTuple):
    log_scores: Any  # of each draw
    means: Any  # at the target, from each draw
    std: float
    seconds: float


def dense_run(kernel: Any, X: np.ndarray, draws: int, seed: int) -> tuple[np.ndarray, Run]:
    """Draws at X, and the exact answers for them."""
    started = time.perf_counter()
    matrix = true_covariance(kernel, X, X)
    matrix[np.diag_indices(len(X))] += NUGGET
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    cross = true_covariance(kernel, X, TARGET)[:, 0]
    weights = solve_triangular(factor, cross, lower=True, check_finite=False)
    seconds = time.perf_counter() - started
    noise = np.random.default_rng([seed, 1]).standard_normal((len(X), draws))
    constant = np.log(np.diag(factor)).sum() + len(X) * np.log(2 * np.pi) / 2
    log_scores = -constant - (noise**2).sum(axis=0) / 2
    return factor @ noise, Run(log_scores, weights @ noise, np.sqrt(1 - weights @ weights), seconds)


def run(kernel: Any, X: np.ndarray, draws: np.ndarray, method: Any, seed: int) -> Run:
    """The time is that of planning, one log-score and one prediction."""
    started = time.perf_counter()
    model = given(X, draws[:, 0], kernel, method, seed)
    mean, std = model.predict(TARGET, return_std=True)
    seconds = time.perf_counter() - started
    if draws.shape[1] == 1:
        return Run(model.log_likelihood_, mean, std[0], seconds)
    weights = model.solve(model.covariance(X, TARGET)[:, 0])
    return Run(model.log_likelihood(y=draws), weights @ draws, std[0], seconds)


def compare(ours: Run, exact: Run) -> list[float]:
    """The log-score lost, the MSPE, the CRPS and the relative time.

    Given the data, the field at the target is normal with the exact mean and std. The scores are
    averaged over that in closed form, which removes most of their Monte Carlo error.
    """
    bias, spread = abs(ours.means - exact.means), np.hypot(ours.std, exact.std)
    crps = foldnorm.mean(bias / spread, scale=spread).mean() - ours.std / np.sqrt(np.pi)
    lost = np.mean(exact.log_scores - ours.log_scores)
    return [lost, exact.std**2 + np.mean(bias**2), crps, ours.seconds / exact.seconds]


def accuracy(n: int, layouts: int) -> None:
    for title, kernel in KERNELS.items():
        exact_scores, found = [], []
        for seed in range(layouts):
            X = layout(n, seed)
            draws, exact = dense_run(kernel, X, 100, seed)
            exact_scores.append(exact.log_scores.mean())
            runs = (run(kernel, X, draws, m, seed) if m else exact for m in METHODS.values())
            found.append([compare(each, exact) for each in runs])
        theirs = [*zip(*published(SCORES[title]), strict=True), (None,) * 3]
        rows = [
            [name, *map(average, ours, (1, 4, 4, 3), (*paper, None))]
            for name, ours, paper in zip(METHODS, np.moveaxis(found, 0, 2), theirs, strict=True)
        ]
        exact_score = average(exact_scores, 0, EXACT_SCORES[title])
        header = ["Method, rank", "Log-score lost", "MSPE", "CRPS", "Relative time"]
        table(f"Accuracy, {title}, n = {n:,}; exact log-score {exact_score}", header, rows)
