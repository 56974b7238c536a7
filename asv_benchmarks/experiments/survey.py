"""Table 7 and the prediction surfaces, on another survey: the paper's is not available."""

import time

import numpy as np
from benchmarks.cases import THREADS, public_data
from matplotlib.figure import Figure

import mralp
from mralp import MLP, MRA, MRALP

from .common import (
    TAPER,
    beside,
    table,
)

# Each with the paper's loss of maximum log-likelihood, and its relative time.
METHODS = {
    "exact": ("exact", 0, 1),
    "M-RA-lp": (MRALP((2, 2), (140, 60), (20, 10), taper=TAPER), 15.8, 0.70),
    "MLP": (MLP(20, taper=TAPER), 49.8, 1.64),
    "M-RA, Case 1": (MRA((2, 2, 8, 16), (20, 10, 5, 5)), 67.4, 0.27),
    "M-RA, Case 2": (MRA((2, 2, 8, 16), (20, 10, 800, 70)), 10.1, 0.90),
    "default": ("balanced", None, None),
}


def _flight(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The n points nearest the middle latitude in km, their centred logs, and the rows held out."""
    flight = public_data("fukushima_ams_sea").query("Time.str.startswith('4/18/2011')")
    degrees = flight[["Longitude", "Latitude"]].to_numpy()
    middle = degrees.mean(axis=0)
    X = (degrees - middle) * 111.195 * [np.cos(np.radians(middle[1])), 1]
    chosen = np.argsort(abs(X[:, 1]), kind="stable")[:n]
    X, y = X[chosen], np.log(flight.GCNORM.to_numpy()[chosen])
    centre = X.min(axis=0) + np.ptp(X, axis=0) * 5 / 16
    nearest = np.argsort(abs((X - centre) / [1, 3]).max(axis=1))[: n * 129 // 7801]
    return X, y - y.mean(), np.isin(np.arange(n), nearest)


def real_data(n: int, path: str) -> None:
    X, y, test = _flight(n)
    east, north = np.linspace(X[test].min(axis=0), X[test].max(axis=0), 31).T
    lattice = np.c_[np.tile(east, 31), north.repeat(31)]
    figure, rows, exact = Figure((13, 4), layout="constrained"), [], None
    axes = figure.subplots(1, len(METHODS), sharey=True)
    for ax, (name, (method, loss, ratio)) in zip(axes, METHODS.items(), strict=True):
        settings = {"trend": None, "approximation": method, "n_threads": THREADS}
        model = mralp.GaussianProcess(mralp.Exponential(), **settings).fit(X[~test], y[~test])
        started = time.perf_counter()
        value, seconds = model.log_likelihood(), time.perf_counter() - started
        exact, kernel = exact or (value, seconds), model.kernel_
        predictions = model.predict(X[test], return_std=True, include_nugget=True)
        scores = mralp.scores(y[test], *predictions)
        cells = [f"{x:.3g}" for x in (kernel.variance, 1 / kernel.length_scale, model.nugget_)]
        cells += [
            beside(f"{seconds / exact[1]:.3f}", ratio),
            beside(f"{exact[0] - value:.1f}", loss),
        ]
        rows.append([name, *cells, f"{scores['rmse'] ** 2:.5f}", f"{scores['crps']:.4f}"])
        model.set_params(kernel=kernel, nugget=model.nugget_, optimize=False).fit(X, y)
        surface = model.predict(lattice).reshape(31, 31)
        drawn = ax.pcolormesh(east, north, surface, vmin=y[test].min(), vmax=y[test].max())
        ax.set(title=name, xlabel="km")
    figure.colorbar(drawn, label="log count")
    figure.savefig(path, dpi=70)
    header = ["Method", "σ²", "θ", "τ²", "Relative time", "Maximum lost", "MSPE", "CRPS"]
    table(f"Real data, n = {n:,}; exact maximum {exact[0]:.1f}", header, rows)
