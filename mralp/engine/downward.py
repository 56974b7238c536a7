"""The downward pass (Algorithm 4), and what it gives: gradients, solves and predictions."""

from dataclasses import dataclass

import numpy as np

from mralp._core import downward, gradient, predict
from mralp._core.state import Part
from mralp.engine.arrays import Floats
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

    def gradient(self, threads: int) -> Floats:
        """∂ log-likelihood / ∂(log variance, log length scale, nugget), for one column."""
        walk = self.walk(threads, variances=True)
        walk.run([Part.POSTERIOR], downward.condition, gradient.differentiate, Part.WEIGHTS)
        _, by_nugget, by_jitter, by_variance, by_length = walk.state.totals.sum(axis=0)
        covariance, jitter = self.evidence.covariance, self.evidence.jitter
        jittered = jitter.features * by_jitter + jitter.observations * by_nugget
        return np.array([by_variance + covariance.variance * jittered, by_length, by_nugget])

    def weighted_residuals(self, threads: int) -> Floats:
        """Σ⁻¹ residuals, n x s, in the plan's order."""
        walk = self.walk(threads, variances=False)
        results = np.empty((self.evidence.plan.size, self.coefficients.shape[1]))
        walk.state.set_results(results)
        walk.run([Part.POSTERIOR], downward.condition, downward.collect_solution)
        return results

    def predict(self, points: Floats, columns: Floats, variances: bool, threads: int) -> Floats:
        """Mean, and variance if asked for, of field + columns @ coefficients: 1 or 2 x m."""
        walk = self.walk(threads, variances)
        targets = aim(walk, points, columns, tapered=True)
        found = np.empty((1 + variances, len(points)))
        walk.state.set_results(found)
        walk.run([Part.POSTERIOR], downward.condition, predict.predict)
        results = np.empty_like(found)
        results[:, targets.order] = found
        results[1:] = np.maximum(results[1:], 0)
        return results
