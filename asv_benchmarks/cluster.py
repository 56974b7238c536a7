"""Two one-thread Dask workers against two local threads: time, bytes moved and peak memory."""

import argparse
import multiprocessing
import resource
import tempfile
import time
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from benchmarks.cases import Case, uniform
from benchmarks.peer import clock, evaluator
from distributed import Client, LocalCluster

import mralp
from mralp._access import state_of, threads_of
from mralp._core.state import Field
from mralp._solver.local import LocalPrior


def _case(n: int) -> Case:
    return Case(uniform(n), 0.5, 0.1, 0.01)


def _values(n: int) -> np.ndarray:
    return np.random.default_rng(1).standard_normal(n)


def _write(folder: str, n: int) -> None:
    frame = pd.DataFrame(np.c_[_case(n).points, _values(n)], columns=["x", "y", "z"])
    for number, first in enumerate(range(0, n, 250_000)):
        frame[first : first + 250_000].to_parquet(f"{folder}/{number:04}.parquet")


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _loopback_bytes() -> int:
    with open("/sys/class/net/lo/statistics/tx_bytes") as counter:
        return int(counter.read())


def _flops(plan: Any, stubs: bool) -> float:
    k, r = plan.inherited.astype(float), plan.own.astype(float)
    inner = 14 / 3 * r**3 + 7 * k * r**2 + 4 * k**2 * r + k**3 / 3
    return float(np.where(plan.tree.is_leaf, k**3 / 3 * stubs, inner).sum())


def _report_top(model: Any, case: Case) -> None:
    fitted = state_of(model).fitted
    plan, stubs = fitted.posterior.likelihood.solver.top, fitted.posterior.likelihood.solver.stubs
    sizes = plan.inherited[stubs]
    received = {
        stub: {Field.MESSAGE: np.eye(size), Field.DATA_MESSAGE: np.zeros((1, 1 + size))}
        for stub, size in zip(stubs, sizes, strict=True)
    }

    def top(_: float) -> Any:
        prior = LocalPrior(plan, fitted.covariance, 0.0)
        with threads_of(model) as threads:
            return prior.condition(
                np.empty((0, 1)), None, case.nugget, threads, False, received=received
            )

    seconds = clock({"top": top})["top"]
    print(f"Subtrees inherit {sizes.tolist()} features; the top's own {plan.own.tolist()}")
    print(f"Their triangles: {4 * (sizes**2).sum() / 1e6:.1f} MB")
    print(f"The top: {_flops(plan, True) / 1e9:.1f} GFlop in {seconds:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2_000_000)
    n, small = parser.parse_args().size, _case(10)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, **settings) as cluster,
        Client(cluster) as client,
    ):
        with multiprocessing.get_context("spawn").Pool(1) as pool:  # keeps the client's peak clean
            pool.apply(_write, (folder, n))
        frame, started = dd.read_parquet(folder), time.perf_counter()
        given = {"nugget": small.nugget, "trend": None, "optimize": False, "client": client}
        spread = mralp.GaussianProcess(small.kernel(), **given).fit(frame[["x", "y"]], frame.z)
        print(f"Reading, planning and one likelihood: {time.perf_counter() - started:.1f} s")
        for gradient in (False, True):
            moved = []
            for stretch in (1.01, 1.02):
                before = _loopback_bytes()
                evaluator(small, spread, gradient)(stretch)
                moved.append(round((_loopback_bytes() - before) / 1e6))
            print(f"MB on the wire, {'with' if gradient else 'without'} gradient: {moved}")
        workers = ", ".join(f"{peak:.2f}" for peak in client.run(_peak).values())
        print(f"Peak GiB: client with scheduler {_peak():.2f}; workers {workers}")
        _report_top(spread, small)

        local = _case(n).model(_values(n), mralp.Adaptive())
        seconds = clock(
            {"workers": evaluator(small, spread), "threads": evaluator(small, local)}, 3
        )
        ratio = seconds["workers"] / seconds["threads"]
        print(f"One likelihood on the workers: {seconds['workers']:.1f} s, {ratio:.2f} times local")


if __name__ == "__main__":
    main()
