"""Where the search starts, for any model: at the maxima of Vecchia's likelihood.

That needs Gaussian values, so a family gives some that stand in for its own.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mralp._estimate.curvature import Curvature, information_of_sites, mended_information
from mralp._estimate.pilot import PILOT_REPLICATES, PilotSearch
from mralp._estimate.rounds import Estimate
from mralp._inference.base import Inference
from mralp._inference.neighbours import Ordering
from mralp._model.families.base import StandIn
from mralp._model.parameters import NUGGET, Parameter, Values, total_variance
from mralp._plan.resolution import even_spacing, isotropic_frame

_FEW_VALUES = 2000  # with which Vecchia's likelihood may miss a maximum
_ASTRAY = 0.5  # the change in a length scale's logarithm
_SECOND_STARTS = 2
_NO_RANGE = 8.0  # the spacing of the rows, over the length scale


class Starts:
    def __init__(
        self,
        inference: Inference,
        stand_in: StandIn,
        given: Values,
        unknown: tuple[Parameter, ...],
        seed: int,
        progress: Any,
    ) -> None:
        self._inference = inference
        self._given = given
        self._unknown = unknown
        model = inference.model
        self.stand_in = stand_in
        keys = model.gaussian_part.keys
        self._known = {key: given[key] for key in keys if key in given}
        moving = [key for key in keys if key in unknown]
        if model.family.link is not None:  # the stand-in has errors, even if the model has none
            del self._known[NUGGET]
            moving = [*(key for key in moving if key != NUGGET), NUGGET]
        self._moving = tuple(moving)
        self._sample = self.stand_in.sample.mixed(PILOT_REPLICATES, seed)
        self._seed = seed
        self._progress = progress

    @cached_property
    def pilot(self) -> PilotSearch:
        inference = self._inference
        ordering = Ordering(inference.rows.points, self._seed, inference.threads)
        return PilotSearch(self._sample, inference.model, self._moving, ordering, self._progress)

    @property
    def curvature(self) -> Curvature:
        if self._inference.is_exact:
            return partial(mended_information, self.pilot)
        return information_of_sites(self.pilot.ordering)

    def first(self, near: Values | None) -> list[Values]:
        """The best one first. Values that are known to be `near` the maximum save trying others."""
        if near is None:
            maxima = self.pilot.maxima(self._known) if self.pilot.free else [self._known]
            return [self._for_family(values) for values in maxima]
        if self._inference.is_exact:
            return [self.pilot.refined(near)]
        return [self.stand_in.family.given() | self._given | near]

    def _for_family(self, values: Values) -> Values:
        family = self._inference.model.family
        values = dict(values)
        if NUGGET in self._moving:  # limits agree too well to show the errors
            censored = float(np.mean(self._inference.rows.responses.censored != 0))
            values[NUGGET] = max(values[NUGGET], 0.1 * censored**2 * total_variance(values))
        if family.variance_limits is not None:
            for key in self._moving:
                if key.kind == "variance":
                    values[key] = min(values[key], family.variance_limits[1] / 100 / key.size)
        return family.start(values, self.stand_in, self._given)

    def second(self, first: Values, best: Estimate) -> list[Values]:
        """Others, if the way from the first start to the best maximum gives reason for doubt."""
        if self._inference.is_exact:
            return self._best_guesses(best) if self._has_misled(first, best.values) else []
        return self._off_the_plateau(best.values)

    def _has_misled(self, first: Values, reached: Values) -> bool:
        """Vecchia's likelihood can, with few rows of a smooth field in noise."""
        rows = self._inference.rows
        change = max(abs(math.log(reached[key] / first[key])) for key in self.pilot.extents)
        return rows.size * rows.replicates <= _FEW_VALUES and change >= _ASTRAY

    def _best_guesses(self, best: Estimate) -> list[Values]:
        """As the solver of the best maximum judges them."""
        inference = replace(self._inference, likelihood=best.posterior.likelihood)
        scored = []
        for guess in self.pilot.guesses:
            with suppress(np.linalg.LinAlgError):
                scored.append((inference(guess, 0.0).value, guess))
        best.evaluations += len(self.pilot.guesses)
        scored.sort(key=lambda pair: -pair[0])
        spaces = [
            self.pilot.space(guess, self.pilot.score(guess)) for _, guess in scored[:_SECOND_STARTS]
        ]
        return [space.values(space.start) for space in spaces]

    def _off_the_plateau(self, values: Values) -> list[Values]:
        """A stand-in may show no field. Far below the rows' spacing a length scale has no slope,
        so a search stays there."""
        rows = self._inference.rows
        covariance = self._inference.model.covariance(values)
        frame = isotropic_frame(rows.points, covariance)
        longest = max(term.length_scale for term in covariance.in_frame(frame).outline.terms)
        factor = even_spacing(rows.points, rows.size, frame) / longest
        longer = {key: factor * values[key] for key in self._unknown if key.kind == "length_scale"}
        return [values | longer] if longer and factor > _NO_RANGE else []
