"""Layouts and models to measure on."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cholesky
from scipy.spatial.distance import cdist

import mralp

THREADS = 2
TREE = mralp.Adaptive()
HOUSES = {"variance": 0.48967778700797876, "length_scale": 618.2155717795291}
HOUSE_NUGGET, HOUSE_MEAN = 0.0787152849929405, 11.041556964930754


@dataclass(frozen=True, eq=False)
class Case:
    """A zero-mean Matérn model at some points."""

    points: np.ndarray
    nu: float
    length_scale: float
    nugget: float
    variance: float = 1.0

    def kernel(self, stretch: float = 1.0) -> Any:
        length_scale = stretch * self.length_scale
        return mralp.Matern(self.nu, variance=self.variance, length_scale=length_scale)

    def model(self, y: np.ndarray, approximation: Any = "balanced", threads: int = THREADS) -> Any:
        settings = {"trend": None, "optimize": False, "n_threads": threads}
        model = mralp.GaussianProcess(
            self.kernel(), nugget=self.nugget, approximation=approximation, **settings
        )
        return model.fit(self.points, y)

    def exact_draws(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draws as columns, and the exact log-likelihood of each. Uses nothing from mralp."""
        n = len(self.points)
        x = cdist(self.points, self.points) * (np.sqrt(2 * self.nu) / self.length_scale)
        matrix = self.variance * np.exp(-x)
        matrix *= {0.5: 1, 1.5: 1 + x}[self.nu]
        matrix[np.diag_indices(n)] += self.nugget
        factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        noise = np.random.default_rng(1).standard_normal((n, count))
        constant = np.log(np.diag(factor)).sum() + n / 2 * np.log(2 * np.pi)
        return factor @ noise, -constant - (noise**2).sum(axis=0) / 2


def has_public_data() -> bool:
    return "MRALP_DATA" in os.environ


def public_data(name: str, split: str | None = None) -> pd.DataFrame:
    table = pd.read_csv(Path(os.environ["MRALP_DATA"], f"{name}.csv.gz"))
    return table if split is None else table[table.split == split]


def uniform(n: int, dimensions: int = 2) -> np.ndarray:
    return np.random.default_rng(0).random((n, dimensions))


def panel(stations: int, days: int) -> np.ndarray:
    """In length scales: five stations to a square one, and six days to one."""
    places = uniform(stations) * (stations / 5) ** 0.5
    return np.c_[places.repeat(days, axis=0), np.tile(np.arange(days), stations) / 6]


def rough_field(points: np.ndarray, length_scale: float = 0.1, nugget: float = 0.1) -> np.ndarray:
    """Close to a draw with an exponential kernel, at any size: a sum of random waves."""
    rng = np.random.default_rng(2)
    values = np.sqrt(nugget) * rng.standard_normal(len(points))
    for _ in range(200):
        frequency = rng.standard_normal(points.shape[1]) / abs(rng.normal()) / length_scale
        values += 0.1 * np.cos(points @ frequency + rng.uniform(0, 2 * np.pi))
    return values


def paper_case_2(n: int) -> tuple[Case, Any]:
    """The second setting of the paper's Table 6."""
    approximation = mralp.MRALP(
        (2, 2, 8, 16), (300, 100, 50, 30), rank=10, taper=mralp.SphericalTaper(1)
    )
    return Case(100 * uniform(n), 0.5, 0.2, 0.5), approximation


def _sample(points: np.ndarray, n: int) -> np.ndarray:
    return points[np.random.default_rng(0).choice(len(points), n, replace=False)]


def _on_the_globe(name: str, n: int) -> np.ndarray:
    lon, lat = np.radians(_sample(public_data(name)[["lon", "lat"]].to_numpy(), n)).T
    return 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def _houses(n: int) -> Case:
    points = _sample(public_data("house_rambelli", "train")[["long", "lat"]].to_numpy(), n)
    return Case(points, 1.5, nugget=HOUSE_NUGGET, **HOUSES)


def _modis(n: int) -> Case:
    """A square of the grid with its cloud gaps. GPBoost needs a nugget above zero."""
    points = public_data("heaton_satellite", "train")[["lon", "lat"]].to_numpy()
    nearest = np.argsort(abs(points - points.mean(axis=0)).max(axis=1), kind="stable")[:n]
    return Case(points[nearest], 0.5, 0.1137104, 1e-6)


SIMULATED: dict[str, Callable[[int], Case]] = {
    "exponential, nugget 0.01": lambda n: Case(uniform(n), 0.5, 0.1, 0.01),
    "exponential, nugget 0.5": lambda n: Case(uniform(n), 0.5, 0.1, 0.5),
    "Matérn 3/2, nugget 0.01": lambda n: Case(uniform(n), 1.5, 0.1, 0.01),
    "Matérn 3/2, nugget 0.5": lambda n: Case(uniform(n), 1.5, 0.1, 0.5),
    "cube": lambda n: Case(uniform(n, 3), 0.5, 0.1, 0.1),
}
REAL_LAYOUTS: dict[str, Callable[[int], Case]] = {
    "houses": _houses,
    "Argo": lambda n: Case(_on_the_globe("argo2016", n), 0.5, 2000, 0.02),
    "Jason-3": lambda n: Case(_on_the_globe("jason3", n), 0.5, 1000, 0.01),
    "MODIS grid": _modis,
}
