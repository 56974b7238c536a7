"""From what `fit` is given to a layout, a trend and a sample."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.roles import Roles
from mralp._data.sample import Sample
from mralp._model.families.base import Family
from mralp._model.families.domain import require_estimable
from mralp._model.families.lookup import family_of
from mralp._model.per_row import PerRow, require_shareable
from mralp._model.transforms import require_in_domain
from mralp._model.trend import Trend
from mralp._solver.workers import Workers


@dataclass(frozen=True)
class SampleReader:
    coords: Any
    lonlat: Any
    trend: str | None
    workers: Workers | None
    transform: str | None = None
    family: Family = field(default_factory=family_of)
    roles: Roles = field(default_factory=Roles)

    def read(self, X: Any, y: Any, per_row: PerRow) -> tuple[Layout, Trend, Sample]:
        layout = Layout.of(X, self.coords, self.lonlat, self.roles)
        points, variables = layout.read(X)
        values = self.family.rounded(checks.response(y, len(points)))
        require_in_domain(self.transform, values)
        require_shareable(values.shape[1], self.family, bool(self.transform), per_row)
        noise, effort, censored = per_row.read(self.family, values[:, 0])
        trend = self.terms(layout, variables)
        trend = trend.orthonormal(trend.basis(variables), len(layout.covariate_terms), len(points))
        basis = trend.basis(variables)
        sample = Sample(points, basis, values, noise, effort=effort, censored=censored)
        require_estimable(self.family, sample.responses, basis, trend.term_sizes, trend.names)
        return layout, trend, sample

    def terms(self, layout: Layout, variables: Floats) -> Trend:
        names = layout.variable_names
        covariates = len(layout.covariate_terms)
        curves = [layout.space.slot(column).label for column in self.roles.curves]
        straight = [i for i in range(len(names) - covariates) if names[i] in curves]
        return Trend.of(self.trend, variables, names, covariates, straight)


def with_trend(layout: Layout, observed: Sample, kind: str) -> Sample:
    """A sample that has a constant trend, with another polynomial beside its covariates."""
    if kind == "constant":
        return observed
    coordinates = layout.of_coordinates
    variables = coordinates.read(layout.coordinates_of(observed.points)).variables
    terms = Trend.of(kind, variables, coordinates.variable_names, 0).basis(variables)
    columns = np.c_[observed.basis, terms / np.maximum(np.linalg.norm(terms, axis=0), 1e-300)]
    return replace(observed, basis=columns, rough_trend=None).subset(np.arange(len(columns)))
