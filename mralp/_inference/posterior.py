"""The field, given Gaussian rows: the data themselves, or the sites that stand in for them."""

from dataclasses import dataclass, replace

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample, column_chunks
from mralp._data.targets import Targets
from mralp._inference.evaluation import Evaluation, posterior_for
from mralp._inference.likelihood import Likelihood
from mralp._model.families.sites import Cavities
from mralp._progress import progress_bar
from mralp._solver.covariance import Covariance
from mralp._solver.neighbours.solver import GroupSolver
from mralp._solver.protocol import Coefficients, Posterior, Prior
from mralp._solver.sums.solver import SumSolver

_LONG_PREDICTION = 100_000  # targets
# A larger model at given parameters may be wanted for its likelihood alone, and saves the memory.
_READY_TO_PREDICT = 500_000


@dataclass(eq=False)
class GaussianPosterior:
    """The work is done when it is first needed.

    Threads may share it: what it fills in later is the same whoever computes it.
    """

    likelihood: Likelihood
    covariance: Covariance
    nugget: float
    offset: float = 0.0  # from the log-likelihood of those rows to that of what was measured
    prior: Prior | None = None  # one that may be of use, and in the end the one that was used
    keeps_prior: bool = True
    for_gradient: bool = False  # whether its next evaluation will be differentiated
    _evaluation: Evaluation | None = None
    _on_tree: "GaussianPosterior | None" = None

    @property
    def sample(self) -> Sample:
        return self.likelihood.sample

    def evaluation(self, threads: int, keep: bool = True) -> Evaluation:
        """`keep` insists that it can predict."""
        evaluation = self._evaluation
        if evaluation is None or (keep and not evaluation.kept):
            keep = keep or self.sample.size <= _READY_TO_PREDICT
            known = self.prior if evaluation is None else None
            evaluation = self.likelihood(
                self.covariance,
                self.nugget,
                threads,
                keep=keep,
                keep_prior=self.keeps_prior,
                for_gradient=self.for_gradient,
                known=known,
            )
            self._evaluation = evaluation
            self.for_gradient = False
            self.prior = evaluation.prior
        return evaluation

    def on(self, likelihood: Likelihood) -> "GaussianPosterior":
        """On a solver for the same rows, and with none of its memory."""
        return replace(self, likelihood=likelihood, prior=None, _evaluation=None, _on_tree=None)

    def log_likelihood(self, threads: int) -> float:
        return self.evaluation(threads, keep=False).value + self.offset

    def cavities(self, threads: int, rough: bool = False) -> Cavities:
        """Under maximum likelihood the trend counts as known, and under REML it does not."""
        evaluation = self.evaluation(threads)
        coefficients = evaluation.coefficients(uncertain=self.likelihood.method == "reml")
        placed = posterior_for(evaluation.posterior, rough).precisions(coefficients, threads)
        weights, inner, explained = self.likelihood.solver.collect(placed).T
        errors = self.sample.error_variances(self.nugget)
        variance = self.covariance.variance
        total = 1 / np.maximum(inner - explained, 1e-6 / (variance + errors))
        mean = self.sample.values[:, 0] - weights * total
        return Cavities(mean, np.maximum(total - errors, 1e-12 * variance))

    def for_kriging(self, threads: int) -> "GaussianPosterior":
        """Itself; or if it has neighbours in a plane, the same on their tree."""
        solver = self.likelihood.solver
        if not isinstance(solver, GroupSolver | SumSolver) or not solver.plan.kriges_on_tree:
            return self
        if self._on_tree is None:
            plan = solver.plan.for_kriging(threads)
            method = self.likelihood.method
            self._on_tree = self.on(Likelihood.on(self.sample, plan, method, solver.workers))
        return self._on_tree

    def _given(self, responses: Floats | None, threads: int) -> tuple[Evaluation, Floats]:
        """With the least-squares trend of those responses, by default its own."""
        evaluation = self.evaluation(threads)
        if responses is None:
            return evaluation, self.sample.least_squares
        others, least_squares = self.likelihood.with_responses(responses)
        return others.like(evaluation, threads), least_squares

    def first_replicate(self, threads: int) -> tuple[Posterior, Coefficients]:
        """The others have the same uncertainty."""
        responses = self.sample.values[:, :1] if self.sample.replicates > 1 else None
        evaluation = self._given(responses, threads)[0]
        return evaluation.posterior, evaluation.coefficients()

    def predictors(
        self, threads: int, responses: Floats | None = None
    ) -> tuple[list[tuple[Posterior, Coefficients]], Floats]:
        """For each block of replicates, and with their least-squares trend.

        Whichever solver kriges, the trend is that of the likelihood.
        """
        evaluation, least_squares = self._given(responses, threads)
        other = self.for_kriging(threads)
        kriging = evaluation if other is self else other._given(responses, threads)[0]
        pairs = zip(kriging.blocks, evaluation.blocks, strict=True)
        return [(block.posterior, own.coefficients()) for block, own in pairs], least_squares

    def predict(
        self,
        targets: Targets,
        variances: bool,
        threads: int,
        verbose: bool = False,
        responses: Floats | None = None,
    ) -> Floats:
        """As rows: a mean for each replicate or other response, and the variance if asked for."""
        predictors, least_squares = self.predictors(threads, responses)
        size = len(targets.points)
        means = least_squares.shape[1]
        last = predictors[-1][0]
        results = np.empty((means + variances, size))
        shown = verbose and size > _LONG_PREDICTION
        with progress_bar(shown, "Predicting", "points", size) as progress:
            for chunk in self.for_kriging(threads).likelihood.solver.sizes.chunks(size):
                part = targets.take(chunk)
                first = 0
                for posterior, coefficients in predictors:
                    question = part.points, part.basis, variances and posterior is last
                    answers = posterior.predict(coefficients, *question, threads)
                    results[first : first + len(answers), chunk] = answers
                    first += len(answers)
                results[:means, chunk] += least_squares.T @ part.basis.T
                progress.update(len(part.points))
        return results

    def solve(self, columns: Floats, threads: int) -> Floats:
        solver = self.likelihood.solver
        posterior = self.evaluation(threads).posterior
        results = np.empty(columns.shape)
        for part in column_chunks(columns.shape[1]):
            other = posterior.with_data(solver.place(columns[:, part]), threads)
            solved = other.solve(-np.eye(len(other.gram)), threads)
            results[:, part] = solver.collect(solved)
        return results
