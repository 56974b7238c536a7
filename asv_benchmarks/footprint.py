"""What large tasks cost a whole process: peak memory, and the wait after Ctrl-C."""

import contextlib
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.cases import (
    THREADS,
    TREE,
    Case,
    paper_case_2,
    rough_field,
    uniform,
)
from benchmarks.peer import timed

import mralp
from mralp import cli
from mralp._access import state_of
from mralp._io.numbers import read_numbers
from mralp._io.readers import read_table
from mralp._io.table import Reading, Shapes
from mralp._io.vectors import write_vector


def _fit_a_million() -> None:
    points = uniform(1_000_000)
    model = mralp.GaussianProcess(mralp.Exponential(), approximation=TREE, n_threads=THREADS)
    model.fit(points, rough_field(points)).predict(points[:, ::-1], return_std=True)


def _likelihood_of_ten_million() -> None:
    points = uniform(10_000_000)
    Case(points, 0.5, 0.1, 0.1).model(np.random.default_rng(1).standard_normal(len(points)), TREE)


def _draw_at_a_million() -> None:
    case = Case(uniform(100_000), 0.5, 0.1, 0.1)
    case.model(rough_field(case.points), TREE).sample_y(
        uniform(1_000_000)[:, ::-1], 4, random_state=0
    )


def _read_a_million_rows() -> float:
    with tempfile.TemporaryDirectory() as folder:
        path, names = Path(folder, "rows.csv"), ["x", "y", "z"]
        np.savetxt(path, uniform(1_000_000, 3), "%.9f", ",", header=",".join(names), comments="")
        started = time.perf_counter()
        read_numbers(read_table(path, names, Reading()), [0, 1, 2], Reading())
        return time.perf_counter() - started


def _write_2000_by_2000_cells() -> None:
    case = Case(uniform(10_000), 0.5, 0.1, 0.1)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        case.model(rough_field(case.points)).save("model")
        assert cli.main(["predict", "model", "--grid", "2000x2000", "-o", "map.tif"]) == 0


def _map_5000_by_5000_cells(has_layers: bool) -> float:
    """The two rasters are in degrees, and the mask is a disc of 1,000 sides."""
    import rasterio
    import shapely

    points = uniform(10_000)
    X = np.c_[points * 50_000 + [5e5, 4e6], points[:, ::-1] ** 2][:, : 4 if has_layers else 2]
    model = mralp.GaussianProcess(mralp.Exponential(), coords=[0, 1], n_threads=THREADS)
    line = "predict model --grid 5000x5000 -o map.tif"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        state = state_of(model.fit(X, rough_field(points)))
        state.layout = replace(state.layout, crs="EPSG:32633")
        model.save("model")
        if has_layers:
            cells = rasterio.Affine(1.5e-4, 0, 14.95, 0, -1.5e-4, 36.65)
            with rasterio.open(
                "layer.tif", "w", "GTiff", 4400, 3700, 1, "EPSG:4326", cells, "float32"
            ) as file:
                file.write(np.random.default_rng(0).random((3700, 4400), np.float32), 1)
            disc = shapely.Point(525_000, 4_025_000).buffer(27_000, quad_segs=250)
            write_vector(
                Path("mask.gpkg"), pd.DataFrame({"id": [1]}), Shapes(np.array([disc]), "EPSG:32633")
            )
            line += " --raster x2=layer.tif --raster x3=layer.tif --mask mask.gpkg"
        status, seconds = timed(cli.main, line.split())
    assert status == 0
    return seconds


def maps() -> None:
    """A map of 25,000,000 cells, without and with two covariate rasters and a mask."""
    for has_layers in (False, True):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            found = pool.apply(_measure, (partial(_map_5000_by_5000_cells, has_layers),))
        print(f"{'with' if has_layers else 'without'}: {found}", flush=True)


def _case_2_at_120_000() -> None:
    case, approximation = paper_case_2(120_000)
    model = case.model(rough_field(case.points, 0.2, 0.5), approximation)
    model.predict(case.points[:1000, ::-1], return_std=True)


def _measure(task: Callable[[], float | None]) -> str:
    part, whole = timed(task)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{part or whole:.1f} s, {peak:.2f} GiB"


def memory() -> None:
    """Time and the peak memory of a whole process, on Linux."""
    for task in (
        _read_a_million_rows,
        _write_2000_by_2000_cells,
        _case_2_at_120_000,
        _draw_at_a_million,
        _fit_a_million,
        _likelihood_of_ten_million,
    ):
        with multiprocessing.get_context("forkserver").Pool(1) as pool:
            title = task.__name__.replace("_", " ").strip()
            print(f"{title}: {pool.apply(_measure, (task,))}", flush=True)


def _longest_wait(n: int, approximation: str, seconds: float) -> float:
    """Between two runs of a signal handler, in the first seconds of a fit and while it stops."""
    points = uniform(n)
    y, moments = rough_field(points), []

    def handler(*_: Any) -> None:
        moments.append(time.perf_counter())
        if moments[-1] - moments[0] > seconds:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    with contextlib.suppress(KeyboardInterrupt):
        mralp.GaussianProcess(approximation=approximation, n_threads=THREADS).fit(points, y)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return float(np.diff([*moments, time.perf_counter()]).max())


def interruption() -> None:
    """The longest that Ctrl-C would wait, in the first 40 s of a fit."""
    for n, approximation in ((1_000_000, "balanced"), (10_000, "exact")):
        print(f"{n:,} rows, {approximation}: {_longest_wait(n, approximation, 40):.1f} s")


def reports() -> None:
    """A report of 1,000,000 rows, beside their default fit."""
    points = uniform(1_000_000)
    fields = {"rough": lambda: rough_field(points)}
    for name, length_scale, nugget in (("smooth", 0.01, 0.02), ("smooth and noisy", 0.03, 0.5)):
        kernel = mralp.Matern(variance=1, length_scale=length_scale)
        settings = {"nugget": nugget, "approximation": "fast", "random_state": 1}
        fields[name] = partial(mralp.simulate, points, kernel, **settings)
    for name, draw in fields.items():
        kernel = mralp.Exponential() if name == "rough" else None
        model, fit = timed(mralp.GaussianProcess(kernel, n_threads=THREADS).fit, points, draw())
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "report.html")
            seconds = timed(model.report, path)[1]
            print(
                f"{name}, by {model.solver_}: {seconds:.1f} s, or {seconds / fit:.2f} fits; "
                f"{path.stat().st_size / 1e6:.2f} MB",
                flush=True,
            )


_FIRST_SCRIPT = """
import numpy as np, mralp
rng = np.random.default_rng(1)
X = rng.random((5000, 2))
y = np.sin(9 * X[:, 0]) + rng.normal(0, 0.3, 5000)
mralp.GaussianProcess().fit(X, y).predict(X[:, ::-1], return_std=True)
"""


def first_run() -> None:
    """A script that fits and predicts 5,000 rows, with an empty cache of Numba's and then again."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", _FIRST_SCRIPT]
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        run = partial(subprocess.run, command, env=environment, cwd=folder, check=True)
        print(f"{timed(run)[1]:.2f} s, then {timed(run)[1]:.2f} s")
