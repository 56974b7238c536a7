"""Time and memory of the families, on values drawn from them."""

from typing import Any

import numpy as np
from scipy.special import expit

import mralp

from .cases import THREADS

FIELD = mralp.Matern(1.5, variance=1, length_scale=0.05)


def field_at(size: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    X = np.random.default_rng(seed).random((size, 2))
    return X, mralp.simulate(X, FIELD, random_state=seed)


def draw(family: str, field: np.ndarray, seed: int = 0) -> np.ndarray:
    rng, mean = np.random.default_rng([1, seed]), np.exp(field)
    draws: dict[str, Any] = {
        "gaussian": lambda: rng.normal(field, 0.1**0.5),
        "student_t": lambda: field + 0.3 * rng.standard_t(4, len(field)),
        "binomial": lambda: rng.binomial(1, expit(field)),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "tweedie": lambda: rng.gamma(rng.poisson(mean**0.5), mean**0.5),  # dispersion 2, power 1.5
    }
    return np.asarray(draws[family](), float)


class Families:
    params = (
        "binomial",
        "poisson",
        "negative_binomial",
        "gamma",
        "tweedie",
        "student_t",
        "censored",
    )
    param_names = ("family",)
    number, repeat, rounds = 1, 3, 1

    def setup(self, family: str) -> None:
        (self.X, field), name = field_at(8000), family.replace("censored", "gaussian")
        self.y, self.censored = draw(name, field), None
        if family == "censored":
            self.y, self.censored = np.maximum(self.y, 0), -1 * (self.y < 0)
        self.model = mralp.GaussianProcess(family=name, n_threads=THREADS)

    def time_fit_and_map(self, family: str) -> None:
        self.model.fit(self.X, self.y, censored=self.censored)
        self.model.predict(self.X[:, ::-1], return_std=True)

    def peakmem_fit_and_scores(self, family: str) -> None:
        self.model.fit(self.X, self.y, censored=self.censored).evaluate(self.X[:500], self.y[:500])
