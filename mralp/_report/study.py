"""What a report is of: one model, a hurdle, a blend or several responses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mralp._answers.base import Answers
from mralp._answers.blend import BlendAnswers
from mralp._answers.cokriged import CokrigedAnswers
from mralp._answers.hurdle import HurdleAnswers
from mralp._assess.summary import Summary
from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._data.search import Search
from mralp._estimate.hurdle import PART_NAMES
from mralp._estimate.responses.state import CokrigedState
from mralp._estimate.state import ModelState

_SAMPLED = 100_000  # rows


class Quantity(NamedTuple):
    """Something that was measured."""

    name: str
    modelled: str  # that name, or that of its logarithm if the model saw only that
    observed: Sample


@dataclass(frozen=True, eq=False)
class Study:
    answers: Answers
    name: str | None  # of the value, if the user gives one
    constructor: str  # of the best model, as Python
    wording: Callable[[str], str]

    @property
    def state(self) -> ModelState:
        return self.answers.state

    @cached_property
    def quick(self) -> Answers:
        """For the pictures and the scores."""
        return self.answers.for_few_targets()

    @property
    def best(self) -> Answers:
        return self.answers.members[0] if isinstance(self.answers, BlendAnswers) else self.answers

    @property
    def cokriged(self) -> CokrigedState | None:
        return self.answers.whole if isinstance(self.answers, CokrigedAnswers) else None

    @property
    def search(self) -> Search | None:
        return (self.cokriged or self.state).search

    @cached_property
    def summary(self) -> Summary:
        return self.answers.summary(is_quick=True)

    @cached_property
    def quantities(self) -> list[Quantity]:
        metadata = self.state.metadata
        if self.cokriged:
            samples = {each.name: each.observed for each in self.cokriged.responses}
        else:
            samples = {self.name or metadata.value: self.answers.observed}
        return [Quantity(x, metadata.of_response(x).modelled, samples[x]) for x in samples]

    @property
    def parts(self) -> list[tuple[str, ModelState]]:
        """Of the best model, each with its name if there are several."""
        if self.cokriged:
            names = (quantity.modelled for quantity in self.quantities)
            return list(zip(names, self.cokriged.parts, strict=True))
        if isinstance(self.best, HurdleAnswers):
            return list(zip(PART_NAMES, self.best.hurdle.parts, strict=True))
        return [("", self.state)]

    @cached_property
    def table(self) -> Floats:
        """The encoded rows of X; of several responses, those of the commonest one.

        A model keeps its points and its trend's basis, which hold all the columns between them.
        """
        states = [state for _, state in self.parts]
        state = max(states, key=lambda each: each.fitted.observed.size)
        layout = state.layout
        rows = state.fitted.observed
        table = np.empty((rows.size, layout.width))
        table[:, layout.coordinates] = layout.coordinates_of(rows.points)
        for column in layout.inputs:
            table[:, column] = rows.points[:, layout.space.slots[column].dimension]
        variables = state.trend.variables(rows.basis)
        first = len(layout.variable_names) - len(layout.covariate_terms)
        for column in layout.covariates:
            classes = layout.classes_of(column)
            count = 1 if classes is None else len(classes) - 1
            terms = [variables[first + i] for i in range(count)]
            first += count
            if column in layout.inputs:
                continue
            if classes is None:
                table[:, column] = terms[0]
            else:
                table[:, column] = sum((i + 1) * term.round() for i, term in enumerate(terms))
        return table


def some_rows(size: int, most: int = _SAMPLED) -> np.ndarray:
    """In their order."""
    if size <= most:
        return np.arange(size)
    return np.sort(np.random.default_rng(0).choice(size, most, replace=False))
