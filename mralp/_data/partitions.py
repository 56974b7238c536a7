"""Where the rows are, on the client or in Dask collections, and how they reach their subtrees."""

from dataclasses import dataclass
from itertools import repeat
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask import delayed

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout, column_names
from mralp._data.samples import Intake
from mralp._data.trend import Trend, triangle_of
from mralp._fit.likelihood import Likelihood, Sample
from mralp._plan.cluster import plan_in_parts
from mralp._plan.subtrees import without_rows
from mralp._solver.cluster import SpreadLikelihood
from mralp._solver.covariance import Covariance
from mralp._solver.parts import Block
from mralp._solver.plan import Tree
from mralp._solver.workers import Workers
from mralp.approximations import Approximation

# The client holds a tenth of a collection's rows, within these limits.
_FEWEST, _MOST = 4000, 200_000


@dataclass(frozen=True, eq=False)
class PartitionedRows:
    workers: Workers
    sample: Sample
    size: int
    blocks: list[Any] | None = None  # a collection's partitions; None if the sample is all rows
    corners: Floats | None = None  # of the box around them

    def likelihood(
        self, approximation: Approximation, covariance: Covariance, seed: int, threads: int
    ) -> Any:
        if (parts := plan_in_parts(self, approximation, covariance, seed, threads)) is not None:
            return SpreadLikelihood(self, parts, (approximation, covariance, seed))
        self.require_rows("The exact solution, which cannot be divided,")
        plan = approximation._plan(self.sample.points, covariance, seed, threads)
        return Likelihood(self.sample, plan)

    def require_rows(self, question: str) -> None:
        if self.blocks is not None:
            raise ValueError(
                f"{question} needs all {self.size:,} rows on the client, and they are in a Dask "
                "collection. If they fit, fit again on X.compute() and y.compute(); with "
                "kernel=model.kernel_, nugget=model.nugget_ and optimize=False that is quick."
            )

    def deal(self, top: Tree, frame: Floats | None, homes: list[str], in_order: bool) -> list[Any]:
        """A block for each stub, on its worker. `in_order` keeps the caller's order of rows."""
        stubs, submit = np.flatnonzero(top.is_leaf), self.workers.submit
        if self.blocks is None:
            sample = self.sample
            whole = Block(sample.points, np.hstack([sample.basis, sample.residuals]), sample.noise)
            rows = (top.order[top.first_row[stub] : top.last_row[stub]] for stub in stubs)
            pieces = [[whole.take(np.sort(part) if in_order else part)] for part in rows]
        else:
            sorted_out = [
                submit(_sort_out, block, without_rows(top), frame) for block in self.blocks
            ]
            pieces = [[submit(getitem, each, i) for each in sorted_out] for i in range(len(stubs))]
        return [
            submit(_join, *part, held=True, on=home)
            for part, home in zip(pieces, homes, strict=True)
        ]


def _sort_out(block: Block, top: Tree, frame: Floats | None) -> list[Block]:
    return [block.take(rows) for rows in top.deal(block.points, 1, frame)]


def _join(*blocks: Any) -> Any:
    columns = zip(*blocks, strict=True)
    return type(blocks[0])(*(None if c[0] is None else np.concatenate(c) for c in columns))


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


def _prepare(part: _Partition, layout: Layout, trend: Trend, least_squares: Floats) -> Block:
    points, variables = layout.read(part.X)
    basis = trend.basis(variables)
    return Block(points, np.c_[basis, part.y - basis @ least_squares[:, 0]], part.noise)


def spread(
    intake: Intake, X: Any, y: Any, noise: Any, client: Any
) -> tuple[Layout, Trend, Sample, PartitionedRows]:
    workers = Workers(client)
    if not checks.is_collection(X):
        layout, trend, sample = intake.in_memory(X, y, noise)
        return layout, trend, sample, PartitionedRows(workers, sample, len(sample.points))
    parts = client.compute(_aligned(X, y, noise))
    counts = workers.each(_count, parts)
    parts, size = [part for part, count in zip(parts, counts, strict=True) if count], sum(counts)
    if not size:
        raise ValueError("X has no rows. Pass some points.")
    share = np.clip(size / 10, _FEWEST, _MOST) / size
    seeds = ([intake.seed, number] for number in range(len(parts)))
    some = _join(*workers.each(_some, parts, repeat(share), seeds))
    table = some.X
    if (names := column_names(X)) is not None:
        table = pd.DataFrame(table, columns=names)
    if share >= 1:
        return spread(intake, table, some.y, some.noise, client)

    layout = Layout.of(table, some.X, intake.coords, intake.lonlat)
    points, variables = layout.read(some.X)
    terms = intake.terms(layout, variables)
    digests = workers.each(_digest, parts, repeat(layout), repeat(terms))
    stacked, corners = (np.vstack(each) for each in zip(*digests, strict=True))
    trend = terms.orthonormal(stacked[:, :-1], len(layout.covariates))
    least_squares = (stacked[:, :-1] @ trend.rotation).T @ stacked[:, -1:]
    basis, values = trend.basis(variables), some.y[:, None]
    sample = Sample(points, basis, values, some.noise, intake.restricted, least_squares)
    blocks = [
        workers.submit(_prepare, part, layout, trend, least_squares, held=True) for part in parts
    ]
    return layout, trend, sample, PartitionedRows(workers, sample, size, blocks, corners)


def _aligned(X: Any, y: Any, noise: Any) -> list[Any]:
    columns = [partitions_of("X", X)]
    for name, values in (("y", y), ("noise_variance", noise)):
        if checks.is_collection(values):
            columns.append(partitions_of(name, values))
        else:  # one noise_variance, or none, serves every partition
            columns.append([values] * len(columns[0]) * (name != "y" and np.ndim(values) == 0))
        if len(columns[-1]) != len(columns[0]):
            raise ValueError(
                f"{name} must be a Dask collection with the same {len(columns[0])} partitions as "
                "X. Take both from one data frame, or rechunk them alike."
            )
    return [delayed(_check)(number, *row) for number, row in enumerate(zip(*columns, strict=True))]
