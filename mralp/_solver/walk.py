"""The walk over the tree that every pass shares.

A band is a range of regions on one level, and each step on it is one call into a `prange` loop.
The walk goes down to a band's children in pieces that fit in the cache, and finishes one piece's
subtrees before it starts the next. So memory holds one band for each level, not the whole tree.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mralp._core import linalg, prior, sparse, tiles
from mralp._core.arrays import Flags, Floats
from mralp._core.state import Part, State
from mralp._solver.covariance import Covariance
from mralp._solver.plan import Plan
from mralp._solver.resources import threaded_blas
from mralp._solver.store import Store

Step = Callable[[State, int, int, int], int]


class Jitter(NamedTuple):
    """Multiples of the variance that are added to diagonals.

    On the features any value gives a valid covariance with the exact variance. On the observations
    it changes the model, and is reported.
    """

    features: float
    observations: float = 0.0

    @property
    def smallest_pivot(self) -> float:
        """Of a feature. Nearly dependent ones magnify rounding, and are sent to a larger jitter."""
        return 1e-8 if self.features < 1e-10 else self.features / 10

    def applied(self, plan: Plan, covariance: Covariance) -> "Jitter":
        needed = covariance.nugget < self.observations * covariance.variance
        return Jitter(max(self.features, plan.least_jitter), self.observations * needed)


# Tried in turn. The first is just above rounding; the second lets an exact observation be a knot.
JITTERS = (Jitter(1e-12), Jitter(1e-9), Jitter(1e-9, 1e-10), Jitter(1e-8, 1e-8), Jitter(1e-6, 1e-6))
_SMALLEST_PIVOT = 1e-11  # of an observation, over the variance
# For each thread a band has this many entries, or up to _MOST_ENTRIES if it takes more to give the
# thread _SHARES regions: with fewer, one thread waits for another. Huge regions go one at a time.
_BAND_ENTRIES, _SHARES, _MOST_ENTRIES, _HUGE_ENTRIES = 400_000, 5, 2_000_000, 4000**2
_LARGE_ENTRIES = 1200**2  # below this, threaded BLAS gains nothing
_LONGEST_CALL = 4e9  # multiplications in one call into BLAS, which Ctrl-C has to wait for


class SingularError(np.linalg.LinAlgError):
    """A region's covariance is not positive definite in floating point."""


@cache
def _install_tiles() -> None:
    product, solve = tiles.callbacks()
    linalg.install(product.address, solve.address, _LONGEST_CALL)


class Walk:
    """A plan with a covariance and data columns (n x q, in the plan's order), ready for a pass."""

    def __init__(
        self, plan: Plan, covariance: Covariance, data: Floats | None, jitter: Jitter, threads: int
    ) -> None:
        _install_tiles()
        self.plan, self.threads = plan, threads
        self.state = State(plan, covariance.in_frame(plan.frame).bind(), data, threads)
        variance, noise = covariance.variance, covariance.noise
        self.jitter = jitter = jitter.applied(plan, covariance)
        self.state.set_noise(
            variance,
            jitter.features * variance,
            jitter.smallest_pivot * variance,
            _SMALLEST_PIVOT * variance,
            covariance.nugget + jitter.observations * variance,
            None if noise is None else noise[plan.tree.order],
        )
        # For a part of a tree: the posterior that a lender was given, and the stubs' messages.
        self.handed: dict[str, Floats] = {}
        self.incoming: Mapping[int, Floats] = {}
        self._sparsity = None if data is None else plan.sparsity
        self._is_leaf = plan.tree.is_leaf
        self._cost = plan.entries + 1
        if data is None:
            self._cost = np.where(self._is_leaf, plan.inherited**2 + 1, self._cost)

    def restrict(self, active: Flags) -> None:
        """Tell the walk which regions the state will skip."""
        self._cost = self._cost * active

    def run(
        self,
        parts: Sequence[Part],
        down: Step | None = None,
        up: Step | None = None,
        message: Part | None = None,
    ) -> None:
        """Visit every region: its prior and `down` before its children, and `up` after them.

        `parts` are stored while a band's subtrees are visited, and `message` until the parents
        of the band are finished. The root's message stays readable until the next walk.
        """
        self._parts, self._down, self._up, self._message = (Part.PRIOR, *parts), down, up, message
        self._cumulative = np.cumsum(self._cost)
        with Store(self.plan) as self._store:
            self._visit_all(0, 1, 0)

    def _attach(self, part: Part, first: int, last: int, place: tuple[int, int]) -> None:
        self.state.attach(part, first, last, partial(self._store.lend, place))

    def _visit_all(self, first: int, last: int, depth: int) -> None:
        if self._message is not None:
            self._attach(self._message, first, last, (-1, depth))
        for band in self._bands(first, last):
            self._visit(*band, depth)

    def _bands(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        """Even pieces of a range: small enough for the cache, but with work for every thread."""
        while first < last:
            done = self._cumulative[first] - self._cost[first]
            left = self._cumulative[last - 1] - done
            if left == 0:
                return
            shared = min(_SHARES * left / (last - first), _MOST_ENTRIES) * (self.threads > 1)
            piece = left / max(1, round(left / (max(_BAND_ENTRIES, shared) * self.threads)))
            stop = int(self._cumulative.searchsorted(done + piece - 0.5)) + 1
            if piece < _HUGE_ENTRIES and self._cost[first] < _HUGE_ENTRIES:
                stop += (first - stop) % self.threads
            yield first, min(stop, last)
            first = stop

    def _wants_blas(self, first: int, last: int) -> bool:
        """Whether the band has too few regions for the threads, and large dense ones."""
        dense = self._sparsity is None or not self._is_leaf[first]
        return dense and 2 * (last - first) <= self.threads and self._cost[first] > _LARGE_ENTRIES

    def _visit(self, first: int, last: int, depth: int) -> None:
        for number, part in enumerate(self._parts):
            self._attach(part, first, last, (number, depth))
        self._apply(prior.factorise, first, last)
        if self._sparsity is not None and self._is_leaf[first]:
            self._factorise_sparse(first, last)
        only_lends = first < self.plan.root
        if only_lends:
            for name, values in self.handed.items():
                self.state.write(first, name, values)
        elif self._down is not None:
            self._apply(self._down, first, last)
        children = self.plan.tree.child_start
        self._visit_all(int(children[first]), int(children[last]), depth + 1)
        if self._up is not None and not only_lends:
            self._apply(self._up, first, last)
        for stub in self.incoming.keys() & range(first, last) if self.incoming else ():
            self.state.write(stub, "message", self.incoming[stub])

    def _apply(self, step: Step, first: int, last: int) -> None:
        if self._wants_blas(first, last):
            with threaded_blas(self.threads):
                singular = step(self.state, first, last, 1)
        else:
            singular = step(self.state, first, last, self.threads)
        if singular >= 0:
            raise SingularError(singular)

    def _factorise_sparse(self, first: int, last: int) -> None:
        assert self._sparsity is not None
        tree = self.plan.tree
        wanted = self._cost[first:last] * self.plan.own[first:last]
        for leaf in (first + np.flatnonzero(wanted)).tolist():
            entries = self.state.read(leaf, "entries")[:, 0]
            lower = self._sparsity.matrix(tree.first_row[leaf], tree.last_row[leaf], entries)
            factor = self._sparsity.factorise(leaf, lower)
            if factor is None or not sparse.store_factor(
                self.state,
                leaf,
                factor.indptr.astype(np.intp),
                factor.indices.astype(np.intc, copy=False),
                factor.data,
            ):
                raise SingularError(leaf)
