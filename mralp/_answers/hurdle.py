"""The answers of a hurdle, from those of its two parts. base.py describes the methods."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mralp._answers.base import Moments, RowAnswers
from mralp._answers.single import SingleAnswers
from mralp._assess import validation
from mralp._assess.folds import Folds
from mralp._assess.summary import Summary, summarise_parts
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.columns import Encoded
from mralp._data.responses import Responses
from mralp._data.sample import Sample
from mralp._estimate.hurdle import PART_NAMES, HurdleState
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.hurdle import product_of
from mralp._model.families.base import Family
from mralp._model.per_row import PerRow
from mralp._model.predictand import Question
from mralp._predict.averages import sums_of_products
from mralp._predict.points import joint_covariance
from mralp.reports import warn_of_values


def refuse_latent(latent: bool) -> None:
    if latent:
        raise ValueError(
            "A hurdle has two latent scales, the logit of presence and the logarithm of the "
            "amount. Ask its parts_[0] and parts_[1] in turn."
        )


class HurdleAnswers(RowAnswers):
    def __init__(self, hurdle: HurdleState, threads: int, verbose: bool) -> None:
        self.hurdle = hurdle
        self.state = hurdle.presence
        self.threads = threads
        self.verbose = verbose
        self.parts = [SingleAnswers(state, threads, verbose) for state in hurdle.parts]

    @property
    def family(self) -> Family:
        return self.hurdle.family

    @property
    def observed(self) -> Sample:
        return self.hurdle.observed

    @property
    def code(self) -> str | None:
        """Its parts were chosen apart, so they are two models."""
        presence, amount = (part.code for part in self.parts)
        return presence and f"{presence}, {amount}"

    def _encoded(self, X: Any) -> Encoded:
        return Encoded(self.state.layout.encode(X))

    def moments(self, X: Any, is_new: bool, latent: bool, with_std: bool) -> Moments:
        refuse_latent(latent)
        return Moments(*self.distribution(X, is_new, is_for_mean=True).moments())

    def distribution(self, X: Any, is_new: bool, is_for_mean: bool = False) -> Distribution:
        """The amounts may be far from their own rows, where there are none to be had."""
        X = self._encoded(X)
        presence, amount = self.parts
        targets = amount.state.read(X)
        predictand = amount.predictand(is_new)
        mu, variance = amount.kriged(targets)
        predicted = product_of(presence.distribution(X, is_new), predictand.given(mu, variance))
        if is_for_mean:
            warn_of_values(amount.state, targets, predictand, mu, predicted.moments()[0])
        return predicted

    def lazily(
        self, X: Any, questions: Sequence[Question], is_new: bool, latent: bool, with_std: bool
    ) -> list[Any]:
        from mralp._predict.lazy import predict_collection

        refuse_latent(latent)
        parts = [(part.state, part.predictand(is_new)) for part in self.parts]
        return predict_collection(parts, X, questions, True, self.threads, product_of)

    def covariance(self, X: Any, is_new: bool, latent: bool) -> tuple[Floats, Floats]:
        refuse_latent(latent)
        X = self._encoded(X)
        matrices = [joint_covariance(x.fitted, x.state.read(X), self.threads) for x in self.parts]
        predicted = self.distribution(X, is_new, is_for_mean=True)
        return predicted.moments()[0], predicted.covariance(np.array(matrices))

    def draws(
        self, X: Any, count: int, rng: np.random.Generator, is_new: bool, latent: bool
    ) -> Floats:
        refuse_latent(latent)
        X = self._encoded(X)
        presence, amount = self.parts
        draws = presence.draws(X, count, rng, is_new, False)
        targets = amount.state.read(X)
        logs = amount.latent_draws(targets, count, rng)
        draws *= amount.predictand(is_new).draws(logs, targets.shares, rng)
        return draws

    def sums(self, X: Any, groups: Integers, weights: Floats, is_new: bool) -> Moments:
        X = self._encoded(X)
        presence, amount = self.parts
        factors = (presence.fitted, presence.targets(X)), (amount.fitted, amount.state.read(X))
        result = sums_of_products(factors, groups, weights, is_new, self.threads)
        warn_of_values(amount.state, factors[1][1], amount.predictand(False), *result[2:])
        return Moments(result.mean, np.sqrt(result.variance))

    @property
    def term_names(self) -> list[str]:
        pairs = zip(PART_NAMES, self.parts, strict=True)
        return [f"{name}: {term}" for name, part in pairs for term in part.term_names]

    def terms(self, X: Any) -> Moments:
        return Moments(*np.concatenate([part.terms(X) for part in self.parts], axis=1))

    def held_out(self, X: Any, y: Any, per_row: PerRow) -> tuple[Distribution, Responses]:
        X = self._encoded(X)
        presence, amount = self.parts
        chances = presence.distribution(X, is_new=True)
        targets = amount.state.read(X)
        rows = amount.held_out_rows(self.family, targets, y, per_row)
        return product_of(chances, amount.new_values(targets, rows)), rows.responses

    def here(self, question: str | None = None) -> "HurdleAnswers":
        presence, amount = (part.here(question).state for part in self.parts)
        hurdle = replace(self.hurdle, presence=presence, amount=amount)
        return HurdleAnswers(hurdle, self.threads, self.verbose)

    @property
    def _all_rows(self) -> validation.Wider:
        return validation.Wider(self.observed, self.hurdle.present)

    def each_from_the_rest(self) -> Distribution:
        presence, amount = self.parts
        amounts = validation.each_from_the_rest(amount.fitted, self.threads, self._all_rows)
        return product_of(presence.each_from_the_rest(), amounts)

    def lone_rows(self) -> Flags:
        presence, amount = self.parts
        lone = presence.lone_rows()
        lone[self.hurdle.present] |= amount.lone_rows()
        return lone

    def from_other_folds(self, folds: Folds, progress: Any) -> Distribution:
        presence, amount = self.parts
        amounts = validation.from_other_folds(
            amount.fitted, folds, self.threads, progress, wider=self._all_rows
        )
        return product_of(presence.from_other_folds(folds, progress), amounts)

    def summary(self, is_quick: bool = False) -> Summary:
        return summarise_parts(self.hurdle, self.threads, is_quick)
