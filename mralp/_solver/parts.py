"""What the client and the workers each hold of a plan."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mralp._core.arrays import Floats, Integers
from mralp._solver.plan import Plan, PlanSize


class Block(NamedTuple):
    points: Floats
    data: Floats  # the trend's basis, and the residuals from least squares
    noise: Floats | None

    def take(self, rows: Integers) -> "Block":
        return Block(
            self.points[rows], self.data[rows], None if self.noise is None else self.noise[rows]
        )


class Subtree(NamedTuple):
    plan: Plan
    data: Floats  # in the plan's order
    noise: Floats | None


@dataclass(frozen=True, eq=False)
class Parts:
    top: Plan
    stubs: list[int]
    subtrees: list[Any]  # futures
    sizes: PlanSize


def finish(plan: Plan, block: Block) -> Subtree:
    return Subtree(replace(plan, root=1), block.data[plan.tree.order], block.noise)
