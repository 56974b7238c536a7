"""Three simulated responses, and asv's timings of a small survey of them."""

from typing import Any, NamedTuple

import numpy as np

import mralp

from .cases import THREADS

FIELD = np.array([[1.0, 0.8, -0.5], [0.8, 1.0, -0.3], [-0.5, -0.3, 1.0]])
ERRORS = np.array([[0.1, 0.03, 0.0], [0.03, 0.15, 0.02], [0.0, 0.02, 0.08]])


class Survey(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    nu: float

    def fit(self) -> Any:
        model = mralp.GaussianProcess(mralp.Matern(self.nu), multivariate=True, n_threads=THREADS)
        return model.fit(self.X, self.Y)

    def fit_apart(self) -> list[Any]:
        return [
            mralp.GaussianProcess(mralp.Matern(self.nu), n_threads=THREADS).fit(self.X[own], y[own])
            for y, own in zip(self.Y.T, ~np.isnan(self.Y.T), strict=True)
        ]


def survey(sites: int, nu: float = 0.5, spacings: float = 16, share: float = 1.0) -> Survey:
    """The length scale is so many `spacings`. The first response is at a share of the sites."""
    rng = np.random.default_rng(0)
    X = rng.random((sites, 2))
    kernel = mralp.Matern(nu, variance=1, length_scale=spacings / sites**0.5)
    fields = mralp.simulate(X, kernel, n_samples=3, random_state=0)
    Y = fields @ np.linalg.cholesky(FIELD).T + rng.multivariate_normal([0, 0, 0], ERRORS, sites)
    Y[round(share * sites) :, 0] = np.nan
    return Survey(X, Y, nu)


class Cokriging:
    def setup(self) -> None:
        self.survey = survey(5000, share=0.1)
        self.model = self.survey.fit()

    def time_fit(self) -> None:
        self.survey.fit()

    def time_prediction(self) -> None:
        self.model.predict(self.survey.X[:1000], return_std=True)
