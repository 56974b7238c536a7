"""What `predict` writes, in the units of the measurements."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mralp import _checks as checks
from mralp._access import answers_of
from mralp._answers.base import Answers
from mralp._answers.cokriged import CokrigedAnswers
from mralp._core.arrays import Floats, Integers, sums_by
from mralp._data.columns import Encoded
from mralp._messages import Text, text_of
from mralp._model.distributions.base import Distribution
from mralp._model.distributions.matched import Matched
from mralp._model.distributions.normal import Link
from mralp._model.families.links import LOG
from mralp._model.transforms import IDENTITY
from mralp.cli import note
from mralp.cli.prefixes import prefixes_of
from mralp.predictor import Predictor
from mralp.reports import ModelWarning

_QUANTILES = {"median": 0.5, "lower": 0.025, "upper": 0.975}


class _Response(NamedTuple):
    """One whose results are written."""

    number: int
    name: str
    prefix: str  # of its results' names; empty if it is the only one
    link: Link
    threshold: float | None


class Quantities:
    def __init__(self, model: Predictor, options: Namespace, suffix: str) -> None:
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
            self._responses = self._chosen(answers, options.all_responses, suffix)
            self._terms = _term_columns(_of_each(answers)[0].term_names) if options.terms else {}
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

    def _chosen(self, answers: Answers, wants_all: bool, suffix: str) -> list[_Response]:
        """The threshold is in the units of the value, so no other response has one."""
        names = (
            answers.whole.names if isinstance(answers, CokrigedAnswers) else (self._metadata.value,)
        )
        if wants_all and len(names) == 1:
            raise ValueError(
                "--all-responses is for a model that was fitted with --cokrige, and this one has "
                "one response. Leave it out."
            )
        responses = []
        for number, prefix in enumerate(prefixes_of(names, suffix) if wants_all else [""]):
            own = _of_each(answers)[number].state.fitted.model
            link = LOG if self._metadata.logged else self._family.link or own.link
            threshold = None if number else self.threshold
            responses.append(_Response(number, names[number], prefix, link, threshold))
        return responses

    @contextmanager
    def _answers(self, response: _Response) -> Iterator[Answers]:
        """With --log the model itself is of the logarithms, and only its maps are converted."""
        record = warnings.catch_warnings(record=True, action="always", category=ModelWarning)
        with answers_of(self.model) as whole, record as caught:
            answers = _of_each(whole)[response.number]
            yield answers.transformed_back(LOG) if self._metadata.logged else answers
        for each in caught:  # each kind once, and not for every strip of a map
            text = text_of(each.message)
            kind = getattr(text, "remedy", str(text))
            if kind not in self._advised:
                if response.number:
                    text = Text(f"In the response {response.name!r}: ", text)
                warnings.showwarning(text, each.category, each.filename, each.lineno)
                self._advised.add(kind)

    def _of_all(self, entries: Callable[[_Response], dict[str, Any]]) -> dict[str, Any]:
        return {
            response.prefix + name: entry
            for response in self._responses
            for name, entry in entries(response).items()
        }

    @property
    def prefixes(self) -> tuple[str, ...]:
        return tuple(response.prefix for response in self._responses)

    @property
    def meanings(self) -> dict[str, str]:
        self._refuse_total()
        return self._of_all(self._meanings_of)

    def _meanings_of(self, response: _Response) -> dict[str, str]:
        value = response.name
        if self._has_effort:
            value += f" for {self._family.unit_effort}"
        whose = f" of {value}" if response.prefix else ""
        meanings = {"mean": f"Predicted {value}", "std": f"Standard deviation{whose}"}
        if response.link != IDENTITY:
            meanings |= {
                "median": f"Median {value}",
                "lower": f"2.5% quantile{whose}",
                "upper": f"97.5% quantile{whose}",
            }
        meanings |= {f"q{level:g}": f"{100 * level:g}% quantile{whose}" for level in self.levels}
        if response.threshold is not None:
            meanings["probability"] = (
                f"Probability{whose or ' of'} exceeding {response.threshold:g}"
            )
        return meanings | {name: title + whose for name, title in self._terms.items()}

    def _refuse_total(self) -> None:
        if self.is_total:
            raise ValueError("--total is for polygons. Give a file of them to --at.")

    def at(self, X: Encoded) -> dict[str, Floats]:
        self._refuse_total()
        return self._of_all(partial(self._at, X))

    def _at(self, X: Encoded, response: _Response) -> dict[str, Floats]:
        with self._answers(response) as answers:
            distribution = answers.distribution(X, self.include_nugget, is_for_mean=True)
        results = dict(zip(("mean", "std"), distribution.moments(), strict=True))
        if response.link != IDENTITY:
            quantiles = distribution.quantiles(np.array([*_QUANTILES.values()]))
            results |= dict(zip(_QUANTILES, quantiles.T, strict=True))
        return results | self._asked_of(distribution, response) | self._terms_at(X, response)

    def _terms_at(self, X: Encoded, response: _Response) -> dict[str, Floats]:
        if not self._terms:
            return {}
        with self._answers(response) as answers:
            return dict(zip(self._terms, answers.here("--terms").terms(X).mean, strict=True))

    def _asked_of(
        self, distribution: Distribution | Matched, response: _Response
    ) -> dict[str, Floats]:
        results: dict[str, Floats] = {}
        if self.levels:
            quantiles = distribution.quantiles(np.array(self.levels))
            results |= {
                f"q{level:g}": each for level, each in zip(self.levels, quantiles.T, strict=True)
            }
        if response.threshold is not None:
            results["probability"] = distribution.exceedance(np.array(response.threshold))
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
        return self._of_all(partial(self._averaged, X, groups, areas))

    def _averaged(
        self, X: Encoded, groups: Integers, areas: Floats, response: _Response
    ) -> dict[str, Floats]:
        groups, shares = checks.groups(groups, areas, len(groups))
        with self._answers(response) as answers:
            mean, std = answers.here("Averages").sums(X, groups, shares, False)
        scale = sums_by(groups, areas) if self.is_total else 1.0
        results = {"mean": scale * mean, "std": scale * std}
        results |= self._asked_of(Matched.of(mean, std, response.link, scale), response)
        terms = self._terms_at(X, response)
        return results | {name: sums_by(groups, shares * each) for name, each in terms.items()}


def _of_each(answers: Answers) -> Sequence[Answers]:
    """Response by response."""
    return answers.parts if isinstance(answers, CokrigedAnswers) else [answers]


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
