"""A fitted model's numbers, and the questions that they answer. Inputs are checked already."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._fit.likelihood import Evaluation, Likelihood, Sample
from mralp._fit.parameters import Parameter, Parameters, Values
from mralp._progress import progress_bar
from mralp._solver.averages import variances_of_sums
from mralp._solver.covariance import Covariance
from mralp._solver.downward import Posterior
from mralp._solver.joint import posterior_covariance
from mralp._solver.plan import Plan, PlanSize
from mralp._solver.upward import sweep_up
from mralp.approximations import Approximation

COLUMNS_AT_ONCE = 32
_LONG_PREDICTION = 100_000  # targets


@dataclass(eq=False)
class FitRecord:
    """How a fit went."""

    approximation: Approximation
    seed: int
    free: tuple[Parameter, ...]
    evaluations: int
    problems: tuple[str, ...]
    errors: Values | None = None  # computed when first wanted


class Targets(NamedTuple):
    points: Floats
    basis: Floats  # of the trend

    def columns(self, responses: int = 1) -> Floats:
        """Their data columns: the basis, and a zero for each response."""
        return np.c_[self.basis, np.zeros((len(self.points), responses))]


@dataclass(eq=False)
class Fitted:
    parameters: Parameters
    values: Values
    record: FitRecord
    likelihood: Likelihood
    _evaluation: Evaluation | None = None
    _local: "Fitted | None" = None

    @property
    def plan(self) -> Plan:
        return self.likelihood.plan

    @property
    def sizes(self) -> PlanSize:
        return self.likelihood.sizes

    def on_one_machine(self, question: str, threads: int) -> "Fitted":
        """For the questions that a cluster does not answer. `plan` exists only here."""
        if self._local is None:
            if (likelihood := self.likelihood.on_one_machine(question, threads)) is self.likelihood:
                return self
            self._local = replace(self, likelihood=likelihood, _evaluation=None)
        return self._local

    @property
    def sample(self) -> Sample:
        return self.likelihood.sample

    @cached_property
    def covariance(self) -> Covariance:
        return self.parameters.covariance(self.values, self.sample.noise)

    def evaluation(self, threads: int, keep: bool = True) -> Evaluation:
        """At the fitted parameters. Those who only want likelihoods never pay for `keep`."""
        found = self._evaluation
        if found is None or (keep and found.evidence.conditionals is None):
            self._evaluation = found = self.likelihood(self.covariance, threads, keep=keep)
        return found

    def posterior(self, threads: int) -> Posterior:
        return self.evaluation(threads).posterior()

    def predict(
        self, targets: Targets, variances: bool, threads: int, verbose: bool = False
    ) -> Floats:
        """The mean, and the variance if asked for, as rows."""
        return self._krige(
            self.posterior(threads), self.sample, targets, variances, threads, verbose
        )

    def predict_from(self, responses: Floats, targets: Targets, threads: int) -> Floats:
        """One row of means for each column of other observations."""
        sample = replace(self.sample, values=responses)
        found = Likelihood(sample, self.plan)(self.covariance, threads, keep=True)
        return self._krige(found.posterior(slice(None)), sample, targets, False, threads, False)

    def _krige(
        self,
        posterior: Posterior,
        sample: Sample,
        targets: Targets,
        variances: bool,
        threads: int,
        verbose: bool,
    ) -> Floats:
        terms, means = sample.least_squares.shape
        results = np.empty((means + variances, len(targets.points)))
        shown = verbose and len(targets.points) > _LONG_PREDICTION
        with progress_bar(shown, "Predicting", "points", len(targets.points)) as progress:
            for chunk in self.sizes.chunks(len(targets.points)):
                part, found = (
                    Targets(targets.points[chunk], targets.basis[chunk]),
                    results[:, chunk],
                )
                columns = part.columns(means)
                found[:] = posterior.predict(part.points, columns, variances, threads)
                found[:means] += sample.least_squares.T @ columns[:, :terms].T
                progress.update(len(columns))
        return results

    def predictive_covariance(self, targets: Targets, threads: int) -> Floats:
        if not len(targets.points):
            return np.empty((0, 0))
        posterior = self.posterior(threads)
        matrix = posterior_covariance(posterior, targets.points, targets.columns(), threads)
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        return matrix

    def sums(self, targets: Targets, groups: Integers, weights: Floats, threads: int) -> Floats:
        """The mean and the variance of each group's weighted sum, as rows."""
        if not len(groups):
            return np.empty((2, 0))
        means = np.bincount(groups, weights * self.predict(targets, False, threads)[0])
        cells = targets.points, targets.columns(), groups, weights
        return np.array([means, variances_of_sums(self.posterior(threads), *cells, threads)])

    def solve(self, columns: Floats, threads: int) -> Floats:
        order, results = self.plan.tree.order, np.empty(columns.shape)
        jitter = self.evaluation(threads).evidence.jitter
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
