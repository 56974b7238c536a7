"""Plans on a cluster.

Rows in memory are planned on the client, and that plan is split. The rows of a Dask collection
never meet: the client plans the top on a sample, and each worker its own subtrees.
"""

from dataclasses import dataclass
from operator import getitem
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._plan.subtrees import join, split, without_rows
from mralp._solver.cluster import ClusterSolver
from mralp._solver.local import LocalSolver
from mralp._solver.plan import Plan, PlanSize, Tree
from mralp._solver.workers import Held, Workers

_LARGEST_SUBTREE = 2_000_000  # rows; it takes about 1 GiB while it is planned or evaluated


class Block(NamedTuple):
    rows: Integers  # their numbers among all rows
    points: Floats
    data: Floats  # the trend's basis, and the residuals from least squares
    noise: Floats | None

    def take(self, rows: Integers) -> "Block":
        noise = None if self.noise is None else self.noise[rows]
        return Block(self.rows[rows], self.points[rows], self.data[rows], noise)


def concatenate(*blocks: Any) -> Any:
    """Of named tuples of arrays, where a field may be None in all of them."""
    columns = zip(*blocks, strict=True)
    return type(blocks[0])(*(None if c[0] is None else np.concatenate(c) for c in columns))


class PlanInParts(NamedTuple):
    top: Plan
    subtrees: list[Any]  # futures of plans
    blocks: list[Any]  # futures of their rows


@dataclass(frozen=True, eq=False)
class Partitions:
    """The rows of a collection, on the workers."""

    workers: Workers
    blocks: list[Any]  # futures
    size: int
    corners: Floats  # of the box around them
    sampled: Integers  # the numbers of the rows that the client has

    def deal(self, top: Tree, frame: Floats | None) -> list[Any]:
        """A block for each stub, on its worker, with the rows in the caller's order."""
        submit = self.workers.submit
        homes = self.workers.homes(top.is_leaf.sum())
        sorted_out = [submit(_sort_out, block, without_rows(top), frame) for block in self.blocks]
        return [
            submit(concatenate, *(submit(getitem, s, i) for s in sorted_out), held=True, on=home)
            for i, home in enumerate(homes)
        ]

    def refuse(self, question: str) -> NoReturn:
        raise ValueError(
            f"{question} needs all {self.size:,} rows on the client, and they are in a Dask "
            "collection. If they fit, pass X.compute() and y.compute() to fit, or save a fitted "
            "model and load it again."
        )


def _sort_out(block: Block, top: Tree, frame: Floats | None) -> list[Block]:
    return [block.take(rows) for rows in top.deal(block.points, 1, frame)]


def subtrees_wanted(workers: Workers, rows: int) -> float:
    return max(2 * len(workers.slots()), rows / _LARGEST_SUBTREE)


def spread_plan(plan: Plan, workers: Workers) -> ClusterSolver:
    top, subtrees = split(plan, subtrees_wanted(workers, plan.size))
    tree = plan.tree
    stubs = np.flatnonzero(top.tree.is_leaf)
    pairs = zip(subtrees, workers.homes(len(stubs)), strict=True)
    solvers = [workers.submit(LocalSolver, Held(part), held=True, on=home) for part, home in pairs]
    rows = [tree.order[tree.first_row[stub] : tree.last_row[stub]] for stub in stubs]
    return ClusterSolver(workers, top, solvers, rows, plan.sizes)


def solver_of_parts(parts: PlanInParts, workers: Workers) -> tuple[ClusterSolver, Any, Any]:
    """With the data and the known errors, placed."""
    top = parts.top
    solvers = workers.hold(LocalSolver, parts.subtrees)
    stubs = np.flatnonzero(top.tree.is_leaf)
    ends = [last for _, last in top.tree.levels]
    below = workers.extract(_sizes, solvers)
    depths = np.searchsorted(ends, stubs, "right")
    sizes = PlanSize(
        rows=sum(each.rows for each in below),
        leaves=sum(each.leaves for each in below),
        features=sum(each.features for each in [top.sizes, *below]),
        largest_leaf=max(each.largest_leaf for each in below),
        largest_front=max(each.largest_front for each in [top.sizes, *below]),
        levels=int(max(depths + [each.levels for each in below])),
        tapered=below[0].tapered,
        widening=max(each.widening for each in [top.sizes, *below]),
    )
    rows = [workers.submit(_row_numbers, block) for block in parts.blocks]
    data, noise = (workers.hold(f, solvers, parts.blocks) for f in (_place_data, _place_noise))
    return ClusterSolver(workers, top, solvers, rows, sizes), data, noise


def gather_plan(solver: ClusterSolver) -> Plan:
    subtrees = [held.value.plan for held in solver.workers.gather(solver.subtrees)]
    return join(solver.top, subtrees, solver.rows)


def _sizes(solver: LocalSolver) -> PlanSize:
    return solver.sizes


def _row_numbers(block: Block) -> Integers:
    return block.rows


def _place_data(solver: LocalSolver, block: Block) -> Floats:
    return solver.place(block.data)


def _place_noise(solver: LocalSolver, block: Block) -> Floats | None:
    return None if block.noise is None else solver.place(block.noise)
