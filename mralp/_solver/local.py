"""The solver on one machine (Algorithms 3 and 4). protocol.py describes its methods.

A cluster uses it too, for the top of the tree and for each subtree. The arguments called `received`
then hold the messages of the top's stubs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mralp._core import downward, draws, gradient, precision, predict, upward
from mralp._core.arrays import Floats, Integers
from mralp._core.state import Field, Part, Step
from mralp._messages import Argument, Text
from mralp._solver.cache import CACHE
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.jitter import Jitter, with_least_jitter
from mralp._solver.memory import require_memory
from mralp._solver.plan import Plan, PlanSize
from mralp._solver.protocol import Coefficients
from mralp._solver.targets import SortedTargets, assign_targets
from mralp._solver.walk import Walk

Received = Mapping[int, Mapping[Field, Floats]]

_SPLIT_IT = Text("Use ", Argument("approximation", "balanced"), ", or more splits.")


@dataclass(frozen=True, eq=False)
class LocalSolver:
    plan: Plan

    @property
    def sizes(self) -> PlanSize:
        return self.plan.sizes

    def place(self, array: Floats) -> Floats:
        return array[self.plan.tree.order]

    def collect(self, placed: Floats) -> Floats:
        array = np.empty_like(placed)
        array[self.plan.tree.order] = placed
        return array

    def columns(self, placed: Floats, chosen: Integers) -> Floats:
        return placed.take(chosen, axis=1)

    def prior(self, covariance: Covariance, jitter: float, keep: bool) -> "LocalPrior":
        return LocalPrior(self.plan, covariance, jitter, keep)


@dataclass(frozen=True, eq=False)
class LocalPrior:
    plan: Plan
    covariance: Covariance
    jitter: float
    keep: bool = False

    def walk(self, columns: int | None, threads: int, fill: bool = True) -> Walk:
        """A walk that has the prior. Only one that visits every region may `fill` the cache."""
        if columns is not None:
            _require_room(self.plan)
        walk = Walk(self.plan, self.covariance, self.jitter, columns, threads)
        walk.attach_prior(self, fill and self.keep)
        return walk

    def condition(
        self,
        data: Floats,
        noise: Floats | None,
        nugget: float,
        threads: int,
        keep: bool,
        for_gradient: bool = False,
        received: Received | None = None,
    ) -> "LocalPosterior":
        walk = self.walk(data.shape[1], threads)
        errors = _Errors(noise, nugget)
        if noise is not None and noise.ndim == 2:
            errors = _Errors(noise @ [1, nugget], 0.0, shares=noise[:, 1])
        walk.attach_errors(errors.noise, errors.nugget, errors, keep)
        if keep:
            errors.conditionals = walk.attach(Part.CONDITIONAL)
        else:
            walk.temporary.append(Part.CONDITIONAL)
        walk.messages.append(Part.MESSAGES)
        walk.up.append(upward.ELIMINATE)
        posterior = _absorb(self, errors, walk, data, received)
        errors.log_determinant = walk.state.log_determinant()
        errors.message = walk.state.read(self.plan.root, Field.MESSAGE)
        return posterior

    def draw(self, noise: Floats | None, nugget: float, normals: Floats, threads: int) -> Floats:
        """Field plus errors, from (observations + features) x s normals, which are overwritten."""
        walk = self.walk(0, threads)
        walk.attach_errors(noise, nugget, _Errors(noise, nugget), fill=False)
        walk.state.set_root(np.empty((0, normals.shape[1])), np.empty((0, 0)))
        walk.state.set_results(normals)
        walk.temporary.append(Part.MEANS)
        walk.down.append(draws.DRAW)
        walk.run()
        return normals[: self.plan.size]


@dataclass(eq=False)
class _Errors:
    """The error variances, and what conditioning finds that does not depend on the data."""

    noise: Floats | None
    nugget: float
    shares: Floats | None = None  # of a nugget that is part of the noise
    conditionals: Floats | None = None  # each region's G and M
    log_determinant: float = 0.0
    message: Floats | None = None  # the root's


def _absorb(
    prior: LocalPrior, errors: _Errors, walk: Walk, data: Floats, received: Received | None
) -> "LocalPosterior":
    """Add the data to a walk up the tree, and run it."""
    whitened = None
    walk.received = received or {}
    if errors.conditionals is None:
        walk.temporary.append(Part.WHITENED_DATA)
    else:
        whitened = walk.attach(Part.WHITENED_DATA)
    walk.state.set_data(data)
    walk.messages.append(Part.DATA_MESSAGES)
    walk.up.append(upward.ABSORB_DATA)
    walk.run()
    message = walk.state.read(prior.plan.root, Field.DATA_MESSAGE)
    return LocalPosterior(prior, errors, whitened, message)


@dataclass(frozen=True, eq=False)
class LocalPosterior:
    prior: LocalPrior
    errors: _Errors
    whitened_data: Floats | None
    data_message: Floats  # the root's
    _means: dict[bytes, Floats] = field(default_factory=dict)  # by the coefficients' mean

    @property
    def log_determinant(self) -> float:
        return self.errors.log_determinant

    @property
    def gram(self) -> Floats:
        return self.data_message[:, : len(self.data_message)]

    def _walk(self, columns: int, threads: int, fill: bool) -> Walk:
        walk = self.prior.walk(columns, threads, fill)
        errors = self.errors
        assert errors.conditionals is not None, "conditioned without `keep`"
        walk.attach_errors(errors.noise, errors.nugget, errors, fill)
        walk.attach(Part.CONDITIONAL, errors.conditionals)
        return walk

    def with_data(
        self, data: Floats, threads: int, received: Received | None = None
    ) -> "LocalPosterior":
        walk = self._walk(data.shape[1], threads, fill=True)
        return _absorb(self.prior, self.errors, walk, data, received)

    def walk_down(
        self,
        coefficients: Coefficients,
        variances: bool,
        threads: int,
        targets: SortedTargets | None = None,
    ) -> Walk:
        """A walk that finds each region's posterior, or that of the regions with targets."""
        plan = self.prior.plan
        q = len(self.data_message)
        means = None if targets is None else self._all_means(coefficients, targets, threads)
        walk = self._walk(q, threads, fill=targets is None)
        walk.attach(Part.WHITENED_DATA, self.whitened_data)
        walk.state.set_root(coefficients.mean[:q], coefficients.covariance[:q, :q])
        if means is None:
            walk.temporary.append(Part.MEANS)
            walk.down.append(downward.FIND_MEANS)
        else:
            walk.attach(Part.MEANS, means)
        lent = {Field.MEAN: coefficients.mean.T}
        if variances:
            walk.temporary += [Part.REGRESSIONS, Part.VARIANCES]
            walk.down += [downward.FIND_REGRESSIONS, downward.FIND_VARIANCES]
            lent[Field.VARIANCE] = coefficients.covariance
        if plan.root:
            walk.received = {0: lent}
        if targets is not None:
            targets.bind(walk)
        return walk

    def _all_means(
        self, coefficients: Coefficients, targets: SortedTargets, threads: int
    ) -> Floats | None:
        """Every region's, which spare later predictions the way down.

        They are found once the targets reach most of a prior that can be kept. That walk also gives
        the cache back what it may have dropped.
        """
        plan = self.prior.plan
        key = coefficients.mean.tobytes()
        is_wide = plan.entries @ (targets.count > 0) > plan.entries.sum() / 3
        if is_wide and (key not in self._means or CACHE.find(plan, self.prior) is None):
            walk = self.walk_down(coefficients, False, threads)
            if walk.keeps_prior:
                walk.temporary.remove(Part.MEANS)
                means = walk.attach(Part.MEANS)
                walk.run()
                self._means.clear()
                self._means[key] = means
        return self._means.get(key)

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Floats | None]:
        return self.share_of_gradient(coefficients, threads, by_rows)[:2]

    def share_of_gradient(
        self,
        coefficients: Coefficients,
        threads: int,
        by_rows: bool,
        received: Received | None = None,
    ) -> tuple[Gradient, Floats | None, Floats]:
        """The last result is the root's message: the weights on what it inherits."""
        walk = self.walk_down(coefficients, True, threads)
        plan = self.prior.plan
        shares = self.errors.shares
        rows = np.empty((plan.size if by_rows or shares is not None else 0, 3))
        if len(rows):
            walk.state.set_results(rows)
        walk.received = received or walk.received
        walk.messages.append(Part.MESSAGES)
        walk.up.append(gradient.DIFFERENTIATE)
        walk.state.pack_factors()
        walk.run()
        by_nugget, by_jitter, sums = walk.state.derivatives()
        weights = rows[:, 0]
        by_error = (weights**2 - (rows[:, 1] - rows[:, 2])) / 2
        if shares is not None:
            by_nugget = float(shares @ by_error)
        return (
            self.prior.covariance.gradient(sums, walk.jitter * by_jitter, by_nugget),
            np.c_[weights, by_error] if by_rows else None,
            walk.state.read(plan.root, Field.MESSAGE),
        )

    def at_stubs(
        self, coefficients: Coefficients, variances: bool, threads: int
    ) -> dict[int, Coefficients]:
        """For the top of a tree: the posterior of what each subtree is given."""
        walk = self.walk_down(coefficients, variances, threads)
        by_stub = {}

        def collect(first: int, last: int) -> None:
            for stub in (first + np.flatnonzero(walk.plan.tree.is_leaf[first:last])).tolist():
                mean = walk.state.read(stub, Field.MEAN).T
                by_stub[stub] = Coefficients(mean, walk.state.read(stub, Field.VARIANCE))

        walk.up.append(collect)
        walk.run()
        return by_stub

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        walk = self.walk_down(coefficients, True, threads)
        return _collect(walk, precision.COLLECT_PRECISIONS, (self.prior.plan.size, 3))

    def solve(self, mean: Floats, threads: int) -> Floats:
        walk = self.walk_down(Coefficients(mean, np.zeros(self.gram.shape)), False, threads)
        return _collect(walk, precision.COLLECT_SOLUTION, (self.prior.plan.size, mean.shape[1]))

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        means = coefficients.mean.shape[1]
        columns = np.hstack([columns, np.zeros((len(points), len(self.gram) - columns.shape[1]))])
        targets = assign_targets(self.prior.plan, points, columns, threads)
        walk = self.walk_down(coefficients, variances, threads, targets)
        results = np.empty((means + variances, len(points)))
        results[:, targets.order] = _collect(walk, predict.PREDICT, results.shape)
        results[means:] = np.maximum(results[means:], 0)
        return results


def _collect(walk: Walk, step: Step, shape: tuple[int, ...]) -> Floats:
    results = np.empty(shape)
    walk.state.set_results(results)
    walk.up.append(step)
    walk.run()
    return results


def draw_prior(
    plan: Plan,
    covariance: Covariance,
    noise: Floats | None,
    nugget: float,
    count: int,
    rng: np.random.Generator,
    threads: int,
) -> Floats:
    """Field plus errors at the plan's points, in the caller's order: n x count."""
    solver = LocalSolver(plan)
    variance = covariance.variance
    noise = None if noise is None else solver.place(noise)

    def attempt(jitter: Jitter) -> Floats:
        normals = rng.standard_normal((plan.size + plan.panels.rank.sum(), count))
        prior = solver.prior(covariance, jitter.features, keep=False)
        return prior.draw(noise, nugget + jitter.observations * variance, normals, threads)

    return solver.collect(with_least_jitter(attempt, variance, nugget))


def require_room_for_leaf(rows: int) -> None:
    """Before any work that leads up to one dense matrix."""
    require_memory(24.0 * rows**2, f"A region with {rows:,} observations and features", _SPLIT_IT)


def _require_room(plan: Plan) -> None:
    largest = plan.entries.argmax()
    require_memory(
        8 * plan.entries[largest] * (3 if plan.tree.is_leaf[largest] else 6),
        f"A region with {plan.inherited[largest] + plan.own[largest]:,} observations and features",
        _SPLIT_IT,
    )
