"""From what `fit` is given to a layout, a trend and a sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.trend import Trend
from mralp._fit.likelihood import Sample
from mralp._fit.warp import require_in_domain
from mralp._solver.workers import Workers


@dataclass(frozen=True)
class SampleReader:
    coords: Any
    lonlat: Any
    trend: str | None
    restricted: bool
    workers: Workers | None
    transform: str | None = None

    def read(self, X: Any, y: Any, noise: Any) -> tuple[Layout, Trend, Sample]:
        layout = Layout.of(X, checks.table("X", X), self.coords, self.lonlat)
        points, variables = layout.read(X)
        values = checks.response(y, len(points))
        require_in_domain(self.transform, values)
        noise = None if noise is None else checks.variances(noise, len(points))
        trend = self.terms(layout, variables)
        trend = trend.orthonormal(trend.basis(variables), len(layout.covariates))
        basis = trend.basis(variables)
        return layout, trend, Sample(points, basis, values, noise, self.restricted, self.workers)

    def terms(self, layout: Layout, variables: Floats) -> Trend:
        return Trend.of(self.trend, variables, layout.variable_names, len(layout.covariates))


def with_trend(layout: Layout, observed: Sample, kind: str) -> Sample:
    """A sample that has a constant trend, with another polynomial beside its covariates."""
    if kind == "constant":
        return observed
    coordinates = layout.of_coordinates
    variables = coordinates.read(layout.coordinates_of(observed.points)).variables
    terms = Trend.of(kind, variables, coordinates.variable_names, 0).basis(variables)
    columns = np.c_[observed.basis, terms / np.maximum(np.linalg.norm(terms, axis=0), 1e-300)]
    return replace(observed, basis=columns, rough_trend=None).subset(np.arange(len(columns)))
