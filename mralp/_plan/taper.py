"""Which entries of the leaves a taper keeps, and where their Cholesky factors fill in."""

from dataclasses import replace

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._core.sparse import symbolic_factor
from mralp._solver.cholesky import fill_reducing_order
from mralp._solver.memory import require_memory, total_memory
from mralp._solver.plan import Tree
from mralp._solver.sparsity import Pattern, Sparsity, Taper, lower_triangle, pairs_within

_REMEDY = "Use a shorter taper range or more splits, or the default approximation."
_BYTES_PER_FILL = 40  # at the peak of factorising


def taper_leaves(tree: Tree, taper: Taper) -> tuple[Tree, Sparsity]:
    """Find the pairs, and put each leaf's rows in an order that keeps its factor sparse."""
    size = len(tree.order)
    leaf = tree.leaf_of_rows
    a, b, values = pairs_within(tree.points.T, leaf, taper, _REMEDY)

    order = fill_reducing_order(lower_triangle(a, b, values, size))
    order = order[np.argsort(leaf[order], kind="stable")]
    position = np.argsort(order).astype(np.intc)
    lower = lower_triangle(position[a], position[b], values, size)
    by_rows = lower.tocsr()
    limit = int(0.8 * total_memory() / _BYTES_PER_FILL) + 1
    fill_in = symbolic_factor(by_rows.indptr.astype(np.intp), by_rows.indices, limit)
    if isinstance(fill_in, int):
        purpose = f"A taper of range {taper.range:g} fills in, and"
        require_memory(_BYTES_PER_FILL * fill_in, purpose, _REMEDY)
    assert not isinstance(fill_in, int)

    def localise(start: Integers, index: Integers, value: Floats) -> Pattern:
        index = index - np.repeat(tree.first_row[leaf].astype(np.intc), np.diff(start))
        return Pattern(start.astype(np.intp), index, value)

    sparsity = Sparsity(
        taper, localise(lower.indptr, lower.indices, lower.data), localise(*fill_in, np.empty(0))
    )
    return replace(tree, points=tree.points.take(order, axis=1), order=tree.order[order]), sparsity
