"""Three responses in unlike units, with gaps, under any kernel; and larger simulated surveys."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import mralp
from tests.responses.dense_responses import DenseResponses
from tests.terms import cases
from tests.terms.dense_terms import terms_of

UNITS = np.array([1.0, 30.0, 0.2])
NUGGET = np.outer(UNITS, UNITS) * [[0.2, 0.08, -0.05], [0.08, 0.3, 0.02], [-0.05, 0.02, 0.1]]
KERNELS = cases.KERNELS | {
    "two scales": mralp.Matern(variance=1, length_scale=5)
    + mralp.Exponential(variance=1, length_scale=0.7)
}


class Case(NamedTuple):
    kernel: object
    matrices: list
    X: object
    Y: object
    targets: object
    coords: list

    def fit(self, noise=None, censored=None, **settings):
        given = {"coregionalization": self.matrices, "nugget": NUGGET, "optimize": False}
        settings = given | {"coords": self.coords or None} | settings
        model = mralp.GaussianProcess(self.kernel, multivariate=True, **settings)
        return model.fit(self.X, self.Y, noise, censored=censored)

    def dense(self, kernel=None, noise=0.0, Y=None):
        Y = self.Y if Y is None else Y
        rows = self.X, Y, self.coords, cases.trend, noise
        return DenseResponses(kernel or self.kernel, self.matrices, NUGGET, *rows)


def case_of(name, n=70, stations=None, seed=0):
    kernel = KERNELS[name]
    alone = cases.case_of(cases.LASTING if name == "two scales" else kernel, n, stations, seed)
    rng = np.random.default_rng(seed)
    roots = [UNITS[:, None] * rng.normal(0, 0.7, (3, 3)) for _ in terms_of(kernel)]
    Y = np.where(rng.random((n, 3)) < [0.4, 0.1, 0.2], np.nan, 0.0)
    case = Case(kernel, [root @ root.T for root in roots], alone.X, Y, alone.targets, alone.coords)
    root = np.linalg.cholesky(case.dense().matrix)
    Y.T[~np.isnan(Y.T)] = root @ rng.standard_normal(len(root))
    Y += 3 * UNITS
    return case


FIELD = np.array([[1.0, 0.8, -0.5], [0.8, 1.0, -0.3], [-0.5, -0.3, 1.0]])
ERRORS = np.array([[0.1, 0.03, 0.0], [0.03, 0.15, 0.02], [0.0, 0.02, 0.08]])


def simulated(points, field=FIELD, errors=ERRORS, length=0.15, seed=0, nu=0.5):
    """The fields and the values, exactly, for a Matérn of 1/2 or 3/2."""
    rng = np.random.default_rng(seed)
    h = cdist(points, points) / length
    correlation = np.exp(-h) if nu == 0.5 else (1 + 3**0.5 * h) * np.exp(-(3**0.5) * h)
    root = np.linalg.cholesky(correlation + 1e-10 * np.eye(len(h)))
    zeros = np.zeros(len(field))
    fields = root @ rng.multivariate_normal(zeros, field, len(h))
    return fields, fields + rng.multivariate_normal(zeros, errors, len(h))


def sparse_survey(sites, targets=0, share=0.1, seed=0, dimensions=2, **settings):
    """The first response is at a share of the sites. With the targets, and the fields there."""
    points = np.random.default_rng(seed).random((sites + targets, dimensions))
    fields, Y = simulated(points, seed=seed + 1000, **settings)
    Y[round(share * sites) : sites, 0] = np.nan
    return points[:sites], Y[:sites], points[sites:], fields[sites:], Y[sites:]


def cokriging(kernel=None, **settings):
    return mralp.GaussianProcess(kernel or mralp.Exponential(), multivariate=True, **settings)


def like(model, **settings):
    """With its estimates."""
    estimates = {"coregionalization": model.coregionalization_, "nugget": model.nugget_}
    return cokriging(model.kernel_, optimize=False, **estimates | settings)


def dense_of(model, points, Y):
    """For a constant trend, in a plane or in a volume."""
    X = frame(points)
    matrices = model.coregionalization_, model.nugget_
    return DenseResponses(model.kernel_, *matrices, X, np.asarray(Y), list(X), cases.trend)


def frame(points):
    return pd.DataFrame(np.asarray(points)).add_prefix("x")
