"""The log-likelihood of a fitted model's plan at other parameters, responses or known errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._fit.fitted import Fitted, column_chunks
from mralp._fit.likelihood import Evaluation, Sample, least_squares_of
from mralp._fit.parameters import NUGGET, Parameters, Values


class Outcome(NamedTuple):
    """For one response."""

    value: float
    gradient: dict[str, Any]  # by the names that users know; empty unless it was asked for
    added_nugget: float


@dataclass(frozen=True, eq=False)
class Reevaluation:
    fitted: Fitted
    parameters: Parameters
    values: Values
    gradient: bool
    by_rows: bool
    threads: int

    def __call__(self, responses: Floats | None, noise: Floats | None) -> list[Outcome]:
        """Both are in the user's units, and None leaves them as fitted."""
        is_by_row = self.by_rows or responses is not None or noise is not None
        if self.fitted.observation.is_plain or not is_by_row:
            offset, found = self.fitted.sample.log_jacobian, self._gaussian(responses, noise)
            return [each._replace(value=each.value + offset) for each in found]
        observed = self.fitted.observed.gathered()
        observed = observed if noise is None else replace(observed, noise=noise)
        columns = (observed.values if responses is None else responses).T
        return [
            self._measured(replace(observed, values=y[:, None]), noise is not None) for y in columns
        ]

    def stacked(self, outcomes: list[Outcome]) -> dict[str, Any]:
        """The gradients of several responses."""
        names, size = self.parameters.by_name(self.values), self.fitted.sample.size
        found = {name: np.array([each.gradient[name] for each in outcomes]) for name in names}
        for name in ("y", "noise_variance") if self.by_rows else ():
            found[name] = np.reshape([each.gradient[name] for each in outcomes], (-1, size)).T
        return found

    def _measured(self, observed: Sample, new_noise: bool) -> Outcome:
        """Through the transform and the surfaces. A row's known error follows its value."""
        observation, y = self.fitted.observation, observed.values[:, 0]
        sample, warp = observation.gaussian(observed), observation.warp
        noise = sample.noise if new_noise or warp is not None else None
        (found,) = self._gaussian(sample.values, noise)
        if self.by_rows:
            slope = observation.slope(y) / observation.scales(observed.points)[0]
            by_value, by_noise = found.gradient["y"] * slope, found.gradient["noise_variance"]
            if warp is not None:
                by_value += warp.bend(y) * (1 + 2 * by_noise * sample.error_variances(0))
            found.gradient.update(y=by_value, noise_variance=by_noise * slope**2)
        return found._replace(value=found.value + sample.log_jacobian)

    def _gaussian(self, responses: Floats | None, noise: Floats | None) -> Iterator[Outcome]:
        for evaluation in self._evaluations(responses, noise):
            for response, value in enumerate(evaluation.values):
                gradient = self._gradient(evaluation, response) if self.gradient else {}
                yield Outcome(float(value), gradient, evaluation.added_nugget)

    def _evaluations(self, responses: Floats | None, noise: Floats | None) -> Iterator[Evaluation]:
        """A few responses at a time.

        Whatever is as fitted is not computed again: the prior, or the errors' part as well.
        """
        fitted, threads, nugget = self.fitted, self.threads, self.values[NUGGET]
        covariance = self.parameters.covariance(self.values)
        likelihood, found, prior = fitted.likelihood, None, None
        if covariance.equals(fitted.covariance):
            held = fitted.evaluation(threads, keep=False)
            prior = held.prior
            if noise is None and nugget == fitted.nugget and held.kept:
                found = held
        if noise is not None:
            likelihood = likelihood.with_noise(noise)
        if responses is None:
            yield found or likelihood(covariance, nugget, threads, keep=self.gradient, known=prior)
            return
        chunks = column_chunks(responses.shape[1])
        keep = self.gradient or len(chunks) > 1
        for part in chunks:
            data = likelihood.data_for(responses[:, part])[0]
            if found is None:
                with_data = replace(likelihood, data=data)
                found = with_data(covariance, nugget, threads, keep=keep, known=prior)
            else:
                found = found.with_data(data, threads)
            yield found

    def _gradient(self, evaluation: Evaluation, response: int) -> dict[str, Any]:
        gradient, rows = evaluation.gradient(self.threads, response, self.by_rows)
        named = self.parameters.by_name(self.parameters.gradient(self.values, gradient))
        if self.by_rows:
            weights, precision = self.fitted.likelihood.solver.collect(rows).T
            by_values = -weights
            if self.fitted.sample.ordinary:  # the trend follows them, and is not at its optimum
                basis = self.fitted.likelihood.solver.collect(self.fitted.likelihood.data)[:, :-1]
                by_values -= basis @ least_squares_of(basis, by_values)
            named |= {"y": by_values, "noise_variance": (weights**2 - precision) / 2}
        return named
