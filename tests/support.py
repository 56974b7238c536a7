"""What several test files need."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mralp

# One of each kind of plan, for a few hundred points in the unit square.
APPROXIMATIONS = {
    "exact": "exact",
    "adaptive": mralp.Adaptive(exact_up_to=0),
    "mra": mralp.MRA((2, 4), 12),
    "mralp": mralp.MRALP((2, 3), (40, 25), rank=8, taper=mralp.WendlandTaper(0.2)),
    "mlp": mralp.MLP(rank=12, taper=mralp.SphericalTaper(0.15)),
}
every_approximation = pytest.mark.parametrize(
    "approximation", APPROXIMATIONS.values(), ids=APPROXIMATIONS
)


def wavy(n, dimensions=2, seed=0, noise=0.2):
    """A smooth surface with noise, at uniform points."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, dimensions))
    return X, np.sin(7 * X[:, 0]) * np.cos(5 * X[:, -1]) + noise * rng.standard_normal(n)


def given(X, y, kernel=None, nugget=0.05, noise_variance=None, **settings):
    """A model whose parameters are not estimated."""
    kernel = kernel or mralp.Matern(variance=1.3, length_scale=0.25)
    model = mralp.GaussianProcess(kernel, nugget=nugget, optimize=False, **settings)
    return model.fit(X, y, noise_variance)


def public_data(name):
    if "MRALP_DATA" not in os.environ:
        pytest.skip("set MRALP_DATA to the folder of public data sets")
    return pd.read_csv(Path(os.environ["MRALP_DATA"], f"{name}.csv.gz"))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
