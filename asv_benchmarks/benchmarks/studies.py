"""Simulated studies with several terms, and asv's timings of small ones."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mralp
from mralp import Exponential, Matern, RandomEffect, Smooth

from .cases import THREADS, panel

XY = ["x", "y"]


class Study(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    kernel: Any
    plain: Any  # the one field that a user would have had to settle for
    coords: list[str]

    def fit(self, is_plain: bool = False) -> Any:
        kernel = self.plain if is_plain else self.kernel
        X = self.X.drop(columns="group", errors="ignore") if is_plain else self.X
        return mralp.GaussianProcess(kernel, coords=self.coords, n_threads=THREADS).fit(X, self.y)


def grouped(rows: int, levels: int, smooths: int) -> Study:
    """A field, a random effect whose levels are all over the map, and some smooths."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((rows, 2)), columns=XY)
    field = Matern(variance=1, length_scale=0.05)
    y = mralp.simulate(X, field, nugget=0.1, random_state=0)
    X["group"] = rng.integers(levels, size=rows)
    y += rng.normal(0, 0.5, levels)[X["group"]]
    kernel = Matern() + RandomEffect("group")
    for number in range(smooths):
        X[f"u{number}"] = rng.random(rows)
        y += np.sin((4 + 2 * number) * X[f"u{number}"].to_numpy()) / 2
        kernel += Smooth(f"u{number}")
    return Study(X, y, kernel, Matern(), XY)


def network(stations: int, days: int, seed: int = 1) -> Study:
    """A lasting field under separable weather, drawn exactly."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(panel(stations, days) * [10, 10, 6], columns=[*XY, "day"])
    places = X[XY].to_numpy()[::days]
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    weather = np.linalg.cholesky(np.exp(-distances / 10)) @ rng.standard_normal((stations, days))
    memory = np.exp(-1 / 6)
    for day in range(1, days):
        weather[:, day] = memory * weather[:, day - 1] + np.sqrt(1 - memory**2) * weather[:, day]
    lasting = np.linalg.cholesky(np.exp(-distances / 5) / 2) @ rng.standard_normal((stations, 1))
    y = (weather + lasting).ravel() + rng.normal(0, 0.1**0.5, len(X))
    separable = Exponential(active_dims=XY) * Exponential(active_dims=["day"])
    kernel = Exponential(active_dims=XY) + separable
    return Study(X, y, kernel, Exponential(anisotropy="axes"), [*XY, "day"])


def survey(rows: int, years: int) -> Study:
    """A lasting field and yearly ones."""
    rng = np.random.default_rng(2)
    X = pd.DataFrame(rng.random((rows, 2)), columns=XY)
    X["year"] = pd.Categorical(rng.integers(years, size=rows))
    truth = Matern(variance=1, length_scale=0.2) + Matern(variance=0.5, length_scale=0.1, by="year")
    y = mralp.simulate(X, truth, nugget=0.2, random_state=0)
    return Study(X, y, Matern() + Matern(by="year"), Matern(), XY)


class Terms:
    params = ("grouped", "network", "survey")

    def setup(self, name: str) -> None:
        makers = {"grouped": grouped, "network": network, "survey": survey}
        sizes = {"grouped": (20_000, 200, 2), "network": (80, 100), "survey": (1000, 5)}
        self.study = makers[name](*sizes[name])
        self.model = self.study.fit()

    def time_fit(self, name: str) -> None:
        self.study.fit()

    def time_prediction(self, name: str) -> None:
        self.model.predict(self.study.X[:1000], return_std=True)
