"""The log-likelihood of a fitted model's plan at other parameters, responses or known errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample, column_chunks, least_squares_of
from mralp._estimate.fitted import Fitted
from mralp._inference.evaluation import Evaluation
from mralp._inference.propagation import Propagation, tight
from mralp._model.component import Derivatives
from mralp._model.families.domain import require_possible
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Values
from mralp._model.zeros import with_other_values


class Outcome(NamedTuple):
    """For one replicate, or for the sum of several."""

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
            offset = self.fitted.posterior.offset
            outcomes = self._gaussian(responses, noise, summed)
            return [each._replace(value=each.value + offset) for each in outcomes]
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
        gradients = {name: np.array([each.gradient[name] for each in outcomes]) for name in names}
        for name in ("y", "noise_variance") if self.by_rows else ():
            gradients[name] = np.reshape([each.gradient[name] for each in outcomes], (-1, size)).T
        return gradients

    def _measured(self, observed: Sample, new_noise: bool) -> Outcome:
        """Through the transform and the surfaces. A row's known error follows its value."""
        model = self.fitted.model
        sample = model.gaussian(observed)
        noise = sample.noise if new_noise or not model.transform.is_identity else None
        (outcome,) = self._gaussian(sample.values, noise, summed=False)
        if self.by_rows:
            self._to_user_units(outcome.gradient, observed, sample)
        return outcome._replace(value=outcome.value + model.log_jacobian(observed))

    def _to_user_units(self, gradient: dict[str, Any], observed: Sample, sample: Sample) -> None:
        model = self.fitted.model
        y, _, censored, _ = observed.responses
        slope = model.transform.slope(y) / model.local_variance.factors(observed.points)[0]
        by_value = gradient["y"] * slope
        by_noise = gradient["noise_variance"]
        by_value += model.transform.bend(y) * (
            (censored == 0) + 2 * by_noise * sample.error_variances(0)
        )
        gradient.update(y=by_value, noise_variance=by_noise * slope**2)

    def _with_sites(self, responses: Floats | None, noise: Floats | None) -> Iterator[Outcome]:
        """Each column is swept to its own fixed point, from the fitted cavities."""
        model = self.model
        if self.by_rows and "noise_variance" not in model.family.arguments:
            raise ValueError(
                f'by_rows has no meaning with family="{model.family.identifier}", whose values '
                "have no added error. Leave it out."
            )
        fitted = self.fitted.inference(self.threads)
        assert isinstance(fitted, Propagation)
        start = fitted.cavities if responses is None else fitted.cavities._replace(anchor=None)
        prior = self.fitted.posterior.prior
        observed = self.fitted.observed
        observed = observed if noise is None else replace(observed, noise=noise)
        for y in (observed.values if responses is None else responses).T:
            measured = with_other_values(model, observed, y)
            require_possible(model.family, measured.responses)
            rows = model.gaussian(measured)
            log_jacobian = model.log_jacobian(measured)
            inference = Propagation(model, rows, log_jacobian, self.threads, fitted.planned, start)
            inferred = inference(self.values, tight(len(y)), prior)
            gradient = model.by_name(inferred.gradient()) if self.gradient else {}
            if self.by_rows:
                slope = inferred.tilted.slope
                total = inferred.cavities.variance + inferred.tilted.site_variance
                gradient |= {"y": -slope, "noise_variance": (slope**2 - 1 / total) / 2}
                self._to_user_units(gradient, measured, rows)
            prior = inferred.posterior.prior
            added_nugget = inferred.posterior.evaluation(self.threads).added_nugget
            yield Outcome(inferred.value, gradient, added_nugget, inferred.converged)

    def _gaussian(
        self, responses: Floats | None, noise: Floats | None, summed: bool
    ) -> Iterator[Outcome]:
        for evaluation in self._evaluations(responses, noise, summed):
            for replicate, value in (
                [(None, evaluation.value)] if summed else enumerate(evaluation.values)
            ):
                gradient = self._gradient(evaluation, replicate) if self.gradient else {}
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
        likelihood = fitted.posterior.likelihood
        evaluation = None
        prior = None
        if covariance.equals(fitted.covariance):
            held = fitted.posterior.evaluation(threads, keep=False)
            prior = held.prior
            if noise is None and nugget == fitted.nugget and held.kept:
                evaluation = held
        if noise is not None:
            likelihood = likelihood.with_noise(noise)
        hints: dict[str, Any] = {"known": prior, "for_gradient": self.gradient and not self.by_rows}
        if responses is None:
            yield evaluation or likelihood(covariance, nugget, threads, keep=self.gradient, **hints)
            return
        chunks = [slice(None)] if summed else column_chunks(responses.shape[1])
        keep = self.gradient or len(chunks) > 1
        for part in chunks:
            others = likelihood.with_responses(responses[:, part])[0]
            if evaluation is None:
                evaluation = others(covariance, nugget, threads, keep=keep, **hints)
            else:
                evaluation = others.like(evaluation, threads)
            yield evaluation

    def _gradient(self, evaluation: Evaluation, replicate: int | None) -> dict[str, Any]:
        gradient, blocks = evaluation.gradients(self.threads, replicate, self.by_rows)
        named = self.model.by_name(self.model.gradient(self.values, Derivatives(gradient, {})))
        if not self.by_rows:
            return named
        likelihood = self.fitted.posterior.likelihood
        by_noise = 0.0
        for count, rows in blocks:
            weights, by_error = likelihood.solver.collect(rows).T
            by_noise += count * by_error
        if replicate is None and len(evaluation.values) > 1:
            weights = evaluation.weights(likelihood.solver, self.threads)
        if likelihood.method == "ols":  # the trend follows the values, and is not at its optimum
            basis = likelihood.whole_basis()
            weights = weights - basis @ least_squares_of(basis, weights)
        return named | {"y": -weights, "noise_variance": by_noise}
