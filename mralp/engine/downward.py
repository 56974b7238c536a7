"""The downward pass (Algorithm 4), and what it gives: gradients, solves and predictions."""

from dataclasses import dataclass

import numpy as np

from mralp._core import downward, gradient, precision, predict
from mralp._core.state import Part
from mralp.engine.arrays import Floats
from mralp.engine.covariance import Gradient
from mralp.engine.targets import aim
from mralp.engine.upward import Evidence
from mralp.engine.walk import Walk


@dataclass(frozen=True, eq=False)
class Posterior:
    """The model given its data, with residuals = -data @ coefficients.

    For data [X, y] the coefficients are (β, -1), and their covariance is that of β with a border
    of zeros.
    """

    evidence: Evidence
    coefficients: Floats  # q x s: one posterior mean for each column
    coefficient_covariance: Floats

    def walk(self, threads: int, variances: bool) -> Walk:
        found, conditionals = self.evidence, self.evidence.conditionals
        assert conditionals is not None
        walk = Walk(found.plan, found.covariance, found.data, found.jitter, threads)
        walk.state.attach(Part.CONDITIONAL, 0, len(found.plan.own), lambda _: conditionals)
        walk.state.set_root(self.coefficients, self.coefficient_covariance if variances else None)
        return walk

    def gradient(self, threads: int) -> Gradient:
        """Of the log-likelihood, for one column."""
        walk, jitter = self.walk(threads, variances=True), self.evidence.jitter
        walk.run([Part.POSTERIOR], downward.condition, gradient.differentiate, Part.WEIGHTS)
        (_, by_nugget, by_jitter), sums = np.split(walk.state.totals.sum(axis=0), [3])
        jittered = jitter.features * by_jitter + jitter.observations * by_nugget
        return self.evidence.covariance.gradient(sums, jittered, by_nugget)

    def leave_one_out(self, threads: int) -> Floats:
        """Each observation's error and its variance when it is left out: 2 x n, in their order."""
        walk, plan = self.walk(threads, variances=True), self.evidence.plan
        found = np.empty((plan.size, 2))
        walk.state.set_results(found)
        walk.run([Part.POSTERIOR], downward.condition, precision.collect)
        covariance = self.evidence.covariance
        # The precision is zero where one row alone determines a coefficient of the trend.
        noise = covariance.nugget + (0 if covariance.noise is None else covariance.noise.max())
        variance = 1 / np.maximum(found[:, 1], 1e-12 / (covariance.variance + noise))
        results = np.empty((2, plan.size))
        results[:, plan.tree.order] = found[:, 0] * variance, variance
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
        targets = aim(walk, points, columns, tapered=True)
        means = self.coefficients.shape[1]
        found = np.empty((means + variances, len(points)))
        walk.state.set_results(found)
        walk.run([Part.POSTERIOR], downward.condition, predict.predict)
        results = np.empty_like(found)
        results[:, targets.order] = found
        results[means:] = np.maximum(results[means:], 0)
        return results
