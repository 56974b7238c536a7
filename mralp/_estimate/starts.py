"""Where the search of a model with sites starts: a Gaussian fit to values that stand in for y."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from mralp._data.sample import Sample, least_squares_of
from mralp._estimate.vecchia_search import Guide
from mralp._inference.propagation import Sites
from mralp._inference.vecchia import Ordering
from mralp._model.families.base import Cavities, Family
from mralp._model.families.link import LARGEST_VARIANCE, Linked
from mralp._model.parameters import NUGGET, Parameter, Parameters, Values, total_variance

_ROUNDS = 4  # of the fit without a field
_TAME = 5.0  # robust standard deviations, to which wild values are cut back


class StandIn(NamedTuple):
    sample: Sample
    family: Family  # with the parameters that it was made with
    censored: float  # the share of such rows, whose limits agree too well to show the errors
    dispersion: float = 1.0  # what a nugget of one would multiply the family's own by

    @staticmethod
    def of(rows: Sample, family: Family, given: Values, threads: int) -> "StandIn":
        if isinstance(family, Linked):
            family = family.at(given).started(rows.responses).at(given)
            return _without_field(rows, family, threads)
        y = rows.values
        if family.values and (spread := median_abs_deviation(y[:, 0], scale="normal")):
            y = np.clip(y, np.median(y) - _TAME * spread, np.median(y) + _TAME * spread)
        trend = least_squares_of(rows.basis, y)
        sample = replace(rows, values=y, rough_trend=trend, censored=None)
        return StandIn(sample, family.at(given), _censored_share(rows))

    def cavities(self, values: Values) -> Cavities:
        """As if the other rows said nothing."""
        trend = (self.sample.basis @ self.sample.least_squares)[:, 0]
        return Cavities(trend, np.full(len(trend), total_variance(values)))

    def _nugget(self, values: Values) -> float:
        return max(values[NUGGET], 0.1 * self.censored**2 * total_variance(values))

    def starts(
        self,
        parameters: Parameters,
        given: Values,
        unknown: tuple[Parameter, ...],
        ordering: Ordering,
        progress: Any,
    ) -> list[Values]:
        """With a link, the stand-in's nugget is free, and tells the family's dispersion."""
        family = self.family
        moving = tuple(key for key in parameters.keys if key in unknown)
        known = {key: given[key] for key in parameters.keys if key in given}
        if not isinstance(family, Linked):
            guide = Guide(self.sample, parameters, moving, ordering, progress)
            found = guide.maxima(known) if moving else [known]
            for values in found if NUGGET in moving else ():
                values[NUGGET] = self._nugget(values)
            return [values | family.values for values in found]
        nugget = known.pop(NUGGET)
        moving = (*(key for key in moving if key != NUGGET), NUGGET)
        found = []
        for values in Guide(self.sample, parameters, moving, ordering, progress).maxima(known):
            own = family.noisier(max(self.dispersion * self._nugget(values), 1e-3)).at(given).values
            for key in moving:
                if key.kind == "variance":
                    values[key] = min(values[key], LARGEST_VARIANCE / 100)
            found.append(values | {NUGGET: nugget} | own)
        return found


def _censored_share(rows: Sample) -> float:
    return float(np.mean(rows.responses.censored != 0))


def _without_field(rows: Sample, family: Linked, threads: int) -> StandIn:
    """A regression whose rows have independent effects, plus its scores in the link's units.

    The sites' own values would not do: one that says little may lie anywhere.
    """
    responses = rows.responses
    size = len(rows.points)
    variance = 1.0
    level = responses.values.sum() + family.is_discrete / 2
    level = np.maximum(level / (responses.effort.sum() + family.is_discrete), 1e-100)
    mean = np.full(size, family.link.forward(level))
    for _ in range(_ROUNDS):
        cavities = Cavities(mean, np.full(size, variance))
        tilted = family.tilt(responses, cavities, 0.0, threads)
        sites = Sites.matching(cavities, tilted)
        trend = sites.trend(rows.basis, variance)
        bends = 1 / (variance + sites.variance)
        mean = (rows.basis @ trend)[:, 0]
        variance *= np.clip(np.sum(((sites.values - mean) * bends) ** 2) / bends.sum(), 0.3, 3)
    values = mean + (sites.values - mean) * bends / bends.mean()
    sample = replace(rows, values=values[:, None], rough_trend=trend, effort=None, censored=None)
    return StandIn(
        sample, family, _censored_share(rows), float(bends.sum() / (bends @ sites.variance))
    )
