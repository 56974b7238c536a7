"""Where the search starts for several responses: as if they were independent.

Each is fitted alone. They must then share one kernel, so their ranges make several starts.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mralp._data.sample import Sample
from mralp._estimate.curvature import Curvature
from mralp._estimate.pilot import PilotSearch
from mralp._estimate.responses.information import curvature_of_tables
from mralp._estimate.responses.roles import other_roles
from mralp._estimate.rounds import Estimate
from mralp._estimate.starts import Starts
from mralp._estimate.term_starts import starts_for
from mralp._inference.exact import ExactConditioning
from mralp._model.coregionalisation import Coregionalisation
from mralp._model.families.base import StandIn
from mralp._model.field.component import TURNED_AXES
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values

_FEWEST = 15  # values beyond its trend's terms, with which a response is fitted alone
_MOST_STARTS = 3
_FEW_VALUES = 4000  # with which ranges that differ at all are worth a start each
_APART = (0.7, 2.0)  # the logarithms of two ranges: with few values, and with many
_ROUND = 0.3  # the logarithm of an axis, over their mean
_LEAST_SHARE = 0.01  # of a response's variance, with which each term and the errors start


class ResponseStarts(Starts):
    _was_near = False

    @property
    def curvature(self) -> Curvature:
        return partial(curvature_of_tables, self._seed)

    @property
    def _tables(self) -> Coregionalisation:
        assert self._inference.model.responses is not None
        return self._inference.model.responses

    @cached_property
    def _alone(self) -> Model:
        return Model(self._inference.model.field, method=self._inference.model.method)

    @cached_property
    def _variances(self) -> tuple[Parameter, ...]:
        """Of one response alone, in the order of the tables."""
        return (*(key for key in self._alone.keys if key.kind == "variance"), NUGGET)

    def first(self, near: Values | None) -> list[Values]:
        self._was_near = near is not None
        if near is not None:
            return [self._given | near]
        own = [self._given] if all(key in self._given for key in self._unknown) else []
        samples = [sample for _, sample in self._sample.by_response()]
        largest = max(sample.size for sample in samples)
        fits = [self._fitted_alone(sample, sample.size == largest) for sample in samples]
        held = {key: x for key, x in self._given.items() if key not in self._unknown}
        starts = [self._with_shape(shape, fits) | held for shape in self._shapes(samples, fits)]
        return own + starts

    def second(self, first: Values, best: Estimate) -> list[Values]:
        return [] if self._was_near else other_roles(self._tables, best.values, self._unknown)

    def _fitted_alone(self, sample: Sample, is_needed: bool) -> tuple[Starts, list[Values]] | None:
        """With its maxima."""
        if sample.size < _FEWEST + sample.basis.shape[1] and not is_needed:
            return None
        shapes = [key for key in self._alone.keys if key not in self._variances]
        given = {key: self._given[key] for key in shapes if key in self._given}
        unknown = tuple(x for x in self._alone.keys if x in self._unknown or x not in shapes)
        inference = ExactConditioning(self._alone, sample, 0.0, self._inference.threads)
        stand_in = StandIn(sample, self._alone.family)
        kind = starts_for(self._alone)
        starts = kind(inference, stand_in, given, unknown, self._seed, self._progress)
        return starts, starts.first(None)

    def _shapes(
        self, samples: list[Sample], fits: list[tuple[Starts, list[Values]] | None]
    ) -> list[Values]:
        """Distinct ones. After a compromise come those of the responses that say most."""
        ranked = []
        for sample, fit in zip(samples, fits, strict=True):
            for place, values in enumerate(fit[1] if fit else ()):
                signal = 1 - min(values[NUGGET], 1)
                shape = {key: x for key, x in values.items() if key not in self._variances}
                ranked.append(((place, -sample.size * signal), shape))
        apart = _APART[self._sample.size > _FEW_VALUES]
        ranked.sort(key=lambda pair: pair[0])
        terms = self._alone.field
        shapes: list[Values] = []
        if len(terms.parts) == 1 or not terms.is_plain:  # like parts may come in any order
            shapes.append(self._between([shape for (place, _), shape in ranked if not place]))
        for _, shape in ranked:
            if all(_distance(shape, other) > apart for other in shapes):
                shapes.append(shape)
        return shapes[:_MOST_STARTS]

    def _between(self, shapes: list[Values]) -> Values:
        """The median ranges. Axes that turn get nearly the same, as their angles may differ."""
        terms = self._alone.field
        middle = dict(shapes[0])
        for key in (x for x in middle if x.kind in ("length_scale", "nu") and x in self._unknown):
            turned = terms.lengths(key.part)[: TURNED_AXES.get(terms.anisotropy(key.part) or "", 0)]
            logs = np.log(
                [[each[x] for x in (turned if key in turned else [key])] for each in shapes]
            )
            own = np.log(middle[key]) - logs[0].mean()
            middle[key] = math.exp(np.median(logs.mean(axis=1)) + np.clip(own, -_ROUND, _ROUND))
        return middle

    def _with_shape(self, shape: Values, fits: list[tuple[Starts, list[Values]] | None]) -> Values:
        """And each response's variances, which are fitted again to suit it."""
        diagonals = np.full((len(self._variances), len(fits)), 1 / len(self._variances))
        for response, fit in enumerate(fits):
            if fit is None:
                continue
            starts, (values, *_) = fit
            if self._alone.field.is_plain and _distance(shape, values) > 0:
                pilot: PilotSearch = replace(starts.pilot, free=self._variances)
                guess = dict(zip(self._variances, diagonals[:, response].tolist(), strict=True))
                with suppress(np.linalg.LinAlgError):
                    values = pilot.maximise(shape | guess).values
            diagonals[:, response] = [values[key] * key.size for key in self._variances]
        least = _LEAST_SHARE * np.minimum(diagonals[-1], 1) + 1e-9
        return shape | self._tables.of_tables([np.diag(np.maximum(x, least)) for x in diagonals])


def _distance(shape: Values, other: Values) -> float:
    ratios = (x / other[key] for key, x in shape.items() if key.kind in ("length_scale", "nu"))
    return max((abs(math.log(ratio)) for ratio in ratios), default=0.0)
