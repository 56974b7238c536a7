"""The variance of the field's weighted sum over each group of targets (block kriging).

The sums go up the tree as the targets of `joint` do, but only their variances are kept. A group is
finished in the first region that holds all of it, where the variance of what is given is known.
"""

from typing import NamedTuple

import numpy as np

from mralp._core import averages
from mralp._core.arrays import Floats, Integers, starts_of
from mralp._core.state import Field, Part
from mralp._solver.local import LocalPosterior
from mralp._solver.memory import require_memory
from mralp._solver.protocol import Coefficients
from mralp._solver.sparsity import Pattern, lower_triangle, pairs_within
from mralp._solver.targets import assign_targets


class _PartialSums(NamedTuple):
    """The groups of which a region holds only a part."""

    group: Integers
    members: Floats  # how many targets that part has
    loading: Floats  # on what the region is given


def variances_of_sums(
    posterior: LocalPosterior,
    coefficients: Coefficients,
    points: Floats,
    columns: Floats,
    groups: Integers,
    weights: Floats,
    threads: int,
) -> Floats:
    """Of Σ weights * (field + columns @ coefficients), for the groups 0, 1, 2, ..."""
    plan = posterior.prior.plan
    lead = columns.shape[1]
    sizes = np.bincount(groups)
    targets = assign_targets(plan, points, columns, threads, groups=groups)
    walk = posterior.walk_down(coefficients, True, threads, targets)
    state = walk.state
    groups = groups[targets.order]
    opens = (np.diff(targets.leaf, prepend=-1) != 0) | (np.diff(groups, prepend=-1) != 0)
    members = np.diff(np.flatnonzero(opens), append=len(groups))
    start = starts_of(members)
    pairs = None
    first = start.searchsorted(targets.first)
    count = np.bincount(targets.leaf[opens], minlength=len(first))
    if plan.sparsity is not None:
        cell = np.cumsum(opens)
        remedy = "Ask for fewer points at a time."
        near = pairs_within(points[targets.order], cell, plan.sparsity.taper, remedy)
        lower = lower_triangle(*near, len(points))
        pairs = Pattern(lower.indptr, lower.indices, lower.data)
    state.set_cells(first, count, start, weights[targets.order], pairs)
    total = np.zeros(len(sizes))
    waiting = dict[int, _PartialSums]()

    def begin(leaf: int) -> _PartialSums:
        cells = slice(first[leaf], first[leaf] + count[leaf])
        loadings = state.read(leaf, Field.LOADINGS)
        group = groups[start[cells]]
        total[group] += loadings[:, -1]
        return _PartialSums(group, members[cells].astype(float), loadings[:, :-1])

    def merge(region: int, children: range) -> _PartialSums:
        parts = {child: waiting.pop(child) for child in children if child in waiting}
        group = np.unique(np.concatenate([part.group for part in parts.values()]))
        given = lead + plan.inherited[region]
        require_memory(
            32.0 * len(group) * (given + plan.own[region]),
            f"Following {len(group):,} groups that lie across one another",
            "Ask for fewer groups at a time.",
        )
        held = np.zeros(len(group))
        loading = np.zeros((len(group), given + plan.own[region]))
        for child, part in parts.items():
            rows = group.searchsorted(part.group)
            held[rows] += part.members
            loading[np.ix_(rows, plan.place_in_parent(child, lead))] += part.loading
        own = loading[:, given:]
        total[group] += ((own @ state.read(region, Field.SPREAD)) ** 2).sum(axis=1)
        return _PartialSums(
            group, held, loading[:, :given] + own @ state.read(region, Field.REGRESSION).T
        )

    def leave(low: int, high: int) -> None:
        for region in (low + np.flatnonzero(targets.count[low:high])).tolist():
            children = range(*plan.tree.child_start[region : region + 2])
            group, held, loading = merge(region, children) if children else begin(region)
            if (done := held == sizes[group]).any():
                variance = state.read(region, Field.VARIANCE)[
                    : loading.shape[1], : loading.shape[1]
                ]
                total[group[done]] += (loading[done] @ variance * loading[done]).sum(axis=1)
            waiting[region] = _PartialSums(group[~done], held[~done], loading[~done])

    walk.temporary.append(Part.CELL_LOADINGS)
    walk.up += [averages.AVERAGE, leave]
    walk.run()
    return np.maximum(total, 0)
