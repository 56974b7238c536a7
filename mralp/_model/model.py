"""A model, as the components that it is made of.

    h(y) = X β + s(x) g(x) + error,    with the error variance t²(x) nugget + h'(y)² noise.

g is the field, h the transform, and s and t the local variance. A family other than the Gaussian
takes the place of the error.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from operator import getitem
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample, least_squares_of
from mralp._data.space import Space
from mralp._model.component import Component, Derivatives, Stored
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Family
from mralp._model.families.lookup import family_of, unpack_family
from mralp._model.field.component import Field
from mralp._model.local_variance import LocalVariance
from mralp._model.nugget import Nugget
from mralp._model.parameters import Parameter, Values
from mralp._model.transforms import IDENTITY, Transform
from mralp._plan.cluster import Block
from mralp._solver.covariance import Covariance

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

    @property
    def components(self) -> tuple[Component, ...]:
        return self.field, self.nugget, self.family, self.transform, self.local_variance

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
        return Stored(
            _merged(part.header for part in parts), _merged(part.arrays for part in parts)
        )

    @staticmethod
    def unpack(stored: Stored, space: Space) -> "Model":
        """Its estimates are then the values that are `given`."""
        return Model(
            Field.unpack(stored, space),
            Nugget.unpack(stored),
            unpack_family(stored),
            Transform.unpack(stored),
            LocalVariance.unpack(stored, space),
        )

    def covariance(self, values: Values) -> Covariance:
        return self.field.covariance(values)

    def at(self, values: Values) -> "Model":
        """With the family's parameters at these values."""
        return replace(self, family=self.family.at(values))

    def changed(self, values: Values, kernel: Any, nugget: Any) -> tuple["Model", Values]:
        """With another kernel or nugget, which takes from these values what it leaves out."""
        if kernel is None:
            return self, values | Nugget.of(nugget).given()
        other = replace(self, field=Field.of(kernel, self.field.space, self.field.shaped))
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
        return Model(self.field, self.nugget)

    def gaussian(self, observed: Sample) -> Sample:
        """The blocks of an observed collection hold the values themselves, with no trend off."""
        if self.is_plain and observed.partitions is None:
            return observed
        sample = self._rows(observed)
        sample = replace(sample, rough_trend=least_squares_of(sample.basis, sample.values))
        if (partitions := observed.partitions) is None:
            return sample
        workers = partitions.workers
        model = repeat(self)
        terms = observed.basis.shape[1]
        if observed.ordinary:  # the client's rows are not enough for a trend that is held
            products = workers.each(_products_of_block, partitions.blocks, model, repeat(terms))
            trend = np.linalg.solve(*np.hsplit(np.sum(products, axis=0), [terms]))
            sample = replace(sample, rough_trend=trend)
        found = workers.hold(
            _gaussian_block, partitions.blocks, model, repeat(sample.least_squares)
        )
        partitions = replace(partitions, blocks=workers.hold(getitem, found, repeat(0)))
        log_jacobian = sum(workers.extract(getitem, found, repeat(1)))
        return replace(sample, partitions=partitions, log_jacobian=log_jacobian)

    def _rows(self, observed: Sample) -> Sample:
        scale, nugget = self.local_variance.factors(observed.points)
        slopes = self.transform.slope(observed.values) / scale[:, None]
        latent = self.transform.forward(observed.values)
        return replace(
            observed,
            basis=observed.basis / scale[:, None],
            values=latent / scale[:, None],
            noise=None if observed.noise is None else observed.noise * slopes[:, 0] ** 2,
            nugget_shares=None if self.local_variance.surfaces is None else nugget / scale**2,
            log_jacobian=float(np.log(slopes.ravel()[observed.responses.censored == 0]).sum()),
        )


def _rows_of(block: Block, model: Model, terms: int) -> Sample:
    basis, values = np.hsplit(block.data, [terms])
    return model._rows(Sample(block.points, basis, values, block.noise, False))


def _products_of_block(block: Block, model: Model, terms: int) -> Floats:
    rows = _rows_of(block, model, terms)
    return rows.basis.T @ np.hstack([rows.basis, rows.values])


def _gaussian_block(block: Block, model: Model, trend: Floats) -> tuple[Block, float]:
    rows = replace(_rows_of(block, model, len(trend)), rough_trend=trend)
    data = np.hstack([rows.basis, rows.residuals])
    return Block(block.rows, block.points, data, rows.solver_noise), rows.log_jacobian


def _merged(dicts: Iterable[dict[Any, Any]]) -> dict[Any, Any]:
    merged: dict[Any, Any] = {}
    for each in dicts:
        merged |= each
    return merged
