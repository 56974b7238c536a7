"""The questions that every public method and command comes down to.

They take the user's table, and warn of doubtful targets. `is_new` asks about a new observation, and
not about its expected value; `latent` stays on the scale of the link or of the transform.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mralp._assess.folds import Folds
from mralp._assess.scores import mean_scores, row_scores
from mralp._assess.summary import Summary
from mralp._assess.validation import folds_for, folds_of_groups
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._estimate.state import ModelState
from mralp._messages import joined
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Family
from mralp._model.per_row import PerRow
from mralp._model.predictand import Question
from mralp._progress import progress_bar
from mralp.reports import Validation, validation_table, warn_of_unpredictable


class Moments(NamedTuple):
    mean: Floats
    std: Floats


class Answers(ABC):
    state: ModelState  # for the columns, the places of all the rows, and the metadata
    threads: int
    verbose: bool

    @property
    @abstractmethod
    def family(self) -> Family: ...

    @property
    @abstractmethod
    def observed(self) -> Sample:
        """All the rows, in the user's units."""

    @property
    def size(self) -> int:
        """The number of rows that `fit` was given."""
        return self.observed.size

    def shaped(self, answer: Floats) -> Floats:
        """A distribution's answer, with a second axis if there are several fields."""
        columns = self.state.y_columns
        return answer if columns == 1 else answer.reshape(-1, columns, *answer.shape[1:])

    @abstractmethod
    def moments(self, X: Any, is_new: bool, latent: bool, with_std: bool) -> Moments:
        """Unless it is asked for, the std may be anything."""

    @abstractmethod
    def distribution(self, X: Any, is_new: bool, is_for_mean: bool = False) -> Distribution: ...

    @abstractmethod
    def lazily(
        self, X: Any, questions: Sequence[Question], is_new: bool, latent: bool, with_std: bool
    ) -> list[Any]:
        """A Dask collection for each question."""

    @abstractmethod
    def covariance(self, X: Any, is_new: bool, latent: bool) -> tuple[Floats, Floats]:
        """With the means first."""

    @abstractmethod
    def draws(
        self, X: Any, count: int, rng: np.random.Generator, is_new: bool, latent: bool
    ) -> Floats: ...

    @abstractmethod
    def sums(self, X: Any, groups: Integers, weights: Floats, is_new: bool) -> Moments:
        """Of each group's weighted sum of expected values."""

    @property
    @abstractmethod
    def term_names(self) -> list[Any]:
        """With the trend."""

    @abstractmethod
    def terms(self, X: Any) -> Moments:
        """Terms x targets."""

    @abstractmethod
    def scores(self, X: Any, y: Any, per_row: PerRow) -> dict[str, Any]:
        """Of held-out rows."""

    @abstractmethod
    def here(self, question: str | None = None) -> "Answers":
        """Without a cluster. With a `question`, rows that are on one refuse it, and do not come."""

    @abstractmethod
    def each_from_the_rest(self) -> Distribution: ...

    @abstractmethod
    def lone_rows(self) -> Flags:
        """Those that no others can predict."""

    @abstractmethod
    def validate(self, targets: Floats | None, groups: Integers | None) -> Validation:
        """With gaps like those at the targets' points, or by leaving out groups of rows."""

    @abstractmethod
    def summary(self, is_quick: bool = False) -> Summary:
        """A quick one leaves out the standard errors that would take long."""

    @property
    def code(self) -> str | None:
        """Of a model that was chosen automatically."""
        return self.state.code

    def whole_summary(self) -> Summary:
        summary = self.summary()
        if self.code is None:
            return summary
        lines = [summary.text, "", "To fit the chosen model without a search:", self.code]
        return summary._replace(text=joined("\n", lines))

    def for_few_targets(self) -> "Answers":
        """Quicker ones for a large model that is `here`, which may be a little rougher."""
        return self

    def transformed_back(self, link: Link) -> "Answers":
        """For values that were transformed before the model saw them."""
        return self


class RowAnswers(Answers):
    """Of a model that has all its values in every row."""

    @abstractmethod
    def held_out(self, X: Any, y: Any, per_row: PerRow) -> tuple[Distribution, Responses]: ...

    @abstractmethod
    def from_other_folds(self, folds: Folds, progress: Any) -> Distribution: ...

    def scores(self, X: Any, y: Any, per_row: PerRow) -> dict[str, Any]:
        return mean_scores(row_scores(*self.held_out(X, y, per_row)))

    def validate(self, targets: Floats | None, groups: Integers | None) -> Validation:
        fitted = self.state.fitted
        folds = folds_for(fitted, targets) if groups is None else folds_of_groups(fitted, groups)
        return self.validation(self.each_from_the_rest(), folds)

    def validation(self, alone: Distribution, folds: Folds) -> Validation:
        """`alone` is each row from the rest, which several sets of folds can share."""
        replicates = self.observed.replicates
        with progress_bar(self.verbose, "Validating", "folds") as progress:
            blocked = self.from_other_folds(folds, progress)
        scores, table = scored(self.observed.responses, alone, self.lone_rows(), blocked, folds)
        unknown = np.isnan(table["blocked_mean"][::replicates]) & (folds.weight > 0)
        warn_of_unpredictable(unknown, "the other folds", "The scores leave them out.")
        return Validation(scores[0], scores[1], validation_table(table, folds, replicates))


def scored(
    responses: Responses, alone: Distribution, lone: Flags, blocked: Distribution, folds: Folds
) -> tuple[list[dict[str, float]], dict[str, Floats]]:
    """The scores by leave-one-out and in blocks, and the columns of a validation's table."""
    replicates = len(responses.values) // len(lone)
    table = {"value": responses.values}
    scores = []
    for name, each, usable, weights in (
        ("loo", alone, ~lone.repeat(replicates), np.ones(len(alone.mu))),
        ("blocked", blocked, True, folds.weight.repeat(replicates)),
    ):
        known = usable & np.isfinite(each.mu)
        if not known.any():
            raise ValueError("No row can be predicted from the others. Use fewer covariates.")
        mean, std = np.full((2, len(known)), np.nan)
        mean[known], std[known] = each.take(known).moments()
        table |= {f"{name}_mean": mean, f"{name}_std": std}
        by_row = row_scores(each.take(known), responses.take(known))
        scores.append(mean_scores(by_row, weights[known]))
    return scores, table
