"""The figures of models with several terms in docs/performance.md. Name sections, or run all."""

import multiprocessing
import os
import shutil
import subprocess
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.cases import THREADS, has_public_data, public_data
from benchmarks.peer import timed
from benchmarks.studies import XY, Study, grouped, network, survey
from figures import rms, run_sections

import mralp
from mralp import Exponential, Matern, RandomEffect, Smooth

# With so many basis functions for the lasting field and for each year's. The totals' spread comes
# from draws of the coefficients.
_MGCV = """
suppressMessages(library(mgcv))
given <- commandArgs(TRUE)
tows <- read.csv(file.path(given[1], "pcod.csv.gz"))
cells <- read.csv(file.path(given[1], "pcod_grid.csv.gz"))
tows$year <- factor(tows$year)
k <- as.integer(given[2:3])
started <- proc.time()[3]
model <- gam(density ~ year + s(depth) + s(X, Y, k = k[1]) + s(X, Y, by = year, id = 1, k = k[2]),
             family = tw(), data = tows, method = "REML")
fitted <- proc.time()[3]
draws <- t(rmvn(200, coef(model), vcov(model)))
for (year in levels(tows$year)) {
  cells$year <- factor(year, levels(tows$year))
  totals <- 4 * colSums(exp(predict(model, cells, type = "lpmatrix") %*% draws))
}
cat(fitted - started, proc.time()[3] - fitted)
"""
_RANKS = (100, 30), (200, 50), (230, 100)


def _both_in_this_process(make: Callable[[], Study], warm_up: Callable[[], Study]) -> str:
    warnings.simplefilter("ignore")
    warm_up().fit()
    warm_up().fit(is_plain=True)
    study = make()
    model, seconds = timed(study.fit)
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    plain = timed(study.fit, True)[1]
    loss = model.approximation_error() / len(study.y)
    return (
        f"{seconds:.1f} s, {seconds / plain:.1f} times the plain fit's {plain:.1f} s; "
        f"{peak:.2f} GiB; it loses {loss:.2g} a row\n  {model.kernel_}"
    )


def _against_plain(title: str, *makers: Callable[[], Study]) -> None:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        print(f"{title}: {pool.apply(_both_in_this_process, makers)}", flush=True)


def effects() -> None:
    """A field, three smooths and 1,000 levels at 100,000 rows, against the field alone."""
    _against_plain("effects", partial(grouped, 100_000, 1000, 3), partial(grouped, 25_000, 400, 1))


def separable() -> None:
    """A lasting field plus a separable one at 500 stations by 2,000 days, against one field."""
    _against_plain("separable", partial(network, 500, 2000), partial(network, 201, 100))


def gpboost() -> None:
    """A fit of a field and 1,000 levels at 50,000 rows, and 5,000 predictions."""
    import gpboost

    grouped(25_000, 400, 0).fit()
    whole = grouped(55_000, 1000, 0)
    study = whole._replace(X=whole.X[:50_000], y=whole.y[:50_000])
    targets, truth = whole.X[50_000:], whole.y[50_000:]

    def theirs() -> Any:
        model = gpboost.GPModel(
            group_data=study.X["group"].to_numpy(),
            gp_coords=study.X[XY].to_numpy(),
            cov_function="matern",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=20,
            matrix_inversion_method="cholesky",  # its default, conjugate gradients, stalls here
            num_parallel_threads=THREADS,
        )
        model.fit(study.y, np.ones((len(study.y), 1)))
        return model.predict(
            group_data_pred=targets["group"].to_numpy(),
            gp_coords_pred=targets[XY].to_numpy(),
            X_pred=np.ones((len(targets), 1)),
            predict_var=False,
        )["mu"]

    ours, seconds = timed(lambda: study.fit().predict(targets))
    print(f"ours: {seconds:.1f} s, RMSE {rms(ours - truth):.4f}", flush=True)
    mean, taken = timed(theirs)
    print(f"GPBoost: {taken:.0f} s, {taken / seconds:.0f} times; RMSE {rms(mean - truth):.4f}")


def mgcv() -> None:
    """The cod survey, from the fit to the yearly totals. It needs Rscript, with mgcv."""
    if not (has_public_data() and shutil.which("Rscript")):
        print("skipped: it needs MRALP_DATA and Rscript")
        return
    warnings.simplefilter("ignore")
    tows = public_data("pcod")
    columns = ["X", "Y", "year", "depth"]
    X = tows[columns].astype({"year": "category"})
    grid = public_data("pcod_grid")
    cells = pd.concat([grid.assign(year=year) for year in tows.year.unique()])[columns]
    kernel = Matern(1.0) + Matern(1.0, by="year") + Smooth("depth")
    model = mralp.GaussianProcess(kernel, family="tweedie", n_threads=THREADS)
    model.fit(X[::9], tows.density[::9])
    fit = timed(model.fit, X, tows.density)[1]
    areas = np.full(len(cells), 4.0)
    totals = timed(partial(model.predict_average, total=True), cells, cells.year, areas)[1]
    print(f"ours: {fit:.1f} s and {totals:.1f} s", flush=True)
    for ranks in _RANKS:
        command = ["Rscript", "-", os.environ["MRALP_DATA"], *map(str, ranks)]
        printed = subprocess.check_output(command, input=_MGCV, text=True)
        first, second = map(float, printed.split())
        ratio = (first + second) / (fit + totals)
        print(f"mgcv, k = {ranks}: {first:.0f} s and {second:.0f} s, {ratio:.1f} times", flush=True)


def _held_out(
    title: str, model: Any, X: Any, y: Any, train: Any, test: Any, power: int = 1
) -> None:
    seconds = timed(model.fit, X[train], y[train] ** (1 / power))[1]
    error = rms(model.predict(X[test]) ** power - y[test])
    print(f"{title}: {error:.4f} in {seconds:.0f} s", flush=True)


def _weather(space: list[str]) -> Any:
    return Exponential(active_dims=space) * Exponential(active_dims=["day"])


def errors() -> None:
    """The RMSE at held-out rows of real studies."""
    if not has_public_data():
        print("skipped: it needs MRALP_DATA")
        return
    warnings.simplefilter("ignore")
    model = partial(mralp.GaussianProcess, n_threads=THREADS)
    stations = RandomEffect("station")

    pm10 = public_data("de_pm10")
    coords = [*XY, "day"]
    is_gap = (pd.factorize(pm10.station)[0] + pm10.day // 14) % 5 == 0
    rows = pm10.pm10, ~is_gap, is_gap
    _held_out("PM10 gaps, one field", model(Exponential(anisotropy="axes")), pm10[coords], *rows)
    terms = Exponential(active_dims=XY) + _weather(XY) + stations
    _held_out("with terms", model(terms), pm10[[*coords, "station"]], *rows)
    for covariates in [], ["altitude"]:
        fitted = model(terms, coords=coords)
        fitted.fit(pm10[[*coords, "station", *covariates]], pm10.pm10)
        error = fitted.validate(groups=pm10.station).blocked["rmse"]
        print(f"each station left out, covariates {covariates}: {error:.4f}", flush=True)

    ozone = public_data("ny_ozone").dropna()
    coords = ["lon", "lat", "day"]
    columns = [*coords, "cMAXTMP", "WDSP", "RH"]
    on_globe = partial(model, coords=coords, lonlat=True)
    weather = _weather(coords[:2])
    rows = ozone.o8hrmax, ozone.split != "test", ozone.split == "test", 2
    _held_out("ozone, separable", on_globe(weather), ozone[columns], *rows)
    _held_out("with stations", on_globe(weather + stations), ozone[[*columns, "station"]], *rows)

    houses = public_data("lucas_houses")
    X = houses[[*XY, "yrbuilt", "TLA", "lotsize"]]
    smooths = Smooth("yrbuilt") + Smooth("TLA") + Smooth("lotsize")
    rows = np.log(houses.price), houses.split == "train", houses.subset == "interpolation"
    _held_out("houses, straight", model(Exponential(), coords=XY), X, *rows)
    _held_out("with smooths", model(Exponential() + smooths), X, *rows)
    _held_out("and Matérn 3/2", model(Matern() + smooths), X, *rows)


def scattered() -> None:
    """A lasting field and five yearly ones at 15,000 scattered places, against one field."""
    _against_plain("scattered", partial(survey, 15_000, 5), partial(survey, 1000, 5))


if __name__ == "__main__":
    run_sections(__doc__, [effects, separable, scattered, gpboost, mgcv, errors])
