"""Models, and their likelihoods' gradients in dense algebra."""

import numpy as np

import mralp
from mralp._estimate.reevaluation import Reevaluation
from tests import dense
from tests.support import given, wavy

X, Y = wavy(120)
NOISE = np.random.default_rng(1).uniform(0, 0.1, 120)
POINT = {
    "variance": 0.8,
    "length_scale": np.array([0.3, 0.2]),
    "nugget": 0.03,
    "y": Y[::-1].copy(),
    "noise_variance": NOISE,
}
IMPOSSIBLE = [
    {"variance": np.nan},
    {"variance": -1.0},
    {"variance": np.inf},
    {"variance": 1e300},
    {"length_scale": np.array([0.0, 1])},
    {"length_scale": np.array([1e-200, 1])},
    {"nugget": -1e-3},
    {"y": np.r_[np.nan, Y[1:]]},
    {"noise_variance": -NOISE},
    {"length_scale": np.array([1e9, 1e9]), "nugget": 0.0, "noise_variance": 0 * NOISE},
]


def lender(approximation="exact", **settings):
    kernel = mralp.Matern(variance=1.3, length_scale=[0.25, 0.25])
    return given(X, Y, kernel, approximation=approximation, **settings)


def dense_answer(y=POINT["y"], restricted=False):
    """At POINT: half the trace of (a aᵀ - P) ∂Σ, with the derivatives of Matérn 3/2 by hand."""
    variance, lengths, design = POINT["variance"], POINT["length_scale"], np.ones((120, 1))
    squares = ((X[:, None] - X) / lengths) ** 2
    h = np.sqrt(3 * squares.sum(axis=2))
    field = variance * (1 + h) * np.exp(-h)
    sigma = field + np.diag(POINT["nugget"] + NOISE)
    by_y, by_noise = dense.by_rows(sigma, y, design, restricted)
    inverse = np.linalg.inv(sigma)
    if restricted:
        inverse -= np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
    weights = (np.outer(by_y, by_y) - inverse) / 2
    return dense.log_likelihood(sigma, y, design, restricted), {
        "variance": np.sum(weights * field) / variance,
        "length_scale": np.einsum("ij,ijd->d", 3 * variance * weights * np.exp(-h), squares)
        / lengths,
        "nugget": weights.trace(),
        "y": by_y,
        "noise_variance": by_noise,
    }


def count_passes(monkeypatch):
    """A list that grows by one for each evaluation."""
    calls, total = [], Reevaluation.total
    monkeypatch.setattr(Reevaluation, "total", lambda *given: calls.append(1) or total(*given))
    return calls


def grid_posterior(name, logs):
    """The mean and the std of a parameter's logarithm under a standard normal prior, by sums."""
    densities = []
    for value in np.exp(logs):
        values = {"variance": 1.3, "nugget": 0.05} | {name: value}
        sigma = dense.matern(1.5, values["variance"], 0.25)(X, X) + values["nugget"] * np.eye(120)
        densities.append(dense.log_likelihood(sigma, Y, np.ones((120, 1))))
    weights = np.exp(densities - logs**2 / 2)
    mean = np.average(logs, weights=weights)
    return mean, np.sqrt(np.average((logs - mean) ** 2, weights=weights))
