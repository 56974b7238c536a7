"""From what `fit` is given to a layout, a trend and a sample."""

from dataclasses import dataclass
from typing import Any

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.trend import Trend
from mralp._fit.likelihood import Sample
from mralp._solver.workers import Workers


@dataclass(frozen=True)
class SampleReader:
    coords: Any
    lonlat: Any
    trend: str | None
    restricted: bool
    workers: Workers | None

    def read(self, X: Any, y: Any, noise: Any) -> tuple[Layout, Trend, Sample]:
        layout = Layout.of(X, checks.table("X", X), self.coords, self.lonlat)
        points, variables = layout.read(X)
        values = checks.response(y, len(points))
        noise = None if noise is None else checks.variances(noise, len(points))
        trend = self.terms(layout, variables)
        trend = trend.orthonormal(trend.basis(variables), len(layout.covariates))
        basis = trend.basis(variables)
        return layout, trend, Sample(points, basis, values, noise, self.restricted, self.workers)

    def terms(self, layout: Layout, variables: Floats) -> Trend:
        return Trend.of(self.trend, variables, layout.variable_names, len(layout.covariates))
