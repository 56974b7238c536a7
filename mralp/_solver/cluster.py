"""The passes over a plan in parts. Only parameters and the subtrees' root matrices travel."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.likelihood import Evaluation, Likelihood
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.downward import Posterior
from mralp._solver.parts import Parts, Subtree
from mralp._solver.upward import Evidence, first_sound, sweep_up
from mralp._solver.walk import Jitter
from mralp._solver.workers import Workers


def _pack(matrix: Floats) -> Floats:
    return matrix[np.tri(len(matrix), dtype=bool)]


def _unpack(entries: Floats) -> Floats:
    """A symmetric matrix from its lower triangle."""
    size = int((2 * len(entries)) ** 0.5)
    matrix, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    matrix[lower] = matrix.T[lower] = entries
    return matrix


def _sweep(subtree: Subtree, covariance: Covariance, jitter: Jitter, keep: bool) -> Any:
    """A failure is an answer here, and not an error for the scheduler to log."""
    try:
        covariance = replace(covariance, noise=subtree.noise)
        return sweep_up(subtree.plan, covariance, subtree.data, 1, keep, [jitter])
    except np.linalg.LinAlgError as error:
        return str(error)


def _message(found: Any) -> Any:
    return found if isinstance(found, str) else (found.log_determinant, _pack(found.gram))


def _differentiate(found: Evidence, mean: Floats, variance: Floats) -> tuple[Gradient, Floats]:
    gradient, weights = Posterior(found, mean, _unpack(variance)).share_of_gradient(1, {})
    return gradient, _pack(weights)


def predict_in(
    found: Evidence, mean: Floats, variance: Floats, *pieces: tuple[Floats, Floats]
) -> list[Floats]:
    """The results for each of several sets of points and their data columns."""
    posterior, variances = Posterior(found, mean, _unpack(variance)), bool(len(variance))
    points, columns = (np.vstack(each) for each in zip(*pieces, strict=True))
    results = np.empty((1 + variances, len(points)))
    for part in found.plan.sizes.chunks(len(points)):
        results[:, part] = posterior.predict(points[part], columns[part], variances, 1)
    return np.hsplit(results, np.cumsum([len(piece[0]) for piece in pieces[:-1]], dtype=int))


@dataclass(frozen=True, eq=False)
class SpreadEvidence:
    workers: Workers
    parts: Parts
    top: Evidence
    below: list[Any]  # futures of the subtrees' evidence
    covariance: Covariance
    log_determinant: float

    @property
    def size(self) -> int:
        return self.parts.sizes.rows

    @property
    def gram(self) -> Floats:
        return self.top.gram

    @property
    def conditionals(self) -> Floats | None:
        return self.top.conditionals

    @property
    def added_nugget(self) -> float:
        return self.top.added_nugget


class SpreadLikelihood:
    """Algorithm 5."""

    def __init__(self, source: Any, parts: Parts, recipe: tuple[Any, Covariance, int]) -> None:
        self.sample, self.sizes = source.sample, parts.sizes
        self._source, self._parts, self._recipe = source, parts, recipe

    def on_one_machine(self, question: str, threads: int) -> Likelihood:
        """The same plan, made again here."""
        self._source.require_rows(question)
        approximation, covariance, seed = self._recipe
        plan = approximation._plan(self.sample.points, covariance, seed, threads)
        return Likelihood(self.sample, plan)

    def __call__(
        self, covariance: Covariance, threads: int, keep: bool = False, rescale: bool = False
    ) -> Evaluation:
        """Every part must have the same jitter, so all start again if one fails."""

        def attempt(jitter: Jitter) -> Evaluation:
            found, sample = self._sweep(covariance, jitter, threads, keep), self.sample
            terms = sample.basis.shape[1]
            return Evaluation(found, terms, sample.restricted, rescale, SpreadPosterior)

        return first_sound(attempt)

    def _sweep(
        self, covariance: Covariance, jitter: Jitter, threads: int, keep: bool
    ) -> SpreadEvidence:
        workers, parts, light = self._source.workers, self._parts, replace(covariance, noise=None)
        below = [
            workers.submit(_sweep, each, light, jitter, keep, held=True) for each in parts.subtrees
        ]
        messages = workers.extract(_message, below)
        for message in messages:
            if isinstance(message, str):
                raise np.linalg.LinAlgError(message)
        grams = {stub: _unpack(gram) for stub, (_, gram) in zip(parts.stubs, messages, strict=True)}
        data = np.empty((0, self.sample.basis.shape[1] + 1))
        top = sweep_up(parts.top, light, data, threads, keep, [jitter], grams)
        log_determinant = top.log_determinant + sum(share for share, _ in messages)
        return SpreadEvidence(workers, parts, top, below * keep, covariance, log_determinant)


class SpreadPosterior:
    """Algorithm 6, and the gradient."""

    def __init__(self, evidence: SpreadEvidence, coefficients: Floats, covariance: Floats) -> None:
        self.evidence, self._top = evidence, Posterior(evidence.top, coefficients, covariance)

    def handed_down(self, threads: int, variances: bool) -> list[tuple[Any, Floats, Floats]]:
        """For each subtree: its evidence, and the posterior of what it is given."""
        given, stubs = self._top.at_leaves(threads, variances), self.evidence.parts.stubs
        pairs = zip(stubs, self.evidence.below, strict=True)
        return [(found, given[stub][0], _pack(given[stub][1])) for stub, found in pairs]

    def gradient(self, threads: int) -> Gradient:
        shares = self.evidence.workers.each(
            _differentiate, *zip(*self.handed_down(threads, True), strict=True)
        )
        pairs = zip(self.evidence.parts.stubs, shares, strict=True)
        top, _ = self._top.share_of_gradient(threads, {s: _unpack(w) for s, (_, w) in pairs})
        return reduce(Gradient.plus, (share for share, _ in shares), top)

    def predict(self, points: Floats, columns: Floats, variances: bool, threads: int) -> Floats:
        workers, top, places, futures = self.evidence.workers, self.evidence.parts.top, [], []
        dealt = top.tree.deal(points, threads, top.frame)
        for rows, given in zip(dealt, self.handed_down(threads, variances), strict=True):
            if len(rows):
                places.append(rows)
                futures.append(workers.submit(predict_in, *given, (points[rows], columns[rows])))
        results = np.empty((1 + variances, len(points)))
        for rows, (found,) in zip(places, workers.gather(futures), strict=True):
            results[:, rows] = found
        return results
