"""From what `fit` is given to a layout, a trend and a sample."""

from dataclasses import dataclass
from typing import Any

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.trend import Trend
from mralp._fit.likelihood import Sample


@dataclass(frozen=True)
class Intake:
    coords: Any
    lonlat: Any
    trend: str | None
    restricted: bool
    seed: int

    def take(self, X: Any, y: Any, noise: Any, client: Any) -> tuple[Layout, Trend, Sample, Any]:
        """The last result is the cluster's view of the rows, or None on one machine."""
        if client is not None:
            from mralp._data.partitions import spread

            return spread(self, X, y, noise, client)
        if checks.is_collection(X):
            raise ValueError(
                "X is a Dask collection. Give the model a client=, or pass X.compute()."
            )
        return *self.in_memory(X, y, noise), None

    def in_memory(self, X: Any, y: Any, noise: Any) -> tuple[Layout, Trend, Sample]:
        layout = Layout.of(X, checks.table("X", X), self.coords, self.lonlat)
        points, variables = layout.read(X)
        values = checks.response(y, len(points))
        noise = None if noise is None else checks.variances(noise, len(points))
        trend = self.terms(layout, variables)
        trend = trend.orthonormal(trend.basis(variables), len(layout.covariates))
        return layout, trend, Sample(points, trend.basis(variables), values, noise, self.restricted)

    def terms(self, layout: Layout, variables: Floats) -> Trend:
        return Trend.of(self.trend, variables, layout.variable_names, len(layout.covariates))
