"""The answers of one model. base.py describes the methods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._answers.base import Moments, RowAnswers
from mralp._assess import validation
from mralp._assess.diagnostics.totals import inflated_totals
from mralp._assess.folds import Folds
from mralp._assess.summary import Summary, summarise
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._data.targets import Targets
from mralp._estimate.fitted import Fitted
from mralp._estimate.state import ModelState
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Family
from mralp._model.per_row import PerRow, require_shareable
from mralp._model.predictand import Predictand, Question
from mralp._predict.averages import averages
from mralp._predict.extrapolation import target_problems
from mralp._predict.points import distribution, draws, joint_covariance
from mralp._predict.terms import TermPredictor
from mralp.reports import warn_of, warn_of_missing_effort, warn_of_values


@dataclass(frozen=True, eq=False)
class SingleAnswers(RowAnswers):
    state: ModelState
    threads: int
    verbose: bool
    link: Link | None = None  # for answers that are transformed back, though the model is not
    served: Fitted | None = None  # the model on a plan for the targets of sums, if it is at hand

    @property
    def fitted(self) -> Fitted:
        return self.state.fitted

    @property
    def family(self) -> Family:
        return self.fitted.model.family

    @property
    def observed(self) -> Sample:
        return self.fitted.observed

    def shaped(self, answer: Floats) -> Floats:
        return self.fitted.predictand(False).by_replicate(answer)

    def transformed_back(self, link: Link) -> "SingleAnswers":
        return replace(self, link=link)

    def predictand(self, is_new: bool, latent: bool = False) -> Predictand:
        predictand = self.fitted.predictand(is_new, latent)
        return predictand._replace(link=self.link or predictand.link)

    def targets(self, X: Any) -> Targets:
        targets = self.state.read(X)
        for problem in target_problems(self.state, targets):
            warn_of(problem)
        return targets

    def kriged(self, targets: Targets, variances: bool = True) -> Floats:
        return self.fitted.posterior.predict(targets, variances, self.threads, self.verbose)

    def moments_from(self, kriged: Floats, targets: Targets, predictand: Predictand) -> Moments:
        predicted = distribution(kriged, targets, predictand)
        mean, std = map(self.shaped, predicted.moments())
        warn_of_values(self.state, targets, predictand, predicted.mu, mean)
        return Moments(mean, std)

    def moments(self, X: Any, is_new: bool, latent: bool, with_std: bool) -> Moments:
        predictand = self.predictand(is_new, latent)
        targets = self.targets(X)
        kriged = self.kriged(targets, with_std or not predictand.is_linear)
        return self.moments_from(kriged, targets, predictand)

    def distribution(self, X: Any, is_new: bool, is_for_mean: bool = False) -> Distribution:
        targets = self.targets(X)
        return self.distribution_from(self.kriged(targets), targets, is_new, is_for_mean)

    def distribution_from(
        self, kriged: Floats, targets: Targets, is_new: bool, is_for_mean: bool
    ) -> Distribution:
        predictand = self.predictand(is_new)
        predicted = distribution(kriged, targets, predictand)
        shown = predicted.moments()[0] if is_for_mean else predictand.link.inverse(predicted.mu)
        warn_of_values(self.state, targets, predictand, predicted.mu, shown)
        return predicted

    def lazily(
        self, X: Any, questions: Sequence[Question], is_new: bool, latent: bool, with_std: bool
    ) -> list[Any]:
        from mralp._predict.lazy import predict_collection

        predictand = self.predictand(is_new, latent)
        variances = with_std or not predictand.is_linear
        return predict_collection([(self.state, predictand)], X, questions, variances, self.threads)

    def covariance(self, X: Any, is_new: bool, latent: bool) -> tuple[Floats, Floats]:
        predictand = self.predictand(is_new, latent)
        targets = self.targets(X)
        matrix = joint_covariance(self.fitted, targets, self.threads)
        kriged = self.kriged(targets, not predictand.is_linear)
        mean = self.moments_from(kriged, targets, predictand).mean
        means = kriged[: predictand.replicates] * targets.scale
        return mean, predictand.covariance(means, matrix, targets.shares)

    def draws(
        self, X: Any, count: int, rng: np.random.Generator, is_new: bool, latent: bool
    ) -> Floats:
        predictand = self.predictand(is_new, latent)
        targets = self.targets(X)
        joint = self.latent_draws(targets, count, rng)
        mu = joint.mean(axis=-1)
        warn_of_values(self.state, targets, predictand, mu, predictand.link.inverse(mu))
        return predictand.draws(joint, targets.shares, rng)

    def latent_draws(self, targets: Targets, count: int, rng: np.random.Generator) -> Floats:
        return draws(self.fitted, targets, count, rng, self.threads)

    def sums(self, X: Any, groups: Integers, weights: Floats, is_new: bool) -> Moments:
        expected = self.fitted.expected_value()
        if self.link is not None:  # other errors than normal ones then leave a value no mean
            expected = expected if self.family.is_conjugate else self.predictand(False)
            expected = expected._replace(link=self.link)
        new = self.predictand(True) if is_new else None
        targets = self.targets(X)
        question = targets, groups, weights, expected, new
        result = averages(self.fitted, *question, self.threads, self.served)
        warn_of_values(self.state, targets, expected, result.mu, result.each)
        for problem in inflated_totals(self.fitted, self.threads):
            warn_of(problem)
        return Moments(result.mean, np.sqrt(result.variance))

    @property
    def term_names(self) -> list[str]:
        return ["trend", *self.fitted.model.field.titles]

    def terms(self, X: Any) -> Moments:
        self.fitted.require_one_replicate("predict_terms")
        targets = self.targets(X)
        return Moments(*TermPredictor(self.fitted, self.threads).all_terms(targets))

    def held_out(self, X: Any, y: Any, per_row: PerRow) -> tuple[Distribution, Responses]:
        targets = self.targets(X)
        rows = self.held_out_rows(self.family, targets, y, per_row)
        return self.new_values(targets, rows), rows.responses

    def held_out_rows(self, family: Family, targets: Targets, y: Any, per_row: PerRow) -> Sample:
        transform = self.fitted.model.transform
        replicates = self.observed.replicates
        values = checks.replicates(y, len(targets.points))
        if values.shape[1] != replicates:
            raise ValueError(
                f"y must have {replicates:,} column(s), as in the fit; got shape {values.shape}."
            )
        if not len(values):
            raise ValueError("X has no rows. Pass some held-out rows to score.")
        require_shareable(replicates, family, not transform.is_identity, per_row)
        warn_of_missing_effort(family, self.observed, per_row)
        values = family.rounded(values)
        noise, effort, sides = per_row.read(family, values[:, 0])
        if not transform.is_identity:
            try:
                transform.require_predictable(values)
                if noise is not None:
                    transform.require_in_domain(values)
            except ValueError as error:
                if self.state.choice is None or noise is not None:
                    raise
                warn_of(f"The log score is infinite, as the chosen {error}")
        return Sample(targets.points, targets.basis, values, noise, effort=effort, censored=sides)

    def new_values(self, targets: Targets, rows: Sample) -> Distribution:
        """Measured as those rows were."""
        kriged = self.kriged(targets)
        variance = np.maximum(kriged[-1] * targets.scale**2, 1e-200)
        return self.fitted.new_values(rows, (kriged[:-1] * targets.scale).T, variance)

    def here(self, question: str | None = None) -> "SingleAnswers":
        fitted = self.fitted.on_one_machine(question) if question else self.fitted.gathered()
        if fitted is self.fitted:
            return self
        return replace(self, state=replace(self.state, fitted=fitted))

    def for_few_targets(self) -> "SingleAnswers":
        return replace(self, state=replace(self.state, fitted=self.fitted.for_few_targets()))

    def each_from_the_rest(self) -> Distribution:
        return validation.each_from_the_rest(self.fitted, self.threads)

    def lone_rows(self) -> Flags:
        return validation.lone_rows(self.fitted)

    def from_other_folds(self, folds: Folds, progress: Any) -> Distribution:
        return validation.from_other_folds(self.fitted, folds, self.threads, progress)

    def summary(self, is_quick: bool = False) -> Summary:
        return summarise(self.state, self.threads, is_quick)
