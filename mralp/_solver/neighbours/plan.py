"""The order of the places, their groups, and the earlier places that each group is given."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers, Members
from mralp._solver.plan import Plan

_TARGETS_AT_ONCE = 200_000


class GroupSize(NamedTuple):
    """The size of a plan of groups."""

    rows: int
    groups: int
    own: int
    given: int

    def chunks(self, targets: int) -> list[slice]:
        firsts = range(0, targets, _TARGETS_AT_ONCE)
        return [slice(first, first + _TARGETS_AT_ONCE) for first in firsts]


@dataclass(eq=False)
class KrigingTree:
    """A tree for the same rows, which is planned when it is first needed."""

    source: Plan | Callable[[int], Plan]  # from the number of threads

    def plan(self, threads: int) -> Plan:
        source = self.source
        plan = self.source = source if isinstance(source, Plan) else source(threads)
        return plan


@dataclass(frozen=True, eq=False)
class GroupPlan:
    """Rows that repeat a place count as one. Each group owns the next few places."""

    points: Floats  # places x d
    order: Integers  # the caller's rows, place by place
    repeats: Integers | None  # the rows at each place; None if that is always one
    members: Members  # of each group: the places that it is given, and then its own
    given: int
    frame: Floats | None  # neighbours are near in the coordinates frame @ point
    kriging_width: int  # a target and its neighbours
    falls_short: bool = False  # of the accuracy that was asked for, even with the most neighbours
    kriges_densely: bool = False  # from all the places, as they are few
    tree: KrigingTree | None = None  # it predicts where it sees better across the gaps

    @property
    def size(self) -> int:
        return len(self.order)

    @cached_property
    def sizes(self) -> GroupSize:
        groups, width = self.members.shape
        return GroupSize(self.size, groups, width - self.given, self.given)

    @property
    def kriges_on_tree(self) -> bool:
        return self.tree is not None

    def for_kriging(self, threads: int) -> "Plan | GroupPlan":
        return self if self.tree is None else self.tree.plan(threads)


def consecutive_groups(places: int, size: int) -> Members:
    own = np.arange(places + -places % size, dtype=np.intc)
    own[places:] = -1
    return own.reshape(-1, size)
