"""A fitted model's numbers, and the questions that can be put to them. Inputs are checked already."""

from dataclasses import dataclass, replace

import numpy as np

from mralp.engine.arrays import Floats
from mralp.engine.covariance import Covariance
from mralp.engine.downward import Posterior
from mralp.engine.joint import posterior_covariance, prior_covariance
from mralp.engine.plan import Plan
from mralp.engine.upward import sweep_up
from mralp.kernels import Kernel
from mralp.layout import Layout
from mralp.likelihood import Evaluation, Likelihood
from mralp.parameters import Values, covariance_at, named_gradient
from mralp.trend import Trend

_COLUMNS_AT_ONCE = 32
_TARGETS_AT_ONCE = 1_000_000
_TAPERED_TARGETS_AT_ONCE = 100_000


@dataclass(eq=False)
class Fitted:
    layout: Layout
    trend: Trend
    kernel: Kernel
    values: Values
    likelihood: Likelihood
    evaluation: Evaluation

    @property
    def plan(self) -> Plan:
        return self.likelihood.plan

    @property
    def covariance(self) -> Covariance:
        return self.evaluation.evidence.covariance

    @property
    def coefficients(self) -> Floats:
        offset = self.likelihood.sample.least_squares
        return self.trend.to_user_units @ (offset + self.evaluation.trend)[:, 0]

    def posterior(self, threads: int) -> Posterior:
        """Made on first use: those who only want likelihoods never pay for its memory."""
        if self.evaluation.evidence.conditionals is None:
            self.evaluation = self.likelihood(self.covariance, threads, keep=True)
        return self.evaluation.posterior()

    def _targets(self, variables: Floats) -> tuple[Floats, Floats, Floats]:
        """The points, their data columns, and the least-squares trend that the engine never saw."""
        basis = self.trend.basis(variables)
        offset = basis @ self.likelihood.sample.least_squares[:, 0]
        return self._points(variables), np.c_[basis, np.zeros(len(basis))], offset

    def _points(self, variables: Floats) -> Floats:
        return variables[:, : self.layout.dimensions]

    def predict(self, variables: Floats, variances: bool, threads: int) -> Floats:
        """The mean, and the variance if asked for, as rows."""
        results = np.empty((1 + variances, len(variables)))
        size = _TARGETS_AT_ONCE if self.plan.sparsity is None else _TAPERED_TARGETS_AT_ONCE
        for first in range(0, len(variables), size):
            points, columns, offset = self._targets(variables[first : first + size])
            part = results[:, first : first + size]
            part[:] = self.posterior(threads).predict(points, columns, variances, threads)
            part[0] += offset
        return results

    def predictive_covariance(self, variables: Floats, threads: int) -> Floats:
        if not len(variables):
            return np.empty((0, 0))
        points, columns, _ = self._targets(variables)
        matrix = posterior_covariance(self.posterior(threads), points, columns, threads)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        return matrix

    def prior_covariance(self, a: Floats, b: Floats | None, threads: int) -> Floats:
        other = None if b is None else self._points(b)
        return prior_covariance(self.plan, self.covariance, self._points(a), other, threads)

    def solve(self, columns: Floats, threads: int) -> Floats:
        order, results = self.plan.tree.order, np.empty(columns.shape)
        for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
            data = columns[order, first : first + _COLUMNS_AT_ONCE]
            evidence = sweep_up(self.plan, self.covariance, data, threads, keep=True)
            identity = np.eye(data.shape[1])
            solved = Posterior(evidence, -identity, 0 * identity).weighted_residuals(threads)
            results[order, first : first + _COLUMNS_AT_ONCE] = solved
        return results

    def evaluate(
        self, kernel: Kernel, values: Values, responses: Floats | None, gradient: bool, threads: int
    ) -> tuple[Floats, list[Values], float]:
        """Each response's log-likelihood and gradient, and what had to be added to the nugget."""
        sample = self.likelihood.sample
        covariance = covariance_at(kernel, values, sample.noise)
        results, gradients, added = [], [], 0.0
        for first in range(0, 1 if responses is None else responses.shape[1], _COLUMNS_AT_ONCE):
            likelihood = self.likelihood
            if responses is not None:
                part = responses[:, first : first + _COLUMNS_AT_ONCE]
                likelihood = Likelihood(replace(sample, values=part), self.plan)
            found = likelihood(covariance, threads, keep=gradient)
            results += list(found.values)
            added = found.evidence.added_nugget
            for response in range(len(found.values) * gradient):
                gradients.append(named_gradient(values, found.gradient(threads, response)))
        return np.array(results), gradients, added
