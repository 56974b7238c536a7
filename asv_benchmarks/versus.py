"""This checkout against an earlier commit, in turns, each in a process of its own."""

import argparse
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]
_ROUNDS = 11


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

    case = Case(uniform(100_000), 0.5, 0.1, nugget)
    y = rough_field(case.points, nugget=nugget)
    model = case.model(y, threads=1)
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
    """Calls on a fitted model of 100,000 rows, exponential, on one thread: medians, in ms."""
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


SECTIONS = {f.__name__: f for f in (calls,)}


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
