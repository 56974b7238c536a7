"""Dask collections as input: checked on the workers, with a sample for the client."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask import compute, delayed

from mralp import _checks as checks
from mralp._core.arrays import Floats, Integers, starts_of
from mralp._data.collection import CollectionSample
from mralp._data.columns import Layout
from mralp._data.frames import column_names
from mralp._data.sample import Sample
from mralp._estimate.reader import SampleReader
from mralp._messages import Text, text_of
from mralp._model.per_row import PerRow, require_shareable
from mralp._model.transforms import require_in_domain
from mralp._model.trend import Trend, triangle_of
from mralp._plan.cluster import Block, Partitions, concatenate
from mralp._solver.memory import require_memory
from mralp._solver.workers import Workers

# The client holds a tenth of a collection's rows, within these limits.
_FEWEST = 4000
_MOST = 200_000
_BYTES_A_ROW = 900  # on the client, with sites


class _Partition(NamedTuple):
    X: Floats
    y: Floats  # rows x replicates
    noise: Floats | None


def partitions_of(name: str, collection: Any) -> list[Any]:
    """Delayed pieces, each with whole rows."""
    if not hasattr(collection, "to_delayed") or getattr(collection, "ndim", 3) > 2:
        raise ValueError(
            f"{name} must be a Dask array, data frame or series, with one row a point."
        )
    if not hasattr(collection, "rechunk"):
        # Optimised, Parquet files would be merged, and differently for X and for y.
        return list(collection.to_delayed(optimize_graph=False))
    whole_rows = collection.rechunk({1: -1}) if collection.ndim == 2 else collection
    return list(whole_rows.to_delayed().ravel())


def _check(number: int, transform: str | None, X: Any, y: Any, noise: Any) -> _Partition:
    try:
        X = checks.table("X", X)
        noise = None if noise is None else checks.variances(noise, len(X))
        require_in_domain(transform, y := checks.replicates(y, len(X)))
        return _Partition(X, y, noise)
    except ValueError as error:
        raise ValueError(Text(f"In partition {number}: ", text_of(error))) from None


def _count(part: _Partition) -> int:
    return len(part.y)


def _chosen(count: int, share: float, seed: list[int]) -> Integers:
    return np.flatnonzero(np.random.default_rng(seed).random(count) < share)


def _some(part: _Partition, rows: Integers) -> _Partition:
    return _Partition(part.X[rows], part.y[rows], None if part.noise is None else part.noise[rows])


def _digest(part: _Partition, layout: Layout, terms: Trend) -> tuple[Floats, Floats]:
    """A triangle with the Gram matrix of the terms, and the box around the points."""
    points, variables = layout.read(part.X)
    corners = [points.min(axis=0), points.max(axis=0)]
    return triangle_of(terms.basis(variables)), np.array(corners)


def _prepare(part: _Partition, first: int, layout: Layout, trend: Trend) -> Block:
    points, variables = layout.read(part.X)
    basis = trend.basis(variables)
    rows = first + np.arange(len(points))
    return Block(rows, points, np.c_[basis, part.y], part.noise)


def _workers_of(reader: SampleReader) -> Workers:
    if reader.workers is None:
        raise ValueError("X is a Dask collection. Give the model a client=, or pass X.compute().")
    return reader.workers


def fetch_collection(
    reader: SampleReader, X: Any, y: Any, per_row: PerRow
) -> tuple[Any, Any, PerRow]:
    """Sites, classes and terms need all rows on the client. The tree is still the workers'."""
    workers = _workers_of(reader)
    size = sum(workers.each(len, workers.client.compute(partitions_of("X", X))))
    purpose = f"Fitting {size:,} rows that have to come to the client,"
    require_memory(_BYTES_A_ROW * size, purpose, "Use a larger client, or fewer rows.")
    X, y, *others = compute(X, y, *per_row, scheduler=workers.client)
    return X, y, PerRow(*others)


def read_collection(
    reader: SampleReader, X: Any, y: Any, noise: Any, seed: int
) -> tuple[Layout, Trend, Sample]:
    workers = _workers_of(reader)
    parts = workers.client.compute(_aligned(X, y, noise, reader.transform))
    counts = np.array(workers.each(_count, parts))
    parts = [parts[i] for i in np.flatnonzero(counts)]
    size = int(counts.sum())
    if not size:
        raise ValueError("X has no rows. Pass some points.")
    share = np.clip(size / 10, _FEWEST, _MOST) / size
    counts = counts[counts > 0]
    chosen = [_chosen(count, share, [seed, number]) for number, count in enumerate(counts)]
    some = concatenate(*workers.each(_some, parts, chosen))
    table = some.X
    replicates = some.y.shape[1]
    if (names := column_names(X)) is not None:
        table = pd.DataFrame(table, columns=names)
    if share >= 1:
        return reader.read(table, some.y if replicates > 1 else some.y[:, 0], PerRow(some.noise))

    require_shareable(replicates, reader.family, bool(reader.transform), PerRow(some.noise))
    layout = Layout.of(table, reader.coords, reader.lonlat)
    points, variables = layout.read(some.X)
    terms = reader.terms(layout, variables)
    digests = workers.each(_digest, parts, repeat(layout), repeat(terms))
    stacked, corners = (np.vstack(each) for each in zip(*digests, strict=True))
    trend = terms.orthonormal(stacked, len(layout.covariate_terms), size)
    firsts = starts_of(counts)
    blocks = workers.hold(_prepare, parts, firsts, repeat(layout), repeat(trend))
    sampled = np.concatenate([first + rows for first, rows in zip(firsts, chosen, strict=False)])
    partitions = Partitions(workers, blocks, size, corners, sampled)
    basis = trend.basis(variables)
    rows = (points, basis, some.y, some.noise)
    no_trend = np.zeros((basis.shape[1], replicates))
    return layout, trend, CollectionSample(*rows, no_trend, partitions=partitions)


def _aligned(X: Any, y: Any, noise: Any, transform: str | None) -> list[Any]:
    columns = [partitions_of("X", X)]
    for name, values in (("y", y), ("noise_variance", noise)):
        if checks.is_collection(values):
            columns.append(partitions_of(name, values))
        elif name != "y" and np.ndim(values) == 0:  # one value, or none, serves every partition
            columns.append([values] * len(columns[0]))
        else:
            columns.append([])
        if len(columns[-1]) != len(columns[0]):
            raise ValueError(
                f"{name} must be a Dask collection with the same {len(columns[0])} partitions as "
                "X. Take both from one data frame, or rechunk them alike."
            )
    return [
        delayed(_check)(number, transform, *row)
        for number, row in enumerate(zip(*columns, strict=True))
    ]
