"""All that a fitted model consists of."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.crs import WGS84
from mralp._data.metadata import Metadata
from mralp._data.search import Search
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._model.trend import Trend
from mralp.kernels import Kernel


@dataclass(eq=False)
class ModelState:
    """A fit, which knows only arrays, and the way from the user's columns to those."""

    layout: Layout
    trend: Trend
    fitted: Fitted
    metadata: Metadata = field(default_factory=Metadata)
    choice: str | None = None  # how GaussianProcessCV came to this model, in words
    code: str | None = None  # and that model as a line of Python
    search: Search | None = None  # of the winner alone, and in a hurdle of its first part

    def read(self, table: Any, name: str = "X") -> Targets:
        points, variables = self.layout.read(table, name)
        return self.fitted.model.targets(points, self.trend.basis(variables))

    @property
    def y_columns(self) -> int:
        """Those that the model predicts."""
        return self.fitted.sample.replicates

    def variables_at(self, targets: Targets) -> dict[int, Floats]:
        """Of the trend, by their numbers."""
        return self.trend.variables(targets.basis * np.reshape(targets.scale, (-1, 1)))

    @cached_property
    def variable_ranges(self) -> dict[int, tuple[float, float]]:
        """Of the trend's variables in the data, by their numbers."""
        variables = self.trend.variables(self.fitted.observed.basis)
        return {number: (x.min(), x.max()) for number, x in variables.items()}

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        return tuple(self.layout.labels[i] for i in self.layout.coordinates)

    @property
    def crs(self) -> str | None:
        return self.layout.crs or (WGS84 if self.geographic else None)

    @property
    def geographic(self) -> bool:
        return self.layout.globe is not None

    @property
    def kernel(self) -> Kernel:
        return self.fitted.model.field.kernel_at(self.fitted.values)

    def log_likelihood(self, threads: int) -> float:
        return self.fitted.posterior.log_likelihood(threads)

    def coefficients(self, threads: int) -> tuple[Floats, Floats]:
        """Replicates x terms of the trend, in the user's units, and each term's standard error."""
        turn = self.trend.to_user_units
        evaluation = self.fitted.posterior.evaluation(threads, keep=False)
        estimates = (turn @ (self.fitted.sample.least_squares + evaluation.trend)).T
        return estimates, np.sqrt((turn @ evaluation.trend_covariance * turn).sum(axis=1))
