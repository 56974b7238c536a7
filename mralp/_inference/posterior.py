"""The field, given Gaussian rows: the data themselves, or the sites that stand in for them."""

from dataclasses import dataclass, replace

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample, column_chunks
from mralp._data.targets import Targets
from mralp._inference.evaluation import Evaluation
from mralp._inference.likelihood import Likelihood
from mralp._model.families.sites import Cavities
from mralp._progress import progress_bar
from mralp._solver.covariance import Covariance
from mralp._solver.local import LocalPosterior
from mralp._solver.protocol import Coefficients, Prior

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
    _evaluation: Evaluation | None = None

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
                known=known,
            )
            self._evaluation = evaluation
            self.prior = evaluation.prior
        return evaluation

    def on(self, likelihood: Likelihood) -> "GaussianPosterior":
        """On a solver for the same rows, and with none of its memory."""
        return replace(self, likelihood=likelihood, prior=None, _evaluation=None)

    def log_likelihood(self, threads: int) -> float:
        return self.evaluation(threads, keep=False).value + self.offset

    def cavities(self, threads: int) -> Cavities:
        """Under maximum likelihood the trend counts as known, and under REML it does not."""
        evaluation = self.evaluation(threads)
        coefficients = evaluation.coefficients(uncertain=self.likelihood.method == "reml")
        placed = evaluation.posterior.precisions(coefficients, threads)
        weights, inner, explained = self.likelihood.solver.collect(placed).T
        errors = self.sample.error_variances(self.nugget)
        variance = self.covariance.variance
        total = 1 / np.maximum(inner - explained, 1e-6 / (variance + errors))
        mean = self.sample.values[:, 0] - weights * total
        return Cavities(mean, np.maximum(total - errors, 1e-12 * variance))

    def local_posterior(self, threads: int) -> tuple[LocalPosterior, Coefficients]:
        """Of the first replicate alone: the others have the same uncertainty."""
        evaluation = self.evaluation(threads)
        if self.sample.replicates > 1:
            first = self.likelihood.with_responses(self.sample.values[:, :1])[0]
            evaluation = first.like(evaluation, threads)
        assert isinstance(evaluation.posterior, LocalPosterior)
        return evaluation.posterior, evaluation.coefficients()

    def predict(
        self,
        targets: Targets,
        variances: bool,
        threads: int,
        verbose: bool = False,
        responses: Floats | None = None,
    ) -> Floats:
        """As rows: a mean for each replicate or other response, and the variance if asked for."""
        evaluation = self.evaluation(threads)
        least_squares = self.sample.least_squares
        if responses is not None:
            others, least_squares = self.likelihood.with_responses(responses)
            evaluation = others.like(evaluation, threads)
        size = len(targets.points)
        means = least_squares.shape[1]
        last = evaluation.blocks[-1]
        results = np.empty((means + variances, size))
        shown = verbose and size > _LONG_PREDICTION
        with progress_bar(shown, "Predicting", "points", size) as progress:
            for chunk in self.likelihood.solver.sizes.chunks(size):
                part = targets.take(chunk)
                first = 0
                for block in evaluation.blocks:
                    question = part.points, part.basis, variances and block is last
                    answers = block.posterior.predict(block.coefficients(), *question, threads)
                    results[first : first + len(answers), chunk] = answers
                    first += len(answers)
                results[:means, chunk] += least_squares.T @ part.basis.T
                progress.update(len(part.points))
        return results

    def solve(self, columns: Floats, threads: int) -> Floats:
        solver = self.likelihood.solver
        posterior = self.local_posterior(threads)[0]
        results = np.empty(columns.shape)
        for part in column_chunks(columns.shape[1]):
            other = posterior.with_data(solver.place(columns[:, part]), threads)
            solved = other.solve(-np.eye(len(other.gram)), threads)
            results[:, part] = solver.collect(solved)
        return results
