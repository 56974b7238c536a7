"""Tables 5 and 6: relative times."""

from typing import Any

import numpy as np
from benchmarks.cases import paper_case_2, rough_field

from mralp import MRA, MRALP

from .accuracy import METHODS, dense_run, run
from .common import DOMAIN, KERNELS, NUGGET, TAPER, average, layout, table

KERNEL = KERNELS["exponential"]
TIMES = {
    5000: (0.56, 1.13, 0.63),
    10_000: (0.37, 0.78, 0.40),
    15_000: (0.36, 0.69, 0.35),
    20_000: (0.32, 0.67, 0.30),
}
MASSIVE = {100_000: (1, 1.06, 0.93), 120_000: (1, 1.10, 0.92)}


def _seconds(X: np.ndarray, y: np.ndarray, methods: tuple[Any, ...]) -> np.ndarray:
    return np.array([[run(KERNEL, X, y, m, seed).seconds for seed in range(3)] for m in methods])


def against_dense(shrink: int) -> None:
    rows = []
    for size, theirs in TIMES.items():
        X = layout(size // shrink, 0)
        y, exact = dense_run(KERNEL, X, 1, 0)
        mra = MRA((4,) * round(np.log(len(X) / 10) / np.log(4)), 10, domain=DOMAIN)
        seconds = _seconds(X, y, (METHODS["M-RA-lp, 10"], METHODS["MLP, 20"], mra, "balanced"))
        cells = map(average, seconds / exact.seconds, [4] * 4, (*theirs, None))
        rows.append([f"{len(X):,}", f"{exact.seconds:.1f}", *cells])
    header = ["n", "Dense (s)", "M-RA-lp", "MLP", "M-RA", "default"]
    table("Time relative to dense algebra", header, rows)


def against_mra(shrink: int) -> None:
    rows = []
    for size, theirs in MASSIVE.items():
        case, second = paper_case_2(size // shrink)
        X, y = case.points, rough_field(case.points, 0.2, NUGGET)[:, None]
        mra = MRA((4,) * 5, round(len(X) / 4**5), domain=DOMAIN)
        first = MRALP((2, 16), (300, 100), 10, taper=TAPER)
        baseline, *seconds = _seconds(X, y, (mra, first, second, "balanced"))
        cells = map(average, seconds / baseline.mean(), [2] * 3, (*theirs[1:], None))
        rows.append([f"{len(X):,}", f"{baseline.mean():.1f}", *cells])
    table("Time relative to M-RA", ["n", "M-RA (s)", "Case 1", "Case 2", "default"], rows)
