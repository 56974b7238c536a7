"""All that a fitted model consists of."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.crs import WGS84
from mralp._data.trend import Trend
from mralp._fit.fitted import Fitted, Targets
from mralp._fit.predictions import scaled


@dataclass(frozen=True)
class Metadata:
    """What the command line knows about the data beyond their numbers."""

    value: str = "value"  # the name of what was measured
    logged: bool = False  # the model is of its natural logarithm
    crs: str | None = None  # as WKT
    # Of a regular raster: its bounds (west, south, east, north), then its columns and rows.
    raster: tuple[float, ...] | None = None

    @staticmethod
    def of(found: dict[str, Any]) -> "Metadata":
        crs = found["crs"]
        raster = found["raster"]
        if raster is not None:
            raster = tuple(checks.numbers("raster", raster).reshape(6).tolist())
        return Metadata(str(found["value"]), bool(found["logged"]), crs and str(crs), raster)

    @property
    def modelled(self) -> str:
        return f"log({self.value})" if self.logged else self.value


@dataclass(eq=False)
class ModelState:
    """A fit, which knows only arrays, and the way from the user's columns to those."""

    layout: Layout
    trend: Trend
    fitted: Fitted
    metadata: Metadata = field(default_factory=Metadata)
    choice: str | None = None  # how GaussianProcessCV came to this model, in words

    def read(self, table: Any, name: str = "X") -> Targets:
        points, variables = self.layout.read(table, name)
        return scaled(self.fitted.observation, Targets(points, self.trend.basis(variables)))

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        return tuple(self.layout.labels[i] for i in self.layout.coordinates)

    @property
    def crs(self) -> str | None:
        return self.layout.crs or (WGS84 if self.geographic else None)

    @property
    def geographic(self) -> bool:
        return self.layout.globe is not None

    def coefficients(self, threads: int) -> tuple[Floats, Floats]:
        """Fields x terms of the trend, in the user's units, and each term's standard error."""
        turn = self.trend.to_user_units
        evaluation = self.fitted.evaluation(threads, keep=False)
        estimates = (turn @ (self.fitted.sample.least_squares + evaluation.trend)).T
        return estimates, np.sqrt((turn @ evaluation.trend_covariance * turn).sum(axis=1))
