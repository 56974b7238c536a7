"""One kernel of each kind, with all its values, and the model that dense algebra makes of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import mralp
from mralp import Exponential, Gaussian, Matern, RandomEffect, Smooth
from tests.terms.dense_terms import Dense, survey, terms_of

XY = ["x", "y"]
NUGGET = 0.2
LASTING = Matern(variance=1.1, length_scale=3, active_dims=XY)
YEARLY = Exponential(variance=0.6, length_scale=2, active_dims=XY, by="year")
SLOPE = Matern(2.5, variance=0.1, length_scale=4, active_dims=XY, by="heat")
WEATHER = Exponential(variance=0.8, length_scale=4, active_dims=XY) * Matern(
    length_scale=6, active_dims=["day"]
)
TURNED = Matern(0.8, variance=0.7, length_scale=(5, 2), angle=30, active_dims=["y", "x"])
DEPTH = Smooth("depth", size=8, variance=0.5)
SEASON = Smooth("day", size=6, period=12, variance=0.3)
VESSEL = RandomEffect("vessel", variance=0.4)
KERNELS = {
    "active": LASTING,
    "product": WEATHER,
    "classes": YEARLY,
    "slope": SLOPE,
    "smooth": DEPTH,
    "cycle": SEASON,
    "effect": VESSEL,
    "effects": DEPTH + RandomEffect("vessel", by="heat", variance=0.05) + VESSEL,
    "survey": LASTING + YEARLY + DEPTH + VESSEL,
    "network": SEASON + WEATHER + TURNED,
    "slopes": TURNED + SLOPE + LASTING,
    "product by classes": VESSEL
    + replace(TURNED, by="year") * Gaussian(length_scale=9, active_dims=["day"])
    + WEATHER,
}


class Case(NamedTuple):
    kernel: object
    X: object
    y: object
    targets: object
    coords: list

    def fit(self, nugget=NUGGET, noise=None, **settings):
        settings = {"optimize": False, "coords": self.coords or None} | settings
        model = mralp.GaussianProcess(self.kernel, nugget=nugget, **settings)
        return model.fit(self.X, self.y, noise)

    def dense(self, kernel=None, nugget=NUGGET, noise=0.0):
        return Dense(kernel or self.kernel, nugget, self.X, self.y, self.coords, trend, noise)


def trend(table):
    columns = [np.ones(len(table)), *(table[x] for x in ("depth", "heat") if x in table)]
    columns += [table["year"] == year for year in "bc" if "year" in table]
    return np.column_stack(columns).astype(float)


def case_of(kernel, n=240, stations=None, seed=0):
    """The targets have new places, depths and vessels, and some rows of the data."""
    parts = [part for term in terms_of(kernel) for part in getattr(term, "parts", [term])]
    coords = sorted(
        {x for part in parts for x in getattr(part, "active_dims", ())}, key="xyday".find
    )
    named = [getattr(part, x, None) for part in parts for x in ("column", "by")]
    columns = list(dict.fromkeys([*coords, *filter(None, named)]))
    X, targets = survey(n, seed, stations)[columns], survey(30, seed + 1)
    targets.loc[:3, "vessel"] = ["new", "new", "newer", "new"]
    targets.loc[4:6, "depth"] = [500, 600, -20]
    targets = targets[columns]
    targets.iloc[-5:] = X.iloc[:5].to_numpy()
    matrix = Dense(kernel, NUGGET, X, np.zeros(n), coords, trend).matrix
    y = 2 + np.linalg.cholesky(matrix) @ np.random.default_rng(seed).standard_normal(n)
    return Case(kernel, X, y, targets, coords)


def moved(kernel, name, factor, index=()):
    """With one parameter multiplied."""
    kind, _, number = name.rpartition("_") if name[-1].isdigit() else (name, "", "1")
    count, whole = 0, None
    for term in terms_of(kernel):
        product = None
        for part in getattr(term, "parts", [term]):
            count += 1
            if count == int(number):
                value = np.array(getattr(part, kind))
                value[index] *= factor
                part = replace(part, **{kind: value.tolist()})
            product = part if product is None else product * part
        whole = product if whole is None else whole + product
    return whole
