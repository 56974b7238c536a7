"""`Model.gaussian` for all the rows of a Dask collection, on its workers."""

from dataclasses import replace
from itertools import repeat
from operator import getitem

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.collection import CollectionSample
from mralp._data.sample import Sample
from mralp._model.model import Model
from mralp._plan.cluster import Block


def gaussian_collection(model: Model, observed: CollectionSample) -> tuple[CollectionSample, float]:
    """With the log Jacobian. The blocks come with values, and leave with residuals."""
    rows = model.gaussian(observed.here())
    workers = observed.partitions.workers
    blocks = observed.partitions.blocks
    trend = rows.least_squares
    if model.method == "ols":  # the client's rows are not enough for a trend that is held
        products = workers.each(_products, blocks, repeat(model), repeat(len(trend)))
        trend = np.linalg.solve(*np.hsplit(np.sum(products, axis=0), [len(trend)]))
    results = workers.hold(_gaussian_block, blocks, repeat(model), repeat(trend))
    partitions = replace(observed.partitions, blocks=workers.hold(getitem, results, repeat(0)))
    log_jacobian = sum(workers.extract(getitem, results, repeat(1)))
    arrays = rows.points, rows.basis, rows.values, rows.noise
    return CollectionSample(*arrays, trend, rows.nugget_shares, partitions=partitions), log_jacobian


def _observed_in(block: Block, terms: int) -> Sample:
    basis, values = np.hsplit(block.data, [terms])
    return Sample(block.points, basis, values, block.noise)


def _products(block: Block, model: Model, terms: int) -> Floats:
    rows = model.gaussian(_observed_in(block, terms))
    return rows.basis.T @ np.hstack([rows.basis, rows.values])


def _gaussian_block(block: Block, model: Model, trend: Floats) -> tuple[Block, float]:
    observed = _observed_in(block, len(trend))
    rows = replace(model.gaussian(observed), rough_trend=trend)
    data = np.hstack([rows.basis, rows.residuals])
    return Block(block.rows, block.points, data, rows.solver_noise), model.log_jacobian(observed)
