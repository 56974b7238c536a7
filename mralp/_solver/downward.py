"""The downward pass (Algorithm 4), and what it gives: gradients, solves and predictions."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mralp._core import downward, gradient, precision, predict
from mralp._core.arrays import Floats
from mralp._core.state import Part, State
from mralp._solver.covariance import Gradient
from mralp._solver.targets import assign_targets
from mralp._solver.upward import Evidence
from mralp._solver.walk import Walk


@dataclass(frozen=True, eq=False)
class Posterior:
    """The model given its data, with residuals = -data @ coefficients.

    For data [X, y] the coefficients are (β, -1), and their covariance is that of β with a border
    of zeros. In a subtree the inherited features follow them.
    """

    evidence: Evidence
    coefficients: Floats  # q x s: one posterior mean for each column
    coefficient_covariance: Floats

    def walk(self, threads: int, variances: bool) -> Walk:
        found, conditionals = self.evidence, self.evidence.conditionals
        assert conditionals is not None
        walk = Walk(found.plan, found.covariance, found.data, found.jitter, threads)
        walk.state.attach(Part.CONDITIONAL, 0, len(found.plan.own), lambda _: conditionals)
        q, variance = found.data.shape[1], self.coefficient_covariance
        walk.state.set_root(self.coefficients[:q], variance[:q, :q] if variances else None)
        walk.handed = {"mean": self.coefficients.T} | ({"variance": variance} if variances else {})
        return walk

    def gradient(self, threads: int) -> Gradient:
        """Of the log-likelihood, for one column."""
        return self.share_of_gradient(threads, {})[0]

    def share_of_gradient(
        self, threads: int, incoming: Mapping[int, Floats]
    ) -> tuple[Gradient, Floats]:
        """For a part of a tree, given its stubs' weights: its share, and its own weights."""
        walk, jitter = self.walk(threads, variances=True), self.evidence.jitter
        walk.incoming = incoming
        walk.run([Part.POSTERIOR], downward.condition, gradient.differentiate, Part.WEIGHTS)
        (_, by_nugget, by_jitter), sums = np.split(walk.state.totals.sum(axis=0), [3])
        jittered = jitter.features * by_jitter + jitter.observations * by_nugget
        weights = np.tril(walk.state.read(walk.plan.root, "message"))
        return self.evidence.covariance.gradient(sums, jittered, by_nugget), weights

    def at_leaves(self, threads: int, variances: bool) -> dict[int, tuple[Floats, Floats]]:
        """For a tree of stubs: the coefficients and their covariance for each one's subtree."""
        walk, found = self.walk(threads, variances), {}

        def collect(state: State, first: int, last: int, _: int) -> int:
            for leaf in (first + np.flatnonzero(walk.plan.tree.is_leaf[first:last])).tolist():
                found[leaf] = state.read(leaf, "mean").T, state.read(leaf, "variance")
            return -1

        walk.run([Part.POSTERIOR], downward.condition, collect)
        return found

    def precisions(self, threads: int) -> Floats:
        """3 x n, in the caller's order, with P = Σ⁻¹ less what the trend takes.

        The rows are P y, the diagonal of P if the features were known, and what their doubt takes.
        """
        walk, plan = self.walk(threads, variances=True), self.evidence.plan
        found, results = np.empty((plan.size, 3)), np.empty((3, plan.size))
        walk.state.set_results(found)
        walk.run([Part.POSTERIOR], downward.condition, precision.collect)
        results[:, plan.tree.order] = found.T
        return results

    def weighted_residuals(self, threads: int) -> Floats:
        """Σ⁻¹ residuals, n x s, in the plan's order."""
        walk = self.walk(threads, variances=False)
        results = np.empty((self.evidence.plan.size, self.coefficients.shape[1]))
        walk.state.set_results(results)
        walk.run([Part.POSTERIOR], downward.condition, downward.collect_solution)
        return results

    def predict(self, points: Floats, columns: Floats, variances: bool, threads: int) -> Floats:
        """Rows of the s means of field + columns @ coefficients, and the variance if asked for."""
        walk = self.walk(threads, variances)
        targets = assign_targets(walk, points, columns, tapered=True)
        means = self.coefficients.shape[1]
        found = np.empty((means + variances, len(points)))
        walk.state.set_results(found)
        walk.run([Part.POSTERIOR], downward.condition, predict.predict)
        results = np.empty_like(found)
        results[:, targets.order] = found
        results[means:] = np.maximum(results[means:], 0)
        return results
