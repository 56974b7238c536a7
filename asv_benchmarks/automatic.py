"""The automatic choice's terms, folds in time and blends. Name sections, or run all."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.cases import THREADS, has_public_data, public_data
from benchmarks.peer import timed
from benchmarks.studies import XY, network
from figures import run_sections
from sweep import problem

import mralp

_PROBLEMS = 54
_NETWORKS = 6


def _in_parallel(function: Callable[[int], Any], count: int) -> list[Any]:
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        return pool.map(function, range(count), 1)


def _best(model: Any) -> pd.Series:
    return model.cv_results_[model.cv_results_.best].iloc[0]


def _terms_added(seed: int) -> str:
    warnings.simplefilter("ignore")
    case = problem(seed)
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(case.X).add_prefix("x")
    coords = list(X)
    X[["straight", "idle", "skewed"]] = rng.standard_normal((len(X), 3))
    X["skewed"] = np.exp(X["skewed"])
    X["vessel"] = pd.Categorical(rng.integers(12, size=len(X)))
    model = mralp.GaussianProcessCV(coords=coords, n_threads=1)
    terms = _best(model.fit(X, case.y + X["straight"] / 2)).terms
    return "" if terms == "none" else f"seed {seed}, {case.layout}: {terms}"


def nulls() -> None:
    """How often it adds a term to one field, given three numbers and a class that need none."""
    added = [text for text in _in_parallel(_terms_added, _PROBLEMS) if text]
    print(*added, f"A term in {len(added)} of {_PROBLEMS}", sep="\n")


def _blend_over_winner(seed: int) -> tuple[float, float, float]:
    warnings.simplefilter("ignore")
    case = problem(seed)
    cells = (8 * case.X[:, :2] / np.ptp(case.X[:, :2], axis=0)).astype(int)
    block = np.unique(cells, axis=0, return_inverse=True)[1]
    held = np.random.default_rng(seed).permutation(block.max() + 1)[block] % 4 == 0
    model = mralp.GaussianProcessCV(blend=True, n_threads=1)
    model.fit(case.X[~held], case.y[~held], targets=case.X[held])
    blend, alone = (x.evaluate(case.X[held], case.y[held]) for x in (model, model.best_estimator_))
    return blend["crps"] / alone["crps"], blend["rmse"] / alone["rmse"], len(model.weights_)


def blends() -> None:
    """A blend's scores over its winner's, in blocks held out of simulated fields."""
    results = pd.DataFrame(_in_parallel(_blend_over_winner, _PROBLEMS))
    results.columns = ["crps", "rmse", "members"]
    print(results.describe(percentiles=[0.05, 0.5, 0.95]).round(4))


def _jobs(X: pd.DataFrame, ahead: int) -> Iterator[tuple[str, Any]]:
    """The rows that each holds out."""
    station = X.groupby(XY, sort=False).ngroup()
    yield "new stations", station % 5 == 0
    yield "gaps", (station + X.day // 14) % 5 == 0
    yield "forecasts", X.day > X.day.max() - ahead


def _promised_and_real(X: pd.DataFrame, y: Any, held: Any, threads: int) -> tuple[float, ...]:
    model = mralp.GaussianProcessCV(n_threads=threads)
    seconds = timed(lambda: model.fit(X[~held], y[~held], targets=X[held]))[1]
    promised = model.validate(X[held]).blocked["rmse"]
    return _best(model).rmse, promised, model.evaluate(X[held], y[held])["rmse"], seconds


def _of_network(seed: int) -> list[tuple[float, ...]]:
    warnings.simplefilter("ignore")
    X, y, *_ = network(36, 70, seed)
    y += np.random.default_rng(seed).normal(0, 0.7, 36).repeat(70)
    X = X.assign(day=X.day.round())
    return [_promised_and_real(X, y, held.to_numpy(), 1) for _, held in _jobs(X, 7)]


def jobs() -> None:
    """Validation's RMSE over the real one, on simulated networks with stations' offsets."""
    squares = np.square(_in_parallel(_of_network, _NETWORKS)).mean(axis=0)
    for name, (chosen, validated, real, _) in zip(
        ("new stations", "gaps", "forecasts"), np.sqrt(squares), strict=True
    ):
        print(f"{name}: cv_results_ {chosen / real:.2f}, validate {validated / real:.2f}")


def studies() -> None:
    """Untuned, on German PM10 and on house prices."""
    if not has_public_data():
        print("skipped: it needs MRALP_DATA")
        return
    warnings.simplefilter("ignore")
    pm10 = public_data("de_pm10")
    X = pm10[[*XY, "day"]]
    for name, held in _jobs(X, 30):
        chosen, validated, real, seconds = _promised_and_real(X, pm10.pm10, held, THREADS)
        print(
            f"PM10, {name}: RMSE {real:.3f} in {seconds:.0f} s; over that, cv_results_ "
            f"{chosen / real:.2f} and validate {validated / real:.2f}",
            flush=True,
        )
    houses = public_data("lucas_houses")
    X, y = houses[[*XY, "yrbuilt", "TLA", "lotsize"]], np.log(houses.price)
    train, test = houses.split == "train", houses.subset == "interpolation"
    model = mralp.GaussianProcessCV(coords=XY, n_threads=THREADS)
    seconds = timed(model.fit, X[train], y[train])[1]
    print(f"houses: RMSE {model.evaluate(X[test], y[test])['rmse']:.4f} in {seconds:.0f} s")


if __name__ == "__main__":
    run_sections(__doc__, [nulls, blends, jobs, studies])
