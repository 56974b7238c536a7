"""Dask collections as input: checked on the workers, with a sample for the client."""

from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask import delayed

from mralp import _checks as checks
from mralp._core.arrays import Floats, starts_of
from mralp._data.columns import Layout, column_names
from mralp._data.samples import SampleReader
from mralp._data.trend import Trend, triangle_of
from mralp._fit.likelihood import Sample
from mralp._plan.cluster import Block, Partitions, concatenate

# The client holds a tenth of a collection's rows, within these limits.
_FEWEST, _MOST = 4000, 200_000


class _Partition(NamedTuple):
    X: Floats
    y: Floats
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


def _check(number: int, X: Any, y: Any, noise: Any) -> _Partition:
    try:
        X = checks.table("X", X)
        noise = None if noise is None else checks.variances(noise, len(X))
        return _Partition(X, checks.vector("y", y, len(X)), noise)
    except ValueError as error:
        raise ValueError(f"In partition {number}: {error}") from None


def _count(part: _Partition) -> int:
    return len(part.y)


def _some(part: _Partition, share: float, seed: list[int]) -> _Partition:
    rows = np.random.default_rng(seed).random(len(part.y)) < share
    return _Partition(part.X[rows], part.y[rows], None if part.noise is None else part.noise[rows])


def _digest(part: _Partition, layout: Layout, terms: Trend) -> tuple[Floats, Floats]:
    """A triangle with the Gram matrix of [terms, y], and the box around the points."""
    points, variables = layout.read(part.X)
    corners = [points.min(axis=0), points.max(axis=0)]
    return triangle_of(np.c_[terms.basis(variables), part.y]), np.array(corners)


def _prepare(
    part: _Partition, first: int, layout: Layout, trend: Trend, least_squares: Floats
) -> Block:
    points, variables = layout.read(part.X)
    basis, rows = trend.basis(variables), first + np.arange(len(points))
    return Block(rows, points, np.c_[basis, part.y - basis @ least_squares[:, 0]], part.noise)


def read_collection(
    reader: SampleReader, X: Any, y: Any, noise: Any, seed: int
) -> tuple[Layout, Trend, Sample]:
    if (workers := reader.workers) is None:
        raise ValueError("X is a Dask collection. Give the model a client=, or pass X.compute().")
    parts = workers.client.compute(_aligned(X, y, noise))
    counts = np.array(workers.each(_count, parts))
    parts, size = [parts[i] for i in np.flatnonzero(counts)], int(counts.sum())
    if not size:
        raise ValueError("X has no rows. Pass some points.")
    share = np.clip(size / 10, _FEWEST, _MOST) / size
    seeds = ([seed, number] for number in range(len(parts)))
    some = concatenate(*workers.each(_some, parts, repeat(share), seeds))
    table = some.X
    if (names := column_names(X)) is not None:
        table = pd.DataFrame(table, columns=names)
    if share >= 1:
        return reader.read(table, some.y, some.noise)

    layout = Layout.of(table, some.X, reader.coords, reader.lonlat)
    points, variables = layout.read(some.X)
    terms = reader.terms(layout, variables)
    digests = workers.each(_digest, parts, repeat(layout), repeat(terms))
    stacked, corners = (np.vstack(each) for each in zip(*digests, strict=True))
    trend = terms.orthonormal(stacked[:, :-1], len(layout.covariates))
    least_squares = (stacked[:, :-1] @ trend.rotation).T @ stacked[:, -1:]
    firsts, shared = starts_of(counts[counts > 0]), map(repeat, (layout, trend, least_squares))
    partitions = Partitions(workers, workers.hold(_prepare, parts, firsts, *shared), size, corners)
    rows = points, trend.basis(variables), some.y[:, None], some.noise
    return layout, trend, Sample(*rows, reader.restricted, workers, partitions, least_squares)


def _aligned(X: Any, y: Any, noise: Any) -> list[Any]:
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
    return [delayed(_check)(number, *row) for number, row in enumerate(zip(*columns, strict=True))]
