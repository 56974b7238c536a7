"""What `predict` writes, in the units of the measurements."""

import math
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from mralp import _checks as checks
from mralp._answers.base import Answers
from mralp._answers.single import SingleAnswers
from mralp._core.arrays import Floats, Integers, sums_by
from mralp._data.columns import Encoded
from mralp._messages import text_of
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.matched import Matched
from mralp._model.families.links import LOG
from mralp._model.transforms import IDENTITY
from mralp.cli import note
from mralp.model import GaussianProcess
from mralp.predictor import answers_of
from mralp.reports import ModelWarning

_QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}


class Quantities:
    def __init__(self, model: GaussianProcess, options: Namespace) -> None:
        self.model = model
        self.threshold: float | None = options.threshold
        self.include_nugget: bool = options.include_nugget
        self.levels: list[float] = options.quantiles  # of further quantiles
        self.is_total: bool = options.total
        self._advised: set[str] = set()
        with answers_of(model) as answers:
            self._metadata = metadata = answers.state.metadata
            self._family = family = answers.family
            self._has_effort = answers.observed.effort is not None
            self._terms = _term_columns(answers.term_names) if options.terms else {}
        self._link = LOG if metadata.logged else family.link or answers.state.fitted.model.link
        if metadata.logged and self.include_nugget and not family.is_conjugate:
            raise ValueError(
                f"With --log and {family.identifier} a new measurement has no mean. Drop "
                "--include-nugget."
            )
        if self.levels:
            checks.probabilities("--quantiles", self.levels)
        lowest = 0 if metadata.logged else -math.inf
        if self.threshold is not None and not lowest < self.threshold < math.inf:
            raise ValueError(
                "--threshold is in the units of the measurements. It must be finite, and above "
                "zero for a model fitted with --log."
            )

    @contextmanager
    def _answers(self) -> Iterator[Answers]:
        """With --log the model itself is of the logarithms, and only its maps are converted."""
        record = warnings.catch_warnings(record=True, action="always", category=ModelWarning)
        with answers_of(self.model) as answers, record as caught:
            if self._metadata.logged and isinstance(answers, SingleAnswers):
                answers = replace(answers, link=LOG)
            yield answers
        for each in caught:  # each kind once, and not for every strip of a map
            kind = getattr(text_of(each.message), "remedy", str(each.message))
            if kind not in self._advised:
                warnings.showwarning(each.message, each.category, each.filename, each.lineno)
                self._advised.add(kind)

    @property
    def meanings(self) -> dict[str, str]:
        self._refuse_total()
        value = self._metadata.value
        if self._has_effort:
            value += f" for {self._family.unit_effort}"
        meanings = {"mean": f"Predicted {value}", "std": "Standard deviation"}
        if self._link != IDENTITY:
            meanings |= {
                "median": f"Median {value}",
                "lower": "2.5% quantile",
                "upper": "97.5% quantile",
            }
        meanings |= {f"q{level:g}": f"{100 * level:g}% quantile" for level in self.levels}
        if self.threshold is not None:
            meanings["probability"] = f"Probability of exceeding {self.threshold:g}"
        return meanings | self._terms

    def _refuse_total(self) -> None:
        if self.is_total:
            raise ValueError("--total is for polygons. Give a file of them to --at.")

    def at(self, X: Encoded) -> dict[str, Floats]:
        self._refuse_total()
        with self._answers() as answers:
            distribution = answers.distribution(X, self.include_nugget, is_for_mean=True)
        results = dict(zip(("mean", "std"), distribution.moments(), strict=True))
        if self._link != IDENTITY:
            quantiles = distribution.quantiles(np.array([*_QUANTILES.values()]))
            results |= dict(zip(_QUANTILES, quantiles.T, strict=True))
        return results | self._asked_of(distribution) | self._terms_at(X)

    def _terms_at(self, X: Encoded) -> dict[str, Floats]:
        if not self._terms:
            return {}
        with self._answers() as answers:
            return dict(zip(self._terms, answers.here("--terms").terms(X).mean, strict=True))

    def _asked_of(self, distribution: Distribution | Matched) -> dict[str, Floats]:
        results: dict[str, Floats] = {}
        if self.levels:
            quantiles = distribution.quantiles(np.array(self.levels))
            results |= {
                f"q{level:g}": each for level, each in zip(self.levels, quantiles.T, strict=True)
            }
        if self.threshold is not None:
            results["probability"] = distribution.exceedance(np.array(self.threshold))
        return results

    def averaged(self, X: Encoded, groups: Integers, areas: Floats) -> dict[str, Floats]:
        """Of the expected measurement over each group, in the order of their numbers."""
        if self.include_nugget:
            raise ValueError(
                "The errors of single measurements average out over a polygon, and their share of "
                "its mean is always included. Leave out --include-nugget."
            )
        if self._metadata.logged and not self._family.is_conjugate:
            warnings.warn(
                f"With --log and {self._family.identifier} a measurement has no mean, so "
                "these are averages of the field alone, which are lower than the measurements'.",
                stacklevel=1,
            )
        groups, shares = checks.groups(groups, areas, len(groups))
        with self._answers() as answers:
            mean, std = answers.here("Averages").sums(X, groups, shares, False)
        scale = sums_by(groups, areas) if self.is_total else 1.0
        results = {"mean": scale * mean, "std": scale * std}
        results |= self._asked_of(Matched.of(mean, std, self._link, scale))
        return results | {x: sums_by(groups, shares * y) for x, y in self._terms_at(X).items()}


def _term_columns(titles: list[str]) -> dict[str, str]:
    """Names that any file can hold, with their meanings: trend, term_1 and so on, for each part."""
    columns = {}
    prefix = ""
    number = 0
    for title in titles:
        if title.endswith("trend"):
            prefix = title.removesuffix("trend").replace(": ", "_")
            number = 0
        columns[prefix + (f"term_{number}" if number else "trend")] = title
        number += 1
    note("; ".join(f"{name} is {title}" for name, title in columns.items() if "term_" in name))
    return columns
