"""The figure of approximate against true covariances."""

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist, squareform

import mralp
from mralp import MLP, MRA, MRALP, SphericalTaper

from .common import DOMAIN, average, given, layout, table, true_covariance

KERNEL, WIDE = mralp.Gaussian(variance=1, length_scale=250**0.5), SphericalTaper(10)
# Each with the norm of the error that the paper prints.
METHODS = {
    "MLP": (MLP(15, taper=WIDE), 10.49),
    "MLP, eigenvectors": (MLP(15, projection="eigen", taper=WIDE), None),
    "M-RA": (MRA((2, 2), 16, domain=DOMAIN), 6.65),
    "M-RA-lp": (MRALP((2, 2), "all", (16, 15), taper=WIDE, domain=DOMAIN), 5.37),
    "M-RA-lp, eigenvectors": (
        MRALP((2, 2), "all", (16, 15), None, "eigen", WIDE, domain=DOMAIN),
        None,
    ),
    "default, not solved exactly": (mralp.Adaptive(exact_up_to=0), None),
}


def covariance_figure(repeats: int, path: str) -> None:
    """The picture is of the last layout."""
    figure, rows = Figure((15, 3), layout="constrained"), []
    axes = figure.subplots(1, len(METHODS), sharey=True)
    for ax, (name, (method, theirs)) in zip(axes, METHODS.items(), strict=True):
        frobenius, spectral = [], []
        for seed in range(repeats):
            X = layout(500, seed)
            found = given(X, X[:, 0], KERNEL, method, seed).covariance(X)
            true = true_covariance(KERNEL, X, X)
            frobenius.append(np.linalg.norm(found - true))
            spectral.append(abs(np.linalg.eigvalsh(found - true)).max())
        ax.plot(pdist(X), squareform(found, checks=False), ",")
        ax.plot(pdist(X), squareform(true, checks=False), "k,")
        ax.set(title=name, xlabel="distance", xlim=(0, 80))
        rows.append([name, average(frobenius, 2, theirs), _range(frobenius), _range(spectral)])
    figure.savefig(path, dpi=70)
    header = ["Method", "Frobenius, mean", "Median (least to most)", "Spectral norm, the same"]
    table("The error in the covariance", header, rows)


def _range(values: list[float]) -> str:
    return f"{np.median(values):.1f} ({min(values):.1f} to {max(values):.1f})"
