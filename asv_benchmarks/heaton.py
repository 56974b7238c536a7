"""Choose a model for Heaton's satellite data from the training cells alone, then score it once.

The task is to fill clouds, so the rule is the CRPS on training cells that are hidden under copies
of the cloud mask, mirrored in three ways. The parameters stay as fitted to all training cells.
"""

import time
from typing import Any

import numpy as np
from benchmarks.cases import THREADS, public_data
from sklearn.base import clone

import mralp
from mralp import Exponential, Matern

ROTATED: dict[str, Any] = {"anisotropy": "rotated"}
KERNELS = {
    "exponential": Exponential(),
    "Matérn ν, rotated": Matern(None, **ROTATED),
    "Matérn 3/2, axes + exponential": Matern(anisotropy="axes") + Exponential(),
    "Matérn 3/2, rotated + exponential": Matern(**ROTATED) + Exponential(),
    "Matérn 3/2, rotated + Matérn 3/2": Matern(**ROTATED) + Matern(),
    "Matérn 3/2, rotated + exponential, rotated": Matern(**ROTATED) + Exponential(**ROTATED),
    "Matérn ν, rotated + exponential": Matern(None, **ROTATED) + Exponential(),
}


def mirrored_clouds(points: np.ndarray) -> list[np.ndarray]:
    """For each mirror image of the gaps, which of the points it covers."""
    cell = tuple(np.unique(axis, return_inverse=True)[1] for axis in points.T)
    cloud = np.ones([index.max() + 1 for index in cell], bool)
    cloud[cell] = False
    return [np.flip(cloud, axes)[cell] for axes in (0, 1, (0, 1))]


def validate(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    fixed = clone(model).set_params(kernel=model.kernel_, nugget=model.nugget_, optimize=False)
    found = []
    for hidden in mirrored_clouds(X):
        fixed.fit(X[~hidden], y[~hidden])
        predictions = fixed.predict(X[hidden], return_std=True, include_nugget=True)
        found.append(mralp.scores(y[hidden], *predictions)["crps"])
    return float(np.mean(found))


def main() -> None:
    train = public_data("heaton_satellite", "train")
    X, y = train[["lon", "lat"]].to_numpy(), train.temp.to_numpy()
    best: Any = (np.inf,)
    print("| Kernel | Log-likelihood | Validation CRPS | Fit (s) |\n|---|---|---|---|")
    for name, kernel in KERNELS.items():
        started = time.perf_counter()
        model = mralp.GaussianProcess(kernel, trend="linear", n_threads=THREADS).fit(X, y)
        seconds, crps = time.perf_counter() - started, validate(model, X, y)
        print(f"| {name} | {model.log_likelihood_:,.0f} | {crps:.4f} | {seconds:.0f} |", flush=True)
        best = min(best, (crps, name, model))
    _, name, model = best
    test = public_data("heaton_satellite", "test")
    predictions = model.predict(test[["lon", "lat"]], return_std=True, include_nugget=True)
    print(f"\nChosen: {name}\n{model.kernel_}, nugget {model.nugget_:.2g}")
    print({name: round(value, 3) for name, value in mralp.scores(test.temp, *predictions).items()})


if __name__ == "__main__":
    main()
