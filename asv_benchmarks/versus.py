"""This checkout against an earlier commit, in turns, each in a process of its own."""

import argparse
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
_ROUNDS = 11
_FIT_ROUNDS = 5


def built(commit: str) -> Path:
    """A folder that holds the package as it was at a commit."""
    folder = Path(sys.prefix, f"mralp-{commit}")
    if not folder.exists():
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*install, folder, f"git+{ROOT.as_uri()}@{commit}"], check=True)
    return folder


def _use(folder: Path) -> None:
    sys.path.insert(0, str(folder))


@cache
def _calls(nugget: float) -> dict[str, Callable[[float], Any]]:
    from benchmarks.cases import Case, rough_field, uniform  # after the process has its mralp

    import mralp

    case = Case(uniform(100_000), 0.5, 0.1, nugget)
    y = rough_field(case.points, nugget=nugget)
    model = case.model(y, mralp.Adaptive(), threads=1)
    return {
        "Likelihood, at new parameters": lambda x: model.log_likelihood(case.kernel(x)),
        "With the gradient": lambda x: model.log_likelihood(case.kernel(x), return_gradient=True),
        "Likelihood at a new nugget": lambda x: model.log_likelihood(nugget=x * nugget),
        "Likelihood of a new y": lambda x: model.log_likelihood(y=x * y),
        "solve": lambda x: model.solve(x * y),
        "predict, 1,000 means": lambda x: model.predict(case.points[:1000] / x),
        "predict, with std": lambda x: model.predict(case.points[:1000] / x, return_std=True),
    }


def _names(nugget: float) -> list[str]:
    return list(_calls(nugget))


def _time_call(nugget: float, name: str, change: float) -> float:
    started = time.perf_counter()
    _calls(nugget)[name](change)
    return time.perf_counter() - started


def calls(base: Any, head: Any) -> None:
    """Calls on a fitted tree of 100,000 rows, exponential, on one thread: medians, in ms."""
    for nugget in (0.01, 0.1):
        base.apply(_names, (nugget,))
        for name in head.apply(_names, (nugget,)):
            turns = [
                [pool.apply(_time_call, (nugget, name, change)) for pool in (base, head)]
                for change in 1.01 + 0.001 * np.arange(_ROUNDS)
            ]
            before, now = 1e3 * np.median(turns, axis=0)
            ratio = np.median(np.divide(*np.transpose(turns)))
            print(f"nugget {nugget}; {name}: {now:.0f} for {before:.0f}, {ratio:.2f} times as fast")


def _fit(
    X: np.ndarray, y: np.ndarray, held_out: np.ndarray, nu: float, trend: str, axes: bool
) -> tuple[float, float, float]:
    """Seconds for a fit and a prediction, the RMSE, and seconds for `approximation_error`."""
    import mralp

    kernel = mralp.Matern(nu, anisotropy="axes" if axes else None)
    model, started = mralp.GaussianProcess(kernel, trend=trend, n_threads=1), time.perf_counter()
    mean = model.fit(X[~held_out], y[~held_out]).predict(X[held_out], return_std=True)[0]
    seconds, rmse = time.perf_counter() - started, np.sqrt(np.mean((mean - y[held_out]) ** 2))
    if str(ROOT / "mralp") == mralp.__path__[0]:
        model.approximation_error()
    return seconds, rmse, time.perf_counter() - started - seconds


def _problems() -> Iterator[tuple[str, tuple[Any, ...]]]:
    from benchmarks.cases import has_public_data, public_data
    from benchmarks.lattices import LATTICES

    if has_public_data():
        cells = public_data("heaton_satellite").query("split in ['train', 'test']")
        arrays = (
            part.to_numpy() for part in (cells[["lon", "lat"]], cells.temp, cells.split == "test")
        )
        yield "heaton_satellite", (*arrays, 0.5, "linear", False)
    for title in LATTICES:
        (case, draws), is_panel = LATTICES[title](), title.startswith("panel")
        held_out = np.random.default_rng(0).random(len(draws)) < 0.1
        points = case.points * [10, 10, 6] if is_panel else case.points  # in km and days
        yield title, (points, draws[:, 0], held_out, case.nu, "constant", is_panel)


def fits(base: Any, head: Any) -> None:
    """A whole fit, and a prediction of held-out rows with std, on one thread: medians."""
    X = np.random.default_rng(0).random((24_000, 2))
    y = np.sin(9 * X[:, 0]) + 0.1 * np.random.default_rng(1).standard_normal(len(X))
    for pool in (base, head):  # compiles
        pool.apply(_fit, (X, y, X[:, 1] < 0.1, 0.5, "constant", True))
    gains = []
    for title, problem in _problems():
        turns = [[pool.apply(_fit, problem) for pool in (base, head)] for _ in range(_FIT_ROUNDS)]
        (before, old_rmse, _), (now, rmse, check) = np.median(turns, axis=0)
        gains.append(before / now)
        print(
            f"{title}: {now:.1f} s for {before:.1f}, {gains[-1]:.2f} times as fast; RMSE "
            f"{rmse / old_rmse:.4f} times; approximation_error {check / now:.2f} of that time",
            flush=True,
        )
    print(f"Geometric mean {np.exp(np.log(gains).mean()):.2f}, least {min(gains):.2f}")


SECTIONS = {f.__name__: f for f in (calls, fits)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("section", choices=SECTIONS)
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    with (
        context.Pool(1, _use, (built(options.commit),)) as base,
        context.Pool(1, _use, (ROOT,)) as head,
    ):
        print(SECTIONS[options.section].__doc__)
        SECTIONS[options.section](base, head)


if __name__ == "__main__":
    main()
