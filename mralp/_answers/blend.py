"""The answers of a blend, from those of its members. base.py describes the methods.

One member is taken to be right all over the map, each with the chance of its weight. So a draw is
one member's, and their disagreement counts in every standard deviation, that of an average too.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from mralp._answers.base import Moments, RowAnswers
from mralp._answers.hurdle import HurdleAnswers, refuse_latent
from mralp._assess.folds import Folds
from mralp._assess.summary import Summary, Table
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.columns import Encoded
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._estimate.hurdle import PART_NAMES
from mralp._messages import joined
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.blend import pool_of, pooled_moments
from mralp._model.distributions.hurdle import product_of
from mralp._model.distributions.normal import Link
from mralp._model.families.base import Family
from mralp._model.per_row import PerRow
from mralp._model.predictand import Question


class BlendAnswers(RowAnswers):
    """The first member is the single best. All read the same columns in the same way."""

    def __init__(self, members: Sequence[Any], weights: Floats) -> None:
        self.members: list[RowAnswers] = list(members)
        self.weights = weights
        self.state = members[0].state
        self.threads = members[0].threads
        self.verbose = members[0].verbose

    @property
    def family(self) -> Family:
        return self.members[0].family

    @property
    def observed(self) -> Sample:
        return self.members[0].observed

    @property
    def code(self) -> str | None:
        return self.members[0].code

    def _encoded(self, X: Any) -> Encoded:
        return Encoded(self.state.layout.encode(X))

    def _pooled(self, distributions: Iterable[Distribution]) -> Distribution:
        return pool_of(self.weights, *distributions)

    def _of_moments(self, moments: Iterable[Sequence[Floats]]) -> Moments:
        return Moments(*pooled_moments(self.weights, moments))

    def transformed_back(self, link: Link) -> "BlendAnswers":
        return BlendAnswers([each.transformed_back(link) for each in self.members], self.weights)

    def moments(self, X: Any, is_new: bool, latent: bool, with_std: bool) -> Moments:
        X = self._encoded(X)
        return self._of_moments(x.moments(X, is_new, latent, with_std) for x in self.members)

    def distribution(self, X: Any, is_new: bool, is_for_mean: bool = False) -> Distribution:
        X = self._encoded(X)
        return self._pooled(each.distribution(X, is_new, is_for_mean) for each in self.members)

    def lazily(
        self, X: Any, questions: Sequence[Question], is_new: bool, latent: bool, with_std: bool
    ) -> list[Any]:
        from mralp._predict.lazy import predict_collection

        singles: list[Any] = self.members
        combine: Any = pool_of
        if isinstance(self.members[0], HurdleAnswers):
            refuse_latent(latent)
            singles = [part for hurdle in singles for part in hurdle.parts]
            combine = _pool_of_products
        models = [(each.state, each.predictand(is_new, latent)) for each in singles]
        combine = partial(combine, self.weights)
        return predict_collection(models, X, questions, True, self.threads, combine)

    def covariance(self, X: Any, is_new: bool, latent: bool) -> tuple[Floats, Floats]:
        X = self._encoded(X)
        means = []
        total: Any = 0.0
        for weight, member in zip(self.weights, self.members, strict=True):
            mean, matrix = member.covariance(X, is_new, latent)
            means.append(mean)
            matrix *= weight
            total += matrix
        mean = self.weights @ means
        apart = np.array(means) - mean
        total += apart.T * self.weights @ apart
        return mean, total

    def draws(
        self, X: Any, count: int, rng: np.random.Generator, is_new: bool, latent: bool
    ) -> Floats:
        X = self._encoded(X)
        chosen = rng.choice(len(self.members), count, p=self.weights)
        draws = np.empty((len(X.array), count))
        for number in np.unique(chosen):
            own = np.flatnonzero(chosen == number)
            draws[:, own] = self.members[number].draws(X, len(own), rng, is_new, latent)
        return draws

    def sums(self, X: Any, groups: Integers, weights: Floats, is_new: bool) -> Moments:
        X = self._encoded(X)
        return self._of_moments(each.sums(X, groups, weights, is_new) for each in self.members)

    @property
    def term_names(self) -> list[Any]:
        names = list(dict.fromkeys(name for each in self.members for name in each.term_names))
        return sorted(names, key=lambda name: name.startswith(f"{PART_NAMES[1]}: "))

    def terms(self, X: Any) -> Moments:
        """A term is zero in the members that lack it."""
        X = self._encoded(X)
        names = self.term_names
        moments = np.zeros((len(self.members), 2, len(names), len(X.array)))
        for own, member in zip(moments, self.members, strict=True):
            own[:, [names.index(name) for name in member.term_names]] = member.terms(X)
        return self._of_moments(moments)

    def held_out(self, X: Any, y: Any, per_row: PerRow) -> tuple[Distribution, Responses]:
        X = self._encoded(X)
        pairs = [each.held_out(X, y, per_row) for each in self.members]
        return self._pooled(predicted for predicted, _ in pairs), pairs[0][1]

    def here(self, question: str | None = None) -> "BlendAnswers":
        return BlendAnswers([each.here(question) for each in self.members], self.weights)

    def for_few_targets(self) -> "BlendAnswers":
        return BlendAnswers([each.for_few_targets() for each in self.members], self.weights)

    def each_from_the_rest(self) -> Distribution:
        return self._pooled(each.each_from_the_rest() for each in self.members)

    def lone_rows(self) -> Flags:
        return np.asarray(np.any([each.lone_rows() for each in self.members], axis=0))

    def from_other_folds(self, folds: Folds, progress: Any) -> Distribution:
        return self._pooled(each.from_other_folds(folds, progress) for each in self.members)

    def summary(self, is_quick: bool = False) -> Summary:
        best = self.members[0].summary(is_quick)
        lead = "Predictions are a blend of these models. The rest describes the first, the best."
        pairs = zip(self.weights, self.members, strict=True)
        lines = [f"{weight:5.0%}  {member.code}" for weight, member in pairs]
        head = {f"Member {number + 1}": line.strip() for number, line in enumerate(lines)}
        return best._replace(
            text=joined("\n", [lead, *lines, "", best.text]),
            tables=(Table(head, [], [], lead), *best.tables),
        )


def _pool_of_products(weights: Floats, *parts: Distribution) -> Distribution:
    return pool_of(weights, *map(product_of, parts[::2], parts[1::2]))
