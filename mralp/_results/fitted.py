"""A fitted model's numbers, and the questions that they answer. Inputs are checked already."""

from dataclasses import dataclass, replace

import numpy as np

from mralp._inputs.layout import Layout, Rows
from mralp._inputs.trend import Trend
from mralp._progress import progress_bar
from mralp.engine.arrays import Floats, Integers
from mralp.engine.averages import variances_of_sums
from mralp.engine.covariance import Covariance
from mralp.engine.downward import Posterior
from mralp.engine.joint import posterior_covariance
from mralp.engine.plan import Outline, Plan
from mralp.engine.upward import sweep_up
from mralp.estimation.likelihood import Evaluation, Likelihood, Sample
from mralp.estimation.parameters import Parameters, Values

COLUMNS_AT_ONCE = 32
_LONG_PREDICTION = 100_000  # targets


@dataclass(eq=False)
class Fitted:
    layout: Layout
    trend: Trend
    parameters: Parameters
    values: Values
    likelihood: Likelihood
    evaluation: Evaluation
    _local: "Fitted | None" = None

    @property
    def plan(self) -> Plan:
        return self.likelihood.plan

    @property
    def outline(self) -> Outline:
        return self.likelihood.outline

    def on_one_machine(self, question: str, threads: int) -> "Fitted":
        """For the questions that a cluster does not answer. `plan` exists only here."""
        if self._local is None:
            if (likelihood := self.likelihood.on_one_machine(question, threads)) is self.likelihood:
                return self
            evaluation = likelihood(self.covariance, threads, keep=True)
            self._local = replace(self, likelihood=likelihood, evaluation=evaluation)
        return self._local

    @property
    def sample(self) -> Sample:
        return self.likelihood.sample

    @property
    def covariance(self) -> Covariance:
        return self.evaluation.evidence.covariance

    @property
    def coefficients(self) -> Floats:
        return self.trend.to_user_units @ (self.sample.least_squares + self.evaluation.trend)[:, 0]

    @property
    def coefficient_errors(self) -> Floats:
        turn = self.trend.to_user_units
        return np.sqrt((turn @ self.evaluation.trend_covariance * turn).sum(axis=1))

    def posterior(self, threads: int) -> Posterior:
        """Made on first use: those who only want likelihoods never pay for its memory."""
        if self.evaluation.evidence.conditionals is None:
            self.evaluation = self.likelihood(self.covariance, threads, keep=True)
        return self.evaluation.posterior()

    def _columns(self, rows: Rows, responses: int = 1) -> Floats:
        """The targets' data columns: the trend's basis, and a zero for each response."""
        return np.c_[self.trend.basis(rows.variables), np.zeros((len(rows.points), responses))]

    def predict(self, rows: Rows, variances: bool, threads: int, verbose: bool = False) -> Floats:
        """The mean, and the variance if asked for, as rows."""
        return self._krige(self.posterior(threads), self.sample, rows, variances, threads, verbose)

    def predict_from(self, responses: Floats, rows: Rows, threads: int) -> Floats:
        """One row of means for each column of other observations."""
        sample = replace(self.sample, values=responses)
        found = Likelihood(sample, self.plan)(self.covariance, threads, keep=True)
        return self._krige(found.posterior(slice(None)), sample, rows, False, threads, False)

    def _krige(
        self,
        posterior: Posterior,
        sample: Sample,
        rows: Rows,
        variances: bool,
        threads: int,
        verbose: bool,
    ) -> Floats:
        terms, means = sample.least_squares.shape
        results = np.empty((means + variances, len(rows.points)))
        shown = verbose and len(rows.points) > _LONG_PREDICTION
        with progress_bar(shown, "Predicting", "points", len(rows.points)) as progress:
            for chunk in self.outline.chunks(len(rows.points)):
                part, found = rows.part(chunk), results[:, chunk]
                columns = self._columns(part, means)
                found[:] = posterior.predict(part.points, columns, variances, threads)
                found[:means] += sample.least_squares.T @ columns[:, :terms].T
                progress.update(len(columns))
        return results

    def predictive_covariance(self, rows: Rows, threads: int) -> Floats:
        if not len(rows.points):
            return np.empty((0, 0))
        posterior = self.posterior(threads)
        matrix = posterior_covariance(posterior, rows.points, self._columns(rows), threads)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        return matrix

    def sums(self, rows: Rows, groups: Integers, weights: Floats, threads: int) -> Floats:
        """The mean and the variance of each group's weighted sum, as rows."""
        if not len(groups):
            return np.empty((2, 0))
        means = np.bincount(groups, weights * self.predict(rows, False, threads)[0])
        targets = rows.points, self._columns(rows), groups, weights
        return np.array([means, variances_of_sums(self.posterior(threads), *targets, threads)])

    def solve(self, columns: Floats, threads: int) -> Floats:
        order, results = self.plan.tree.order, np.empty(columns.shape)
        jitter = self.evaluation.evidence.jitter
        for first in range(0, columns.shape[1], COLUMNS_AT_ONCE):
            data = columns[order, first : first + COLUMNS_AT_ONCE]
            evidence = sweep_up(self.plan, self.covariance, data, threads, True, [jitter])
            identity = np.eye(data.shape[1])
            solved = Posterior(evidence, -identity, 0 * identity).weighted_residuals(threads)
            results[order, first : first + COLUMNS_AT_ONCE] = solved
        return results

    def evaluate(
        self,
        parameters: Parameters,
        values: Values,
        responses: Floats | None,
        gradient: bool,
        threads: int,
    ) -> tuple[Floats, list[Values], float]:
        """Each response's log-likelihood and gradient, and what had to be added to the nugget."""
        covariance = parameters.covariance(values, self.sample.noise)
        results, gradients, added = [], [], 0.0
        for first in range(0, 1 if responses is None else responses.shape[1], COLUMNS_AT_ONCE):
            likelihood = self.likelihood
            if responses is not None:
                part = responses[:, first : first + COLUMNS_AT_ONCE]
                likelihood = Likelihood(replace(self.sample, values=part), self.plan)
            found = likelihood(covariance, threads, keep=gradient)
            results += list(found.values)
            added = found.evidence.added_nugget
            for response in range(len(found.values) * gradient):
                gradients.append(parameters.gradient(values, found.gradient(threads, response)))
        return np.array(results), gradients, added
