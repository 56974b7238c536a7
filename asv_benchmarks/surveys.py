"""Held-out scores on every real survey: the automatic model, the default, and two peers.

No method sees a held-out value. "targeted" is the automatic one, told where the held-out rows are.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from benchmarks.cases import THREADS, public_data
from benchmarks.peer import gpboost_model, timed
from scipy.interpolate import griddata

import mralp


class Survey(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    held: np.ndarray
    lonlat: bool = False

    def flat(self) -> np.ndarray:
        """Points whose distances are chords, on the globe."""
        if not self.lonlat:
            return self.X
        lon, lat = np.radians(self.X).T
        return 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def _survey(table: pd.DataFrame, columns: str, held: Any = None, lonlat: bool = False) -> Survey:
    """Without a split of its own, a random fifth is held out."""
    *coordinates, value = columns.split()
    if held is None:
        fifth = np.random.default_rng(0).random(len(table)) < 0.2
        held = (table.split == "test").to_numpy() if "split" in table else fifth
    return Survey(table[coordinates].to_numpy(float), table[value].to_numpy(float), held, lonlat)


def _flight() -> Survey:
    """One flight, with a fifth of its squares of 0.05 degrees held out."""
    table = public_data("fukushima_ams_sea")
    table = table[table.Time.str.startswith("4/18/")]
    square = np.unique(table[["Longitude", "Latitude"]] // 0.05, axis=0, return_inverse=True)[1]
    held = (np.random.default_rng(0).random(square.max() + 1) < 0.2)[square]
    return _survey(table, "Longitude Latitude GCNORM", held, lonlat=True)


SURVEYS: dict[str, Callable[[], Survey]] = {
    "meuse": lambda: _survey(public_data("meuse"), "x y zinc"),
    "sic97": lambda: _survey(public_data("sic97"), "x y rainfall"),
    "pcod": lambda: _survey(public_data("pcod"), "X Y density"),
    "fukushima": _flight,
    "houses": lambda: _survey(public_data("house_rambelli"), "long lat log_price"),
    "jason3": lambda: _survey(public_data("jason3"), "lon lat windspeed", lonlat=True),
    "argo2016": lambda: _survey(public_data("argo2016"), "lon lat temp100", lonlat=True),
    "baja": lambda: _survey(public_data("baja"), "lon lat depth", lonlat=True),
    "heaton_satellite": lambda: _survey(public_data("heaton_satellite"), "lon lat temp"),
}


def _ours(make: Callable[..., Any], survey: Survey, told: bool = False) -> dict[str, Any]:
    X, y, held, lonlat = survey
    targets = {"targets": X[held]} if told else {}
    model = make(lonlat=lonlat, n_threads=THREADS).fit(X[~held], y[~held], **targets)
    found = model.evaluate(X[held], y[held])
    lower, upper = model.predict_quantiles(X[held], [0.025, 0.975], include_nugget=True).T
    covered = pd.Series((lower <= y[held]) & (y[held] <= upper))
    if held.sum() > 3000:
        regions = covered.groupby([pd.qcut(x, 4, labels=False) for x in X[held].T])
        shares = regions.mean()[regions.size() >= 100]
        found["regions"] = f"{shares.min():.2f} to {shares.max():.2f}"
    if getattr(model, "blend", False):
        alone = model.best_estimator_.evaluate(X[held], y[held])
        weights = model.weights_.round(2)
        found["chosen"] = f"{weights}; the winner alone {alone['rmse']:.4g}, {alone['crps']:.4g}"
    elif hasattr(model, "cv_results_"):
        winner = model.cv_results_[model.cv_results_.best].iloc[0, :7]
        found["chosen"] = " ".join(map(str, winner))
    return found


def _interpolation(survey: Survey) -> dict[str, Any]:
    """Linear, and the nearest row outside the hull."""
    X, y, held, _ = survey
    linear, nearest = (
        griddata(X[~held], y[~held], X[held], kind) for kind in ("linear", "nearest")
    )
    return {"rmse": np.sqrt(np.mean((np.where(np.isnan(linear), nearest, linear) - y[held]) ** 2))}


def _gpboost(survey: Survey) -> dict[str, Any]:
    """With an exponential kernel and 20 neighbours."""
    points, y, held = survey.flat(), survey.y, survey.held
    model = gpboost_model(points[~held], 0.5, "vecchia", 20)
    model.fit(y=y[~held], X=np.ones(((~held).sum(), 1)))
    new = {"gp_coords_pred": points[held], "X_pred": np.ones((held.sum(), 1))}
    found = model.predict(**new, predict_var=True)
    return mralp.scores(y[held], found["mu"], np.sqrt(found["var"]))


METHODS = {
    "default": partial(_ours, mralp.GaussianProcess),
    "local": partial(
        _ours, partial(mralp.GaussianProcess, mralp.Exponential(), trend="linear", stationary=False)
    ),
    "automatic": partial(_ours, mralp.GaussianProcessCV),
    "blend": partial(_ours, partial(mralp.GaussianProcessCV, blend=True)),
    "targeted": partial(_ours, mralp.GaussianProcessCV, told=True),
    "interpolation": _interpolation,
    "gpboost": _gpboost,
}
COLUMNS = ("rmse", "crps", "log_score", "coverage", "regions", "seconds", "chosen")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", nargs="+", choices=list(SURVEYS), default=list(SURVEYS))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    METHODS["automatic"](SURVEYS["meuse"]())  # compiles
    print(f"| survey | method | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 2)}")
    for name in options.surveys:
        survey = SURVEYS[name]()
        for method in options.methods:
            found, seconds = timed(METHODS[method], survey)
            cells = ((found | {"seconds": seconds}).get(column, "") for column in COLUMNS)
            row = " | ".join(cell if isinstance(cell, str) else f"{cell:.4g}" for cell in cells)
            print(f"| {name} | {method} | {row} |", flush=True)


if __name__ == "__main__":
    main()
