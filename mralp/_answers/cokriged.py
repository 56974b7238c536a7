"""The answers of several responses, from each one's view of the joint fit. See base.py."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mralp._answers.base import Answers, Moments, scored
from mralp._answers.single import SingleAnswers
from mralp._assess.responses import validation
from mralp._assess.responses.summary import summarise_responses
from mralp._assess.summary import Summary
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.columns import Encoded
from mralp._data.sample import Sample
from mralp._data.targets import Targets
from mralp._estimate.responses.reader import about, columns_of, require_same_names
from mralp._estimate.responses.state import CokrigedState
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.interleaved import Interleaved, side_by_side
from mralp._model.families.base import Family
from mralp._model.per_row import PerRow
from mralp._model.predictand import Question
from mralp._predict.averages import serving_groups
from mralp._predict.joint import conditional_draws
from mralp._progress import progress_bar
from mralp._solver.stacking import table_root
from mralp.reports import Validation, validation_table, warn_of_unpredictable, warn_of_values


class CokrigedAnswers(Answers):
    def __init__(self, whole: CokrigedState, threads: int, verbose: bool) -> None:
        self.whole = whole
        self.state = whole.parts[0]
        self.threads = threads
        self.verbose = verbose
        self.parts = [SingleAnswers(state, threads, verbose) for state in whole.parts]

    @property
    def family(self) -> Family:
        return self.whole.fitted.model.family

    @property
    def observed(self) -> Sample:
        """The first response's."""
        return self.parts[0].observed

    @property
    def size(self) -> int:
        return self.whole.size

    @property
    def code(self) -> str | None:
        return self.whole.code

    def _encoded(self, X: Any) -> Encoded:
        return Encoded(self.state.layout.encode(X))

    def _targets(self, X: Any) -> tuple[list[Targets], Targets]:
        """Each response's; and all of them together, which then share the solver's passes."""
        X = self._encoded(X)
        targets = [part.targets(X) for part in self.parts]
        points = np.vstack([each.points for each in targets])
        return targets, Targets(points, np.vstack([each.basis for each in targets]))

    def _kriged(self, X: Any, variances: bool) -> Iterator[tuple[SingleAnswers, Floats, Targets]]:
        targets, together = self._targets(X)
        kriged = self.whole.fitted.posterior.predict(
            together, variances, self.threads, self.verbose
        )
        return zip(self.parts, np.hsplit(kriged, len(targets)), targets, strict=True)

    def moments(self, X: Any, is_new: bool, latent: bool, with_std: bool) -> Moments:
        is_linear = all(part.predictand(is_new, latent).is_linear for part in self.parts)
        moments = [
            part.moments_from(kriged, targets, part.predictand(is_new, latent))
            for part, kriged, targets in self._kriged(X, with_std or not is_linear)
        ]
        return Moments(*np.stack(moments, -1))

    def distribution(self, X: Any, is_new: bool, is_for_mean: bool = False) -> Distribution:
        parts = [
            part.distribution_from(kriged, targets, is_new, is_for_mean)
            for part, kriged, targets in self._kriged(X, True)
        ]
        return side_by_side(*parts)

    def lazily(
        self, X: Any, questions: Sequence[Question], is_new: bool, latent: bool, with_std: bool
    ) -> list[Any]:
        from mralp._predict.lazy import predict_collection

        parts = [(part.state, part.predictand(is_new, latent)) for part in self.here().parts]
        variances = with_std or not all(predictand.is_linear for _, predictand in parts)
        return predict_collection(parts, X, questions, variances, self.threads, side_by_side)

    def covariance(self, X: Any, is_new: bool, latent: bool) -> tuple[Floats, Floats]:
        X = self._encoded(X)
        means, matrices = zip(*(x.covariance(X, is_new, latent) for x in self.parts), strict=True)
        return np.stack(means, -1), np.stack(matrices, -1)

    def draws(
        self, X: Any, count: int, rng: np.random.Generator, is_new: bool, latent: bool
    ) -> Floats:
        targets, together = self._targets(X)
        draws = conditional_draws(self.whole.fitted, together, count, rng, self.threads)
        draws = draws.reshape(len(targets), len(targets[0].points), count)
        if is_new:
            errors = self.whole.coregionalisation.errors(self.whole.fitted.values)
            draws += np.tensordot(table_root(errors), rng.standard_normal(draws.shape), 1)
        for part, own, values in zip(self.parts, targets, draws, strict=True):
            predictand = part.predictand(False, latent)
            values *= own.scale
            mu = values.mean(axis=-1)
            warn_of_values(part.state, own, predictand, mu, predictand.link.inverse(mu))
            values[:] = predictand.link.inverse(values)
        return np.ascontiguousarray(draws.transpose(1, 0, 2))

    def sums(self, X: Any, groups: Integers, weights: Floats, is_new: bool) -> Moments:
        X = self._encoded(X)
        served = serving_groups(self.whole.fitted, self.state.read(X), groups, self.threads)
        parts = (replace(part, served=served) for part in self.parts)
        return Moments(*np.stack([part.sums(X, groups, weights, is_new) for part in parts], -1))

    @property
    def term_names(self) -> list[Any]:
        return [(name, term) for name in self.whole.names for term in self.parts[0].term_names]

    def terms(self, X: Any) -> Moments:
        return Moments(*np.concatenate([part.terms(X) for part in self.parts], axis=1))

    def scores(self, X: Any, y: Any, per_row: PerRow) -> dict[str, Any]:
        table = self._encoded(X).array
        names = self.whole.names
        require_same_names(y, names)
        scores: list[dict[str, float]] = []
        columns = columns_of(y, len(table), per_row, self.family, names)
        for part, name, (rows, values, own) in zip(self.parts, names, columns, strict=True):
            with about(name, rows):
                scores.append(part.scores(Encoded(table[rows]), values, own) if len(rows) else {})
        if not any(scores):
            raise ValueError("y has no values. Pass some held-out rows to score.")
        return _by_response(scores)

    def here(self, question: str | None = None) -> "CokrigedAnswers":
        fitted = self.whole.fitted.gathered()
        if fitted is self.whole.fitted:
            return self
        return CokrigedAnswers(replace(self.whole, fitted=fitted), self.threads, self.verbose)

    def each_from_the_rest(self) -> Distribution:
        parts = validation.each_value_from_the_rest(self.whole, self.threads)
        return Interleaved.of_rows(parts, [each.rows for each in self.whole.responses], self.size)

    def lone_rows(self) -> Flags:
        lone = np.zeros(self.size, bool)
        for part, response in zip(self.parts, self.whole.responses, strict=True):
            lone[response.rows] |= part.lone_rows()
        return lone

    def validate(self, targets: Floats | None, groups: Integers | None) -> Validation:
        whole = self.whole
        if groups is None:
            designs = validation.designs_for(whole, targets)
        else:
            designs = validation.designs_of_groups(whole, groups)
        alone = validation.each_value_from_the_rest(whole, self.threads)
        with progress_bar(self.verbose, "Validating", "folds") as progress:
            blocked = validation.each_from_other_folds(whole, designs, self.threads, progress)

        scores = []
        tables = []
        unknown = np.zeros(self.size, bool)
        for number, response in enumerate(whole.responses):
            folds = designs[number].own
            lone = self.parts[number].lone_rows()
            measured = response.observed.responses
            with about(response.name):
                pair, columns = scored(measured, alone[number], lone, blocked[number], folds)
            scores.append(pair)
            tables.append(validation_table(columns, folds, 1).set_index(response.rows))
            unknown[response.rows] |= np.isnan(columns["blocked_mean"]) & (folds.weight > 0)
        warn_of_unpredictable(unknown, "the other folds", "The scores leave them out.")
        rows = pd.concat(tables, keys=range(len(tables)), names=["field", "row"])
        by_value, in_blocks = map(_by_response, zip(*scores, strict=True))
        return Validation(by_value, in_blocks, rows.swaplevel().sort_index(), whole.names)

    def summary(self, is_quick: bool = False) -> Summary:
        return summarise_responses(self.whole, self.threads, is_quick)


def _by_response(scores: Sequence[dict[str, float]]) -> dict[str, Any]:
    """NaN for one that has none."""
    names = max(scores, key=len)
    return {name: np.array([each.get(name, np.nan) for each in scores]) for name in names}
