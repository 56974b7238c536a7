"""A model, as the components that it is made of.

    h(y) = X β + s(x) g(x) + error,    with the error variance t²(x) nugget + h'(y)² noise.

g is the field, h the transform, and s and t the local variance. A family other than the Gaussian
takes the place of the error.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample, least_squares_of
from mralp._data.space import Space
from mralp._data.targets import Targets
from mralp._model.component import Component, Derivatives, Stored
from mralp._model.coregionalisation import Coregionalisation
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Family
from mralp._model.families.links import LOG
from mralp._model.families.lookup import family_of, unpack_family
from mralp._model.field.component import Field
from mralp._model.local_variance import LocalVariance
from mralp._model.nugget import Nugget
from mralp._model.parameters import Parameter, Values
from mralp._model.transforms import IDENTITY, Transform
from mralp._solver.covariance import Covariance

METHODS = ("ml", "reml", "ols")
_NO_START = Nugget()
_DEFAULT_FAMILY = family_of()
_STATIONARY = LocalVariance()


@dataclass(frozen=True, eq=False)
class Model:
    field: Field
    nugget: Nugget = _NO_START
    family: Family = _DEFAULT_FAMILY
    transform: Transform = IDENTITY
    local_variance: LocalVariance = _STATIONARY
    method: str = "ml"  # for β: one of METHODS
    responses: Coregionalisation | None = None  # if there are several, in a stacked sample

    @property
    def components(self) -> tuple[Component, ...]:
        parts = self.field, self.nugget, self.family, self.transform, self.local_variance
        return parts if self.responses is None else (*parts, self.responses)

    @cached_property
    def _owners(self) -> dict[Parameter, Component]:
        return {key: component for component in self.components for key in component.keys}

    @cached_property
    def keys(self) -> tuple[Parameter, ...]:
        return tuple(self._owners)

    def name(self, key: Parameter) -> str:
        return self._owners[key].name(key)

    def label(self, key: Parameter) -> str:
        return self._owners[key].label(key)

    def by_name(self, values: Values) -> dict[str, Any]:
        return _merged(component.by_name(values) for component in self.components)

    def given(self) -> Values:
        return _merged(component.given() for component in self.components)

    def gradient(self, values: Values, derivatives: Derivatives) -> Values:
        return _merged(component.gradient(values, derivatives) for component in self.components)

    @property
    def held(self) -> dict[str, float]:
        return _merged(component.held for component in self.components)

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of the estimates that are held."""
        return sum(component.degrees_of_freedom for component in self.components)

    def summary(self, values: Values, observed: Sample) -> dict[str, str]:
        return _merged(component.summary(values, observed) for component in self.components)

    def pack(self, values: Values, observed: Sample) -> Stored:
        parts = [component.pack(values, observed) for component in self.components]
        header = _merged(part.header for part in parts)
        header |= {"restricted": self.method == "reml", "ordinary": self.method == "ols"}
        return Stored(header, _merged(part.arrays for part in parts))

    @staticmethod
    def unpack(stored: Stored, space: Space, points: Floats, has_logs: bool = False) -> "Model":
        """Its estimates are then the values that are `given`.

        It `has_logs` if some of its responses were transformed before it saw them.
        """
        method = "reml" if stored.header["restricted"] else "ml"
        family = unpack_family(stored)
        transform = Transform.unpack(stored)
        return Model(
            Field.unpack(stored, space, points, has_logs or is_log_scale(family, transform)),
            Nugget.unpack(stored),
            family,
            transform,
            LocalVariance.unpack(stored, space),
            "ols" if stored.header["ordinary"] else method,
        )

    def covariance(self, values: Values) -> Covariance:
        covariance = self.field.covariance(values)
        return covariance if self.responses is None else self.responses.applied(covariance, values)

    def idle(self, values: Values, resolution: float) -> set[Parameter]:
        """The keys of the terms that are as good as zero."""
        return (self.responses or self.field).idle(values, resolution)

    def unseen(self, values: Values) -> Values:
        """The parameters that the likelihood does not depend on, each with its range."""
        return {} if self.responses is None else self.responses.unseen(values)

    def at(self, values: Values) -> "Model":
        """With the family's parameters at these values."""
        return replace(self, family=self.family.at(values))

    def changed(self, values: Values, kernel: Any, nugget: Any) -> tuple["Model", Values]:
        """With another kernel or nugget, which takes from these values what it leaves out."""
        if kernel is None:
            return self, values | Nugget.of(nugget).given()
        other = replace(self, field=self.field.like(kernel))
        mine = {self.label(key): value for key, value in values.items()}
        kept = {key: mine[other.label(key)] for key in other.keys if other.label(key) in mine}
        values = kept | other.field.given() | Nugget.of(nugget).given()
        if missing := [other.name(key) for key in other.keys if key not in values]:
            raise ValueError(f"The fitted kernel has no {missing[0]} to take. Give it a value.")
        return other, values

    @property
    def link(self) -> Link:
        """From the expected value to trend + field."""
        return self.family.link or self.transform

    @property
    def is_plain(self) -> bool:
        """Whether it takes the rows as they are."""
        return self.transform.is_identity and self.local_variance.surfaces is None

    @property
    def gaussian_part(self) -> "Model":
        """The field and the nugget alone: the model of rows that `gaussian` gave, or of sites."""
        return Model(self.field, self.nugget, method=self.method, responses=self.responses)

    def gaussian(self, observed: Sample) -> Sample:
        """The rows that are here, transformed by h and divided by s: their field is then g."""
        if self.is_plain:
            return observed
        scale, nugget = self.local_variance.factors(observed.points)
        slopes = self.transform.slope(observed.values[:, 0]) / scale
        basis = observed.basis / scale[:, None]
        values = self.transform.forward(observed.values) / scale[:, None]
        return replace(
            observed,
            basis=basis,
            values=values,
            noise=None if observed.noise is None else observed.noise * slopes**2,
            rough_trend=least_squares_of(basis, values),
            nugget_shares=None if self.local_variance.surfaces is None else nugget / scale**2,
        )

    def log_jacobian(self, observed: Sample) -> float:
        """From the log-likelihood of those rows to that of what was measured."""
        if self.is_plain:
            return 0.0
        scale = self.local_variance.factors(observed.points)[0]
        slopes = self.transform.slope(observed.values) / scale[:, None]
        return float(np.log(slopes.ravel()[observed.responses.censored == 0]).sum())

    def targets(self, points: Floats, basis: Floats) -> Targets:
        """As the stationary model sees them."""
        if self.local_variance.surfaces is None:
            return Targets(points, basis)
        scale, shares = self.local_variance.factors(points)
        return Targets(points, basis / scale[:, None], scale, shares)


def is_log_scale(family: Family, transform: Transform) -> bool:
    """Of trend + field. A power may turn out to be the logarithm."""
    return family.link == LOG or transform.kind is not None


def _merged(dicts: Iterable[dict[Any, Any]]) -> dict[Any, Any]:
    merged: dict[Any, Any] = {}
    for each in dicts:
        merged |= each
    return merged
