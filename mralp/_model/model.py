"""From what was measured to the rows of a stationary Gaussian model, which the solver can take.

    h(y) = X β + s(x) g(x) + error,    with the error variance t²(x) nugget + h'(y)² noise.

Each row is transformed by h and divided by s. Then g is all that is left of the field.
Under a family, or with censoring, those rows are then replaced by sites; see propagation.py.
"""

from dataclasses import dataclass, replace
from itertools import repeat
from operator import getitem

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample, least_squares_of
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Family
from mralp._model.local_variance import Surfaces
from mralp._model.transforms import IDENTITY, BoxCox
from mralp._plan.cluster import Block


@dataclass(frozen=True, eq=False)
class ObservationModel:
    warp: BoxCox | None = None  # h
    surfaces: Surfaces | None = None  # s² and t²
    stationary: bool = True  # False also where the surfaces were sought, and came out flat
    family: Family | None = None  # if the rows need sites

    @property
    def link(self) -> Link:
        """From the expected value to trend + field."""
        return (self.family and self.family.link) or self.warp or IDENTITY

    @property
    def is_plain(self) -> bool:
        return self.warp is None and self.surfaces is None

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of its estimates."""
        count = 0 if self.warp is None else len(self.warp.estimates)
        return count + (0 if self.surfaces is None else self.surfaces.degrees_of_freedom)

    def scales(self, points: Floats) -> tuple[Floats, Floats]:
        """s, and t²."""
        if self.surfaces is None:
            return (ones := np.broadcast_to(1.0, len(points))), ones
        variance, nugget = self.surfaces.factors(points).T
        return np.sqrt(variance), nugget

    def slope(self, values: Floats) -> Floats:
        return np.ones(values.shape) if self.warp is None else self.warp.slope(values)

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
        scale, nugget = self.scales(observed.points)
        slopes = self.slope(observed.values) / scale[:, None]
        latent = observed.values if self.warp is None else self.warp.forward(observed.values)
        return replace(
            observed,
            basis=observed.basis / scale[:, None],
            values=latent / scale[:, None],
            noise=None if observed.noise is None else observed.noise * slopes[:, 0] ** 2,
            nugget_shares=None if self.surfaces is None else nugget / scale**2,
            log_jacobian=float(np.log(slopes.ravel()[observed.responses.censored == 0]).sum()),
        )


def _rows_of(block: Block, model: ObservationModel, terms: int) -> Sample:
    basis, values = np.hsplit(block.data, [terms])
    return model._rows(Sample(block.points, basis, values, block.noise, False))


def _products_of_block(block: Block, model: ObservationModel, terms: int) -> Floats:
    rows = _rows_of(block, model, terms)
    return rows.basis.T @ np.hstack([rows.basis, rows.values])


def _gaussian_block(block: Block, model: ObservationModel, trend: Floats) -> tuple[Block, float]:
    rows = replace(_rows_of(block, model, len(trend)), rough_trend=trend)
    data = np.hstack([rows.basis, rows.residuals])
    return Block(block.rows, block.points, data, rows.solver_noise), rows.log_jacobian
