"""Whether the default fit reaches the maximum, on seeded problems with exact draws.

A problem's shortfall is how far the default fit ends below one that was given the truth as a start.
"""

import argparse
import multiprocessing
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import mralp

_ALLOWED, _SHARE = 3.0, 0.99


def _panel(rng: np.random.Generator, n: int) -> np.ndarray:
    stations = rng.choice([8, 15, 40, 100])
    days = np.arange(max(n // stations, 4))
    return np.c_[rng.random((stations, 2)).repeat(len(days), 0), np.tile(days, stations)]


def _holes(rng: np.random.Generator, n: int) -> np.ndarray:
    collars = rng.random((25, 2)).repeat(n // 25, 0)
    depth = np.tile(np.linspace(0, 0.3, n // 25), 25)
    return np.c_[collars + depth[:, None] * rng.normal(0, 0.1, (25, 2)).repeat(n // 25, 0), depth]


def _tracks(rng: np.random.Generator, n: int) -> np.ndarray:
    start, end = rng.random((2, 14, 2))[:, rng.integers(14, size=n)]
    return start + rng.random((n, 1)) * (end - start)


LAYOUTS = {
    "line": lambda rng, n: rng.random((n, 1)),
    "uniform": lambda rng, n: rng.random((n, 2)),
    "grid": lambda _, n: np.indices([int(n**0.5)] * 2).reshape(2, -1).T / n**0.5,
    "clusters": lambda rng, n: (
        rng.random((20, 2))[rng.integers(20, size=n)] + rng.normal(0, 0.02, (n, 2))
    ),
    "tracks": _tracks,
    "strips": lambda rng, n: np.c_[rng.random(n), rng.integers(15, size=n) / 15],
    "cube": lambda rng, n: rng.random((n, 3)),
    "holes": _holes,
    "panel": _panel,
}


class Problem(NamedTuple):
    layout: str
    X: np.ndarray
    y: np.ndarray
    truth: Any
    blank: Any  # the same kernel without values
    nugget: float


def _part(rng: np.random.Generator, layout: str, X: np.ndarray, nu: float, share: float) -> Any:
    """A Matérn kernel with its values, the same without, and its matrix."""
    n, d = X.shape
    length = np.exp(rng.uniform(np.log(0.8 * n ** (-1 / min(d, 2))), np.log(0.6)))
    anisotropy = rng.choice([None, "axes", "rotated"], p=[0.5, 0.2, 0.3]) if d == 2 else None
    lengths, angle, turned = np.full(d, length), None, X
    if layout in ("holes", "panel") or (d == 3 and rng.random() < 0.5):
        anisotropy, lengths[:2] = "axes", np.exp(rng.uniform(np.log(0.1), np.log(1.5)))
        lengths[2] = np.exp(rng.uniform(0, 2.5)) * (0.7 if layout == "panel" else 0.01)
    elif anisotropy:
        lengths[rng.integers(2)] *= np.exp(rng.uniform(0.5, 2.5))
    if anisotropy == "rotated":
        angle = rng.uniform(0, 180)
        cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        turned = X @ [[cos, -sin], [sin, cos]]
    x = np.sqrt(2 * nu) * cdist(turned / lengths, turned / lengths)
    matrix = share * np.exp(-x) * np.polyval({0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}[nu], x)
    scale = tuple(lengths) if anisotropy else length
    truth = mralp.Matern(nu, variance=share, length_scale=scale, anisotropy=anisotropy, angle=angle)
    return truth, mralp.Matern(nu, anisotropy=anisotropy), matrix


def problem(seed: int) -> Problem:
    rng, layout = np.random.default_rng([11, seed]), list(LAYOUTS)[seed % len(LAYOUTS)]
    X = LAYOUTS[layout](rng, int(np.exp(rng.uniform(np.log(200), np.log(4500)))))
    nus = rng.choice([0.5, 1.5, 2.5], 2, replace=False, p=[0.4, 0.4, 0.2])
    truth, blank, matrix = _part(rng, layout, X, nus[0], 1.0)
    if X.shape[1] < 3 and rng.random() < 0.25:
        second = _part(rng, layout, X, nus[1], rng.uniform(0.3, 3))
        truth, blank, matrix = truth + second[0], blank + second[1], matrix + second[2]
    nugget = float(rng.choice([1e-4, 0.01, 0.1, 1, 4]))
    y = np.linalg.cholesky(matrix + nugget * np.eye(len(X))) @ rng.standard_normal(len(X))
    return Problem(layout, X, y, truth, blank, nugget)


def shortfall(seed: int) -> tuple[float, bool, str]:
    """Also whether the default fit said that it converged, and a description."""
    case = problem(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        default, started = (
            mralp.GaussianProcess(kernel, nugget=nugget, n_threads=1).fit(case.X, case.y)
            for kernel, nugget in [(case.blank, None), (case.truth, case.nugget)]
        )
    text = f"seed {seed}: {len(case.y):,} rows, {case.layout}, {case.truth}, nugget {case.nugget}"
    return started.log_likelihood_ - default.log_likelihood_, default.converged_, text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options, found = parser.parse_args(), []
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        seeds = range(options.first, options.first + options.count)
        for short, converged, text in pool.imap(shortfall, seeds):
            found.append(short)
            if short > _ALLOWED / 3:
                print(f"{short:.1f} short, {'silently' if converged else 'with a warning'}; {text}")
    share = np.mean(np.less_equal(found, _ALLOWED))
    print(
        f"{share:.1%} of {len(found)} end within {_ALLOWED:g}; the worst is {max(found):.1f} short"
    )
    sys.exit(int(share < _SHARE))


if __name__ == "__main__":
    main()
