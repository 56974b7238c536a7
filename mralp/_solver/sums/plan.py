"""Which addends of a covariance a solver takes, and the knots that carry each of the others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mralp._core.arrays import Floats, Integers
from mralp._solver.covariance import Covariance
from mralp._solver.neighbours.plan import GroupPlan, GroupSize
from mralp._solver.places import rows_by_place
from mralp._solver.plan import Plan, PlanSize

MOST_LEVELS = 5000  # of one random effect
_ENTRIES_AT_ONCE = 20_000_000  # of the targets' columns


class Knots(NamedTuple):
    """The places at which an addend's values are unknowns."""

    rows: Integers  # one at each
    of_rows: Integers | None  # the knot of each row, if all rows are at one: that is exact


class Block(NamedTuple):
    """The rows of one class, whose field is independent of the others'."""

    rows: Integers
    plan: Plan | GroupPlan | None  # None if there is no field


class SumSize(NamedTuple):
    rows: int
    blocks: tuple[PlanSize | GroupSize, ...]
    columns: int

    def chunks(self, targets: int) -> list[slice]:
        size = min(_ENTRIES_AT_ONCE // (self.columns + 1), 200_000)
        return [slice(first, first + size) for first in range(0, targets, size)]


@dataclass(frozen=True, eq=False)
class SumPlan:
    """Addends count as in `Covariance.addends`. The splines are always columns."""

    points: Floats
    main: tuple[int, ...]  # the addends that the blocks' solvers take
    dimensions: tuple[int, ...]  # the coordinates that those are given
    classes: tuple[int, ...]  # and the ones that tell the blocks apart
    blocks: tuple[Block, ...]
    knots: Mapping[int, Knots]  # of the other products
    loss: float = 0.0  # about the log-likelihood that too few knots cost

    @property
    def size(self) -> int:
        return len(self.points)

    @cached_property
    def sizes(self) -> SumSize:
        blocks = tuple(block.plan.sizes for block in self.blocks if block.plan is not None)
        return SumSize(self.size, blocks, sum(len(each.rows) for each in self.knots.values()))

    def suited_to(self, covariance: Covariance) -> "SumPlan":
        """A stationary sum of another length goes to the solver whole."""
        count = len(covariance.addends) - len(covariance.splines)
        if count == len(self.main) + len(self.knots):
            return self
        return replace(self, main=tuple(range(count)), knots={})

    def main_of(self, covariance: Covariance) -> Covariance:
        """As the blocks' solvers see it."""
        return covariance.part(self.main).within(self.dimensions)

    def deal(self, points: Floats) -> Iterator[tuple[int | None, Integers, Floats]]:
        """For each class: its block if it has one, its targets, and those as a block takes them."""
        classes = list(self.classes)
        known = {tuple(self.points[b.rows[0], classes]): i for i, b in enumerate(self.blocks)}
        for rows in rows_by_place(points[:, classes]) if len(points) else ():
            number = known.get(tuple(points[rows[0], classes]))
            yield number, rows, points[rows].take(self.dimensions, axis=1)

    @property
    def kriges_on_tree(self) -> bool:
        return any(isinstance(plan, GroupPlan) and plan.kriges_on_tree for _, plan in self.blocks)

    def for_kriging(self, threads: int) -> "SumPlan":
        blocks = (
            Block(rows, plan.for_kriging(threads) if isinstance(plan, GroupPlan) else plan)
            for rows, plan in self.blocks
        )
        return replace(self, blocks=tuple(blocks))
