"""The walk over the tree that every pass shares.

A band is a range of regions on one level, and the steps on it are one call into a `prange` loop.
The walk goes down to a band's children in pieces that fit in the cache, and finishes one piece's
subtrees before it starts the next. So what is not kept takes one band for each level of memory.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial

import numpy as np

from mralp._core import linalg, prior, sparse, tiles, upward
from mralp._core.arrays import Flags, Floats
from mralp._core.state import Field, Part, State, Step
from mralp._solver.cache import CACHE, Workspace
from mralp._solver.covariance import Covariance
from mralp._solver.jitter import SingularError
from mralp._solver.plan import Plan
from mralp._solver.threads import threaded_blas

# Compiled, or a Python function of a band's first region and the one after its last.
AnyStep = Step | Callable[[int, int], None]

_SMALLEST_PIVOT = 1e-11  # of an observation, over the variance
# For each thread a band has this many entries, or up to _MOST_ENTRIES if it takes more to give the
# thread _SHARES regions: with fewer, one thread waits for another. Huge regions go one at a time.
_BAND_ENTRIES = 150_000
_SHARES = 5
_MOST_ENTRIES = 1_000_000
_HUGE_ENTRIES = 4000**2
_LARGE_ENTRIES = 1200**2  # below this, threaded BLAS gains nothing
_LONGEST_CALL = 4e9  # multiplications in one call into BLAS, which Ctrl-C has to wait for
_VECTORS = {Part.MEANS, Part.WHITENED_DATA}  # the parts that are small beside a region's matrices
_VECTOR_SHARE = 0.02  # of a region's entries that count, in a walk that needs room for no others


@cache
def _install_tiles() -> None:
    product, solve = tiles.callbacks()
    linalg.install(product.address, solve.address, _LONGEST_CALL)


class Walk:
    """One pass, which its maker puts together by adding to the lists, and then runs.

    With None for the number of data `columns`, the leaves have no observations.
    """

    def __init__(
        self, plan: Plan, covariance: Covariance, jitter: float, columns: int | None, threads: int
    ) -> None:
        _install_tiles()
        self.plan = plan
        self.threads = threads
        self.state = State(plan, covariance.in_frame(plan.frame).bind(), columns, threads)
        self.jitter = jitter = max(jitter, plan.least_jitter)
        # Nearly dependent features magnify rounding, and are sent to a larger jitter.
        smallest_pivot = 1e-8 if jitter < 1e-10 else jitter / 10
        variance = covariance.variance
        self.state.set_jitter(
            variance, jitter * variance, smallest_pivot * variance, _SMALLEST_PIVOT * variance
        )
        self.temporary: list[Part] = []  # stored while a band's subtrees are visited
        self.messages: list[Part] = []  # stored until a band's parents are finished
        self.first: list[AnyStep] = []  # the steps that make the prior
        self.down: list[AnyStep] = []  # before a band's children
        self.up: list[AnyStep] = []  # after them
        # For a part of a tree: the matrices of its lender or its stubs, which others computed.
        self.received: Mapping[int, Mapping[Field, Floats]] = {}
        self._in_use: list[Floats] = []
        self._root_messages: list[Floats] = []  # which must outlive the workspace
        self._filling: list[tuple[object, Floats]] = []
        self._sparsity = None if columns is None else plan.sparsity
        self._is_leaf = plan.tree.is_leaf
        self._cost = plan.entries + 1
        if columns is None:
            self._cost = np.where(self._is_leaf, plan.inherited**2 + 1, self._cost)

    def attach(self, part: Part, values: Floats | None = None) -> Floats:
        """Give a part of all regions its values, or new memory for the walk to fill."""
        if values is None:
            values = np.empty(self.state.measure(part, 0, len(self.plan.own)))
        self.state.attach(part, 0, len(self.plan.own), values)
        self._in_use.append(values)
        return values

    def _attach_cached(self, part: Part, owner: object, fill: bool) -> bool:
        """Whether the cache has a part. If not, the caller adds the steps that compute it.

        They then write to the cache, given `fill` and enough room, and else to temporary memory.
        """
        if (values := CACHE.find(self.plan, owner)) is not None:
            self.attach(part, values)
            return True
        size = self.state.measure(part, 0, len(self.plan.own))
        if fill and (values := CACHE.reserve(self.plan, size)) is not None:
            self._filling.append((owner, self.attach(part, values)))
        else:
            self.temporary.append(part)
        return False

    @property
    def keeps_prior(self) -> bool:
        return Part.PRIOR not in self.temporary

    def attach_prior(self, owner: object, fill: bool) -> None:
        if not self._attach_cached(Part.PRIOR, owner, fill):
            self.temporary.append(Part.COVARIANCE)
            self.first.append(prior.FACTORISE)
        if not self.keeps_prior:
            self.state.set_in_place()

    def attach_errors(self, noise: Floats | None, nugget: float, owner: object, fill: bool) -> None:
        """Provide the leaves' factors, after the prior. They are kept only together with it."""
        self.state.set_errors(nugget, noise)
        if not self.keeps_prior:
            self.temporary.append(Part.LEAF_FACTOR)
        elif self._attach_cached(Part.LEAF_FACTOR, owner, fill):
            return
        self.first.append(upward.ADD_ERRORS)
        if self._sparsity is not None:
            self.first.append(partial(self._factorise_sparse, noise, nugget))
        self.first.append(upward.WHITEN_BASIS)

    def restrict(self, active: Flags) -> None:
        """Tell the walk which regions the state will skip."""
        self._cost = self._cost * active

    def run(self) -> None:
        """Visit every region, once. The root's messages stay readable until the next walk."""
        share = _VECTOR_SHARE if _VECTORS.issuperset(self.temporary) and not self.first else 1
        self._cost = np.ceil(share * self._cost)
        self._cumulative = np.cumsum(self._cost)
        try:
            with Workspace(self.plan) as self._workspace:
                self._visit_all(0, 1, 0)
            for owner, values in self._filling:
                CACHE.publish(self.plan, owner, values)
        finally:  # a step or a traceback may keep the walk alive, and must not pin its memory
            del self._in_use, self._filling, self._workspace, self.first, self.down, self.up

    def _attach_band(self, parts: list[Part], first: int, last: int, depth: int) -> None:
        for part in parts:
            size = self.state.measure(part, first, last)
            self.state.attach(part, first, last, self._workspace.lend((part, depth), size))

    def _visit_all(self, first: int, last: int, depth: int) -> None:
        self._attach_band(self.messages, first, last, depth)
        if first <= self.plan.root < last:
            self._root_messages = [self._workspace.lend((part, depth), 0) for part in self.messages]
        for band in self._bands(first, last):
            self._visit(*band, depth)

    def _bands(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        """Even pieces of a range: small enough for the cache, but with work for every thread."""
        while first < last:
            done = self._cumulative[first] - self._cost[first]
            left = self._cumulative[last - 1] - done
            if left == 0:
                return
            entries = _BAND_ENTRIES
            if self.threads > 1:
                entries = max(entries, min(_SHARES * left / (last - first), _MOST_ENTRIES))
            piece = left / max(1, round(left / (entries * self.threads)))
            stop = int(self._cumulative.searchsorted(done + piece - 0.5)) + 1
            if piece < _HUGE_ENTRIES and self._cost[first] < _HUGE_ENTRIES:
                stop += (first - stop) % self.threads
            yield first, min(stop, last)
            first = stop

    def _visit(self, first: int, last: int, depth: int) -> None:
        self._attach_band(self.temporary, first, last, depth)
        eldest, end = self.plan.tree.child_start[[first, last]].tolist()
        if first < self.plan.root:  # the lender
            self._apply(self.first, first, last)
            self._receive(first, last)
            self._visit_all(eldest, end, depth + 1)
            return
        if eldest == end:  # a leaf takes all its steps while it is in the cache
            self._apply(self.first + self.down + self.up, first, last)
        else:
            self._apply(self.first + self.down, first, last)
            self._visit_all(eldest, end, depth + 1)
            self._apply(self.up, first, last)
        self._receive(first, last)

    def _receive(self, first: int, last: int) -> None:
        for region, matrices in self.received.items():
            if first <= region < last:
                for name, values in matrices.items():
                    self.state.write(region, name, values)

    def _apply(self, steps: list[AnyStep], first: int, last: int) -> None:
        compiled: list[Step] = []
        for step in steps:
            if isinstance(step, Step):
                compiled.append(step)
            else:
                self._run_compiled(compiled, first, last)
                compiled = []
                step(first, last)
        self._run_compiled(compiled, first, last)

    def _run_compiled(self, steps: list[Step], first: int, last: int) -> None:
        if not steps:
            return
        dense = self._sparsity is None or not self._is_leaf[first]
        if dense and 2 * (last - first) <= self.threads and self._cost[first] > _LARGE_ENTRIES:
            with threaded_blas(self.threads):  # too few regions for the threads, but large ones
                singular = self.state.run(steps, first, last, 1)
        else:
            singular = self.state.run(steps, first, last, self.threads)
        if singular >= 0:
            raise self._singular(singular)

    def _singular(self, region: int) -> SingularError:
        plan = self.plan
        if plan.root or not plan.size:  # a part of a tree does not know the caller's rows
            return SingularError("")
        row = plan.tree.order[min(plan.tree.first_row[region], plan.size - 1)]
        return SingularError(f" near row {row}")

    def _factorise_sparse(self, noise: Floats | None, nugget: float, first: int, last: int) -> None:
        assert self._sparsity is not None
        tree = self.plan.tree
        band = slice(first, last)
        wanted = self._is_leaf[band] & (self._cost[band] > 0) & (self.plan.own[band] > 0)
        for leaf in (first + np.flatnonzero(wanted)).tolist():
            rows = slice(tree.first_row[leaf], tree.last_row[leaf])
            entries = self.state.read(leaf, Field.RESIDUAL)[:, 0]
            lower = self._sparsity.matrix(rows.start, rows.stop, entries)
            lower.data[lower.indptr[:-1]] += nugget if noise is None else nugget + noise[rows]
            factor = self._sparsity.factorise(leaf, lower)
            if factor is None or not sparse.store_factor(
                self.state,
                leaf,
                factor.indptr.astype(np.intp),
                factor.indices.astype(np.intc, copy=False),
                factor.data,
            ):
                raise self._singular(leaf)
