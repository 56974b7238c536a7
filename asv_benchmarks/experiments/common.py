"""The paper's simulated setting, and how a figure is printed beside the paper's."""

from typing import Any

import numpy as np
from benchmarks.cases import THREADS
from scipy.spatial.distance import cdist

import mralp

DOMAIN, NUGGET, TAPER = ((0, 0), (100, 100)), 0.5, mralp.SphericalTaper(1)
KERNELS = {
    "exponential": mralp.Exponential(variance=1, length_scale=0.2),
    "Gaussian": mralp.Gaussian(variance=1, length_scale=100 / 5**0.5),
}


def layout(n: int, seed: int) -> np.ndarray:
    return 100 * np.random.default_rng(seed).random((n, 2))


def given(X: Any, y: Any, kernel: Any, approximation: Any, seed: int = 0) -> Any:
    settings = {"trend": None, "optimize": False, "n_threads": THREADS, "random_state": seed}
    model = mralp.GaussianProcess(kernel, nugget=NUGGET, approximation=approximation, **settings)
    return model.fit(X, y)


def true_covariance(kernel: Any, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    smooth = isinstance(kernel, mralp.Gaussian)
    matrix = cdist(a, b, "sqeuclidean" if smooth else "euclidean")
    matrix /= -2 * kernel.length_scale**2 if smooth else -kernel.length_scale
    return np.exp(matrix, out=matrix)


def published(text: str) -> list[list[str]]:
    return [row.split() for row in text.split("|")]


def beside(ours: str, theirs: Any) -> str:
    return ours if theirs is None else f"{ours} [{theirs}]"


def average(values: Any, digits: int, theirs: Any = None) -> str:
    error = np.std(values, ddof=1) / len(values) ** 0.5
    return beside(f"{np.mean(values):z.{digits}f} ± {error:.{digits}f}", theirs)


def table(title: str, header: list[Any], rows: list[list[Any]]) -> None:
    lines = (f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows])
    print(f"\n### {title}\n", *lines, sep="\n", flush=True)
