"""The figures of the neighbours solver in docs/performance.md. Name some sections, or run all."""

import multiprocessing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.cases import THREADS, has_public_data, panel, public_data
from benchmarks.lattices import LATTICES
from benchmarks.peer import clock, timed
from figures import GEMM_FLOPS, matrix_product, rms, run_sections

import mralp
from mralp._access import state_of

_TARGETS = 10_000
_PEER_NEIGHBOURS = (20, 30)


def _with_axes(case: Any, stretch: float) -> Any:
    return mralp.Matern(case.nu, variance=1, length_scale=[stretch] * case.points.shape[1])


def gradient() -> None:
    """A likelihood with five parameters: its gradient, two threads, and the arithmetic's rate."""
    for title in ("panel, 1/2, 0.1", "cube, 3/2, 0.1"):
        case, draws = LATTICES[title]()
        settings = {"nugget": case.nugget, "optimize": False, "approximation": "neighbours"}
        one, two = (
            mralp.GaussianProcess(_with_axes(case, 1), n_threads=threads, **settings)
            for threads in (1, 2)
        )

        def evaluate(model: Any, gradient: bool, stretch: float, case: Any = case) -> Any:
            return model.log_likelihood(_with_axes(case, stretch), return_gradient=gradient)

        tasks = {
            "value": partial(evaluate, one.fit(case.points, draws[:, 0]), False),
            "gradient": partial(evaluate, one, True),
            "two threads": partial(evaluate, two.fit(case.points, draws[:, 0]), True),
        }
        seconds = clock(tasks | {n: matrix_product(n) for n in (1, 2)}, rounds=11)
        sizes = state_of(one).fitted.sizes
        flops = sizes.groups * (sizes.own + sizes.given) ** 3 / 3
        print(
            f"{title}, {sizes.given} given: the gradient "
            f"{seconds['gradient'] / seconds['value']:.2f} times the value; two threads "
            f"{seconds['gradient'] / seconds['two threads']:.2f} times as fast, and dgemm "
            f"{seconds[1] / seconds[2]:.2f}; Cholesky's flops over the whole likelihood's time "
            f"{flops / seconds['value'] / 1e9:.0f} GFlop/s, and dgemm "
            f"{GEMM_FLOPS / seconds[1] / 1e9:.0f}",
            flush=True,
        )


def _simulated_panel(stations: int, days: int, new_stations: int) -> tuple[Any, Any, Any]:
    """In km and days, with the rows of the new stations marked."""
    points = panel(stations + new_stations, days)
    kernel = mralp.Exponential(variance=1, length_scale=1)
    y = mralp.simulate(points, kernel, nugget=0.1, random_state=0, approximation="neighbours")
    return points * [10, 10, 6], y, np.arange(len(y)) >= stations * days


def _ours(X: Any, y: Any, held_out: Any) -> Any:
    model = mralp.GaussianProcess(mralp.Exponential(anisotropy="axes"), n_threads=THREADS)
    return model.fit(X[~held_out], y[~held_out]).predict(X[held_out], return_std=True)[0]


def _compile() -> None:
    X, y, held_out = _simulated_panel(201, 100, 1)
    _ours(X, y, held_out)


def _job_in_this_process(*problem: Any) -> tuple[float, float]:
    _compile()
    seconds = timed(_ours, *problem)[1]
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return seconds, int(peak) / 2**20


def large() -> None:
    """A fit, and 10,000 predictions with std, on two threads."""
    seconds = []
    for stations, days in ((500, 200), (2000, 1000)):
        problem = _simulated_panel(stations, days, _TARGETS // days)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            taken, peak = pool.apply(_job_in_this_process, problem)
        seconds.append(taken)
        print(
            f"{stations} by {days}: {taken:.1f} s, {taken / seconds[0]:.1f} times, {peak:.2f} GiB"
        )


def _theirs(X: Any, y: Any, held_out: Any, neighbours: int) -> Any:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=X[~held_out][:, [2, 0, 1]],
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=neighbours,
        num_parallel_threads=THREADS,
    )
    model.fit(y[~held_out], np.ones(((~held_out).sum(), 1)))
    targets = {"gp_coords_pred": X[held_out][:, [2, 0, 1]], "X_pred": np.ones((held_out.sum(), 1))}
    return model.predict(**targets, predict_var=True)["mu"]


def _panels() -> Any:
    if has_public_data():
        table = public_data("de_pm10")
        held_out = pd.factorize(table.station)[0] % 10 == 0
        yield "de_pm10", table[["x", "y", "day"]].to_numpy(float), table.pm10.to_numpy(), held_out
    yield "500 stations by 200 days", *_simulated_panel(500, 200, 50)


def gpboost() -> None:
    """A fit, and new stations with std, against GPBoost's Vecchia approximation; two threads."""
    _compile()
    for title, X, y, held_out in _panels():
        mean, seconds = timed(_ours, X, y, held_out)
        print(f"{title}: {seconds:.1f} s, RMSE {rms(mean - y[held_out]):.4f}", flush=True)
        for neighbours in _PEER_NEIGHBOURS:
            theirs, taken = timed(_theirs, X, y, held_out, neighbours)
            error = rms(theirs - y[held_out])
            print(
                f"  {neighbours}: {taken:.0f} s, {taken / seconds:.0f} times; {error:.4f}",
                flush=True,
            )
            if error < 1.01 * rms(mean - y[held_out]):
                break


if __name__ == "__main__":
    run_sections(__doc__, [gradient, large, gpboost])
