"""The variance of the field's weighted sum over each group of targets (block kriging).

The sums go up the tree as the targets of `joint` do, but only their variances are kept. A group is
finished in the first region that holds all of it, where the variance of what is given is known.
"""

from typing import NamedTuple

import numpy as np

from mralp._core import averages, downward
from mralp._core.arrays import Floats, Integers, starts_of
from mralp._core.state import Part, State
from mralp._solver.downward import Posterior
from mralp._solver.resources import require_memory
from mralp._solver.sparsity import Pattern, lower_triangle, pairs_within
from mralp._solver.targets import assign_targets


class _Open(NamedTuple):
    """The groups of which a region holds only a part."""

    group: Integers
    members: Floats  # how many targets that part has
    loading: Floats  # on what the region is given


def variances_of_sums(
    posterior: Posterior,
    points: Floats,
    columns: Floats,
    groups: Integers,
    weights: Floats,
    threads: int,
) -> Floats:
    """Of Σ weights * (field + columns @ coefficients), for the groups 0, 1, 2, ..."""
    walk = posterior.walk(threads, variances=True)
    plan, lead, sizes = walk.plan, columns.shape[1], np.bincount(groups)
    targets = assign_targets(walk, points, columns, tapered=True, groups=groups)
    groups = groups[targets.order]
    opens = (np.diff(targets.leaf, prepend=-1) != 0) | (np.diff(groups, prepend=-1) != 0)
    members = np.diff(np.flatnonzero(opens), append=len(groups))
    start, pairs = starts_of(members), None
    first = start.searchsorted(targets.first)
    count = np.bincount(targets.leaf[opens], minlength=len(first))
    if plan.sparsity is not None:
        cell, remedy = np.cumsum(opens), "Ask for fewer points at a time."
        near = pairs_within(points[targets.order], cell, plan.sparsity.taper, remedy)
        lower = lower_triangle(*near, len(points))
        pairs = Pattern(lower.indptr, lower.indices, lower.data)
    walk.state.set_cells(first, count, start, weights[targets.order], pairs)
    total, waiting = np.zeros(len(sizes)), dict[int, _Open]()

    def begin(state: State, leaf: int) -> _Open:
        cells, found = slice(first[leaf], first[leaf] + count[leaf]), state.read(leaf, "loadings")
        group = groups[start[cells]]
        total[group] += found[:, -1]
        return _Open(group, members[cells].astype(float), found[:, :-1])

    def merge(state: State, region: int, children: range) -> _Open:
        parts = {child: waiting.pop(child) for child in children if child in waiting}
        group = np.unique(np.concatenate([part.group for part in parts.values()]))
        given = lead + plan.inherited[region]
        require_memory(
            32.0 * len(group) * (given + plan.own[region]),
            f"Following {len(group):,} groups that lie across one another",
            "Ask for fewer groups at a time.",
        )
        held, loading = np.zeros(len(group)), np.zeros((len(group), given + plan.own[region]))
        for child, part in parts.items():
            rows = group.searchsorted(part.group)
            held[rows] += part.members
            loading[np.ix_(rows, plan.place_in_parent(child, lead))] += part.loading
        own = loading[:, given:]
        total[group] += ((own @ state.read(region, "spread")) ** 2).sum(axis=1)
        return _Open(group, held, loading[:, :given] + own @ state.read(region, "regression").T)

    def leave(state: State, low: int, high: int, threads: int) -> int:
        averages.average(state, low, high, threads)
        for region in (low + np.flatnonzero(targets.count[low:high])).tolist():
            children = range(*plan.tree.child_start[region : region + 2])
            group, held, loading = (
                merge(state, region, children) if children else begin(state, region)
            )
            if (done := held == sizes[group]).any():
                variance = state.read(region, "variance")[: loading.shape[1], : loading.shape[1]]
                total[group[done]] += (loading[done] @ variance * loading[done]).sum(axis=1)
            waiting[region] = _Open(group[~done], held[~done], loading[~done])
        return -1

    walk.run([Part.POSTERIOR, Part.CELLS], downward.condition, leave)
    return np.maximum(total, 0)
