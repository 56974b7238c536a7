"""The log-likelihood of a fitted model's plan at other parameters, responses or known errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample, column_chunks, least_squares_of
from mralp._estimate.fitted import Fitted
from mralp._inference.evaluation import Evaluation
from mralp._inference.propagation import tight
from mralp._model.component import Derivatives
from mralp._model.families.domain import require_possible
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Values


class Outcome(NamedTuple):
    """For one field, or for the sum of several."""

    value: float
    gradient: dict[str, Any]  # by the names that users know; empty unless it was asked for
    added_nugget: float
    converged: bool = True  # of any sites


@dataclass(frozen=True, eq=False)
class Reevaluation:
    fitted: Fitted
    model: Model
    values: Values
    gradient: bool
    by_rows: bool
    threads: int

    def each(self, responses: Floats, noise: Floats | None) -> list[Outcome]:
        """For each column. Both are in the user's units, and None leaves the noise as fitted."""
        return self._outcomes(responses, noise, summed=False)

    def total(self, responses: Floats | None, noise: Floats | None) -> Outcome:
        """Of all columns together, by default the fitted ones."""
        outcomes = self._outcomes(responses, noise, summed=True)
        if len(outcomes) == 1:
            return outcomes[0]
        values, gradients, added, converged = zip(*outcomes, strict=True)
        gradient = {
            name: (np.column_stack if name == "y" else sum)([each[name] for each in gradients])
            for name in gradients[0]
        }
        return Outcome(sum(values), gradient, max(added), all(converged))

    def _outcomes(
        self, responses: Floats | None, noise: Floats | None, summed: bool
    ) -> list[Outcome]:
        if self.fitted.has_sites:
            return list(self._with_sites(responses, noise))
        is_by_row = self.by_rows or responses is not None or noise is not None
        if self.fitted.model.is_plain or not is_by_row:
            offset = self.fitted.sample.log_jacobian
            found = self._gaussian(responses, noise, summed)
            return [each._replace(value=each.value + offset) for each in found]
        observed = self.fitted.observed.gathered()
        observed = observed if noise is None else replace(observed, noise=noise)
        columns = (observed.values if responses is None else responses).T
        return [
            self._measured(replace(observed, values=y[:, None]), noise is not None) for y in columns
        ]

    def stacked(self, outcomes: list[Outcome]) -> dict[str, Any]:
        """The gradients of several responses."""
        names = self.model.by_name(self.values)
        size = self.fitted.sample.size
        found = {name: np.array([each.gradient[name] for each in outcomes]) for name in names}
        for name in ("y", "noise_variance") if self.by_rows else ():
            found[name] = np.reshape([each.gradient[name] for each in outcomes], (-1, size)).T
        return found

    def _measured(self, observed: Sample, new_noise: bool) -> Outcome:
        """Through the transform and the surfaces. A row's known error follows its value."""
        observation = self.fitted.model
        sample = observation.gaussian(observed)
        noise = sample.noise if new_noise or not observation.transform.is_identity else None
        (found,) = self._gaussian(sample.values, noise, summed=False)
        if self.by_rows:
            self._to_user_units(found.gradient, observed, sample)
        return found._replace(value=found.value + sample.log_jacobian)

    def _to_user_units(self, gradient: dict[str, Any], observed: Sample, sample: Sample) -> None:
        observation = self.fitted.model
        y, _, censored, _ = observed.responses
        slope = (
            observation.transform.slope(y) / observation.local_variance.factors(observed.points)[0]
        )
        by_value = gradient["y"] * slope
        by_noise = gradient["noise_variance"]
        if not (warp := observation.transform).is_identity:
            by_value += warp.bend(y) * ((censored == 0) + 2 * by_noise * sample.error_variances(0))
        gradient.update(y=by_value, noise_variance=by_noise * slope**2)

    def _with_sites(self, responses: Floats | None, noise: Floats | None) -> Iterator[Outcome]:
        """Each column is swept to its own fixed point, from the fitted cavities."""
        fitted = self.fitted
        threads = self.threads
        observed = self.fitted.observed
        propagate = replace(fitted.propagation(threads), model=self.model)
        if self.by_rows and "noise_variance" not in self.model.family.arguments:
            raise ValueError(
                f'by_rows has no meaning with family="{self.model.family.identifier}", whose '
                "values have no added error. Leave it out."
            )
        start = fitted.cavities(threads)
        prior = fitted.held_prior
        if responses is not None:
            start = start._replace(anchor=None)
        observed = observed if noise is None else replace(observed, noise=noise)
        for y in (observed.values if responses is None else responses).T:
            measured = replace(observed, values=y[:, None])
            require_possible(self.model.family, measured.responses)
            propagate.rows = fitted.model.gaussian(measured)
            found = propagate(self.values, start, tight(len(y)), prior)
            gradient = {}
            if self.gradient:
                gradient = self.model.by_name(found.gradient(threads))
            if self.by_rows:
                slope = found.tilted.slope
                total = found.cavities.variance + found.tilted.site_variance
                gradient |= {"y": -slope, "noise_variance": (slope**2 - 1 / total) / 2}
                self._to_user_units(gradient, measured, propagate.rows)
            prior = found.evaluation.prior
            yield Outcome(found.value, gradient, found.evaluation.added_nugget, found.converged)

    def _gaussian(
        self, responses: Floats | None, noise: Floats | None, summed: bool
    ) -> Iterator[Outcome]:
        for evaluation in self._evaluations(responses, noise, summed):
            for field, value in (
                [(None, evaluation.value)] if summed else enumerate(evaluation.values)
            ):
                gradient = self._gradient(evaluation, field) if self.gradient else {}
                yield Outcome(float(value), gradient, evaluation.added_nugget)

    def _evaluations(
        self, responses: Floats | None, noise: Floats | None, summed: bool
    ) -> Iterator[Evaluation]:
        """A few responses at a time, unless they are `summed`.

        Whatever is as fitted is not computed again: the prior, or the errors' part as well.
        """
        fitted = self.fitted
        threads = self.threads
        nugget = self.values[NUGGET]
        covariance = self.model.covariance(self.values)
        likelihood = fitted.likelihood
        found = None
        prior = None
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
        chunks = [slice(None)] if summed else column_chunks(responses.shape[1])
        keep = self.gradient or len(chunks) > 1
        for part in chunks:
            others = likelihood.with_responses(responses[:, part])[0]
            if found is None:
                found = others(covariance, nugget, threads, keep=keep, known=prior)
            else:
                found = others.like(found, threads)
            yield found

    def _gradient(self, evaluation: Evaluation, field: int | None) -> dict[str, Any]:
        gradient, blocks = evaluation.gradients(self.threads, field, self.by_rows)
        named = self.model.by_name(self.model.gradient(self.values, Derivatives(gradient, {})))
        if not self.by_rows:
            return named
        likelihood = self.fitted.likelihood
        by_noise = 0.0
        for count, rows in blocks:
            weights, precision = likelihood.solver.collect(rows).T
            by_noise += count * (weights**2 - precision) / 2
        if field is None and len(evaluation.values) > 1:
            weights = evaluation.weights(likelihood.solver, self.threads)
        if likelihood.method == "ols":  # the trend follows the values, and is not at its optimum
            basis = likelihood.whole_basis()
            weights = weights - basis @ least_squares_of(basis, weights)
        return named | {"y": -weights, "noise_variance": by_noise}
