import numpy as np
import pandas as pd

import mralp
from mralp._blend import Blend, adopt_members
from tests import dense

XY = ["x", "y"]


def chosen(model):
    return model.cv_results_[model.cv_results_.best].iloc[0]


def pasted(model):
    """The estimator on the summary's last line."""
    return eval(model.summary().splitlines()[-1], {"mralp": mralp})


def field(size, seed=0, nugget=0.1):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((size, 2)), columns=XY)
    return X, dense.draw(dense.matern(0.5, 1, 0.2), X.to_numpy(), nugget, rng), rng


def network(stations, days, seed=0, offsets=1.0, memory=0.7):
    """Separable weather, and an offset for each station."""
    rng = np.random.default_rng(seed)
    places = rng.random((stations, 2))
    in_time = memory ** abs(np.subtract.outer(*[np.arange(days)] * 2))
    left, right = map(np.linalg.cholesky, (dense.matern(0.5, 1, 0.7)(places, places), in_time))
    y = left @ rng.standard_normal((stations, days)) @ right.T
    y += rng.normal(0, offsets, (stations, 1)) + rng.normal(0, 0.2, y.shape)
    X = pd.DataFrame(places.repeat(days, axis=0), columns=XY)
    X["day"] = np.tile(np.arange(days, dtype=float), stations)
    return X, y.ravel(), np.arange(stations).repeat(days)


def blend_of(X, y, weights=(0.7, 0.3), **settings):
    """Of two members that disagree."""
    members = [
        mralp.GaussianProcess(mralp.Exponential(), **settings),
        mralp.GaussianProcess(mralp.Matern(2.5), trend="linear", **settings),
    ]
    blend = Blend()
    adopt_members(blend, [member.fit(X, y) for member in members], np.array(weights))
    return blend
