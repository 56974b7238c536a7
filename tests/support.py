"""What several test files need."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mralp

ROOT = Path(__file__).parents[1]
# One of each kind of plan, for a few hundred points in the unit square.
APPROXIMATIONS = {
    "exact": "exact",
    "adaptive": mralp.Adaptive(exact_up_to=0),
    "neighbours": mralp.Neighbours(),
    "mra": mralp.MRA((2, 4), 12),
    "mralp": mralp.MRALP((2, 3), (40, 25), rank=8, taper=mralp.WendlandTaper(0.2)),
    "mlp": mralp.MLP(rank=12, taper=mralp.SphericalTaper(0.15)),
}
every_approximation = pytest.mark.parametrize(
    "approximation", APPROXIMATIONS.values(), ids=APPROXIMATIONS
)
# Each group is given all the earlier rows, if there are up to 500. No user can ask for that.
COMPLETE = mralp.Neighbours()
object.__setattr__(COMPLETE, "detail", 1e6)
# Those whose likelihood is exact for the matrix that `covariance` gives.
_CONSISTENT = APPROXIMATIONS | {"neighbours": COMPLETE}
every_covariance = pytest.mark.parametrize("approximation", _CONSISTENT.values(), ids=_CONSISTENT)


def wavy(n, dimensions=2, seed=0, noise=0.2):
    """A smooth surface with noise, at uniform points."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, dimensions))
    return X, np.sin(7 * X[:, 0]) * np.cos(5 * X[:, -1]) + noise * rng.standard_normal(n)


def panel(stations, days, side, days_a_length=6, seed=0):
    """Each station on each day, in length scales."""
    places = side * np.random.default_rng(seed).random((stations, 2))
    return np.c_[places.repeat(days, axis=0), np.tile(np.arange(days), stations) / days_a_length]


def given(X, y, kernel=None, nugget=0.05, noise_variance=None, **settings):
    """A model whose parameters are not estimated."""
    kernel = kernel or mralp.Matern(variance=1.3, length_scale=0.25)
    model = mralp.GaussianProcess(kernel, nugget=nugget, optimize=False, **settings)
    return model.fit(X, y, noise_variance)


def public_data(name):
    if "MRALP_DATA" not in os.environ:
        pytest.skip("set MRALP_DATA to the folder of public data sets")
    return pd.read_csv(Path(os.environ["MRALP_DATA"], f"{name}.csv.gz"))


def blocks(page, language):
    """The examples on a page of the manual."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def assert_gradient_matches(model, step=1e-4):
    """Every entry of the gradient, against central differences."""
    parts = getattr(model.kernel_, "parts", (model.kernel_,))
    value, gradient = model.log_likelihood(return_gradient=True)
    assert value == pytest.approx(model.log_likelihood_)
    for name, slopes in gradient.items():
        kind, number = (name[:-2], int(name[-1]) - 1) if name[-1].isdigit() else (name, 0)
        size = np.array(model.nugget_ if kind == "nugget" else getattr(parts[number], kind))
        for index in np.ndindex(size.shape):
            values = []
            for side in (1, -1):
                moved, changed = size.copy(), list(parts)
                moved[index] *= 1 + side * step
                if kind != "nugget":
                    changed[number] = replace(parts[number], **{kind: moved.tolist()})
                nugget = float(moved) if kind == "nugget" else None
                values.append(model.log_likelihood(sum(changed[1:], changed[0]), nugget))
            difference = (values[0] - values[1]) / (2 * step)
            assert (slopes * size)[index] == pytest.approx(difference, rel=1e-5, abs=1e-5), name


def cauchy(h):
    """A correlation. The pickles in tests/io/version1 name it, so it stays here."""
    return 1 / (1 + h * h)


def uneven(n, seed=0, field=1.2, noise=1.0):
    """The field's std rises with the first coordinate, and the errors' with the last."""
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    scale, error = np.exp(field * (2 * X[:, 0] - 1)), 0.2 * np.exp(noise * (2 * X[:, 1] - 1))
    g = mralp.simulate(X, mralp.Exponential(variance=1, length_scale=0.06), random_state=seed)
    return X, 3 + scale * g + error * rng.standard_normal(n), scale, error


def dense_tracks():
    """Ten tracks with a short and a long scale; and rows between them."""
    points = np.c_[np.tile(np.linspace(0, 100, 500), 10), np.repeat(5 + 10 * np.arange(10), 500)]
    points = np.r_[points, np.random.default_rng(0).uniform(5, 95, (1000, 2))]
    kernel = mralp.Matern(variance=1, length_scale=0.3) + mralp.Matern(variance=3, length_scale=30)
    values = mralp.simulate(points, kernel, nugget=0.01, random_state=1, approximation="accurate")
    return (points[:5000], values[:5000]), (points[5000:], values[5000:])
