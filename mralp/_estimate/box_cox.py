"""The exponent and the shift of a Box-Cox transform, at the top of Vecchia's profile likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from mralp._data.sample import Sample
from mralp._estimate.pilot import PILOT_REPLICATES, PilotSearch
from mralp._estimate.search import search
from mralp._estimate.specification import Specification
from mralp._inference.engines.choice import coarse_engine, engine_for
from mralp._inference.engines.sums import for_terms
from mralp._inference.forms import inference_for
from mralp._inference.neighbours import Ordering
from mralp._model.model import Model
from mralp._model.parameters import Parameter, Values, rescaled
from mralp._model.transforms import BoxCox
from mralp.approximations import resolve

_PRECISION = 2e-3
_SUBSAMPLE = 10_000
_ROWS_WITH_ZEROS = 3000  # that choose the transform, if zeros are censored
_NO_GAIN = 0.01  # in log-likelihood, beside which the plain logarithm is preferred


class PowerProfile:
    """The covariance parameters follow the transform, each time from where they last were."""

    def __init__(
        self,
        observed: Sample,
        model: Model,
        given: Values,
        unknown: tuple[Parameter, ...],
        ordering: Ordering,
        progress: Any,
        rough_rows: int | None = None,
    ) -> None:
        some = slice(None, None, math.ceil(observed.replicates / PILOT_REPLICATES))
        self._observed = observed.here().of_replicates(some)
        self._unknown = unknown
        self._model = model
        self._typical, self._shifts = _scales(observed)
        self._transform = self._at(BoxCox.first_exponent, self._shifts[0])
        self._pilot = PilotSearch(
            self._gaussian(self._transform), model, unknown, ordering, progress, rough_rows
        )
        self._values = self._pilot.maxima(given)[0] if unknown else given
        self._pilot.use(_SUBSAMPLE)
        self._pilot.vecchia(self._values)  # its neighbours then serve every transform

    def _at(self, exponent: float, shift: float) -> BoxCox:
        return BoxCox.power(exponent, shift, self._typical)

    def _gaussian(self, transform: BoxCox) -> Sample:
        return replace(self._model, transform=transform).gaussian(self._observed)

    def _loss(self, exponent: float, shift: float) -> float:
        transform = self._at(exponent, shift)
        typical = np.array(self._typical)
        pilot = self._pilot.on(self._gaussian(transform))
        values = self._values
        if self._unknown:
            moved = rescaled(
                values, float(transform.slope(typical) / self._transform.slope(typical)) ** 2
            )
            values = pilot.maximise(values | {key: moved[key] for key in self._unknown}).values
        self._pilot = pilot
        self._transform = transform
        self._values = values
        vecchia = pilot.vecchia(values)
        # Over the same subsampled rows as the likelihood, so that their sampling errors cancel.
        observed = self._observed
        jacobian = (vecchia.weights @ np.log(transform.slope(observed.values[vecchia.rows]))).sum()
        if self._model.method == "reml":
            jacobian -= observed.least_squares.size * math.log(transform.slope(typical))
        return -(pilot.score(values).value + float(jacobian))

    def maximise(self) -> BoxCox:
        precision = _PRECISION * (10 if self._pilot.rough_rows else 1)
        return self._at(*_best_pair(self._loss, self._shifts, precision))


def _scales(observed: Sample) -> tuple[float, tuple[float, float]]:
    """A typical value, and the limits of the shift."""
    positive = observed.values[observed.values > 0]
    typical = float(np.exp(np.log(positive).mean())) if len(positive) else 1.0
    return typical, BoxCox.shift_limits(observed.values, observed.lowest_value())


def _best_exponent(loss: Callable[[float], float], precision: float) -> float:
    optimum = minimize_scalar(loss, bounds=BoxCox.exponent_limits, options={"xatol": precision})
    return 0.0 if optimum.x < 0.05 and loss(0) < optimum.fun + _NO_GAIN else float(optimum.x)


def _best_pair(
    loss: Callable[..., float], shifts: tuple[float, float], precision: float
) -> tuple[float, float]:
    """The exponent and the shift, in turn."""
    shift = shifts[0]
    exponent = _best_exponent(partial(loss, shift=shift), precision)
    for _ in range(3 if shift else 0):
        optimum = minimize_scalar(
            lambda x, exponent=exponent: loss(exponent, math.exp(x)),
            bounds=np.log(shifts),
            options={"xatol": 25 * precision},
        )
        if abs(optimum.x - math.log(shift)) < 50 * precision:
            break
        shift = math.exp(optimum.x)
        exponent = _best_exponent(partial(loss, shift=shift), precision)
    return exponent, shift


def censored_power(
    observed: Sample, specification: Specification, seed: int, threads: int, progress: Any
) -> BoxCox:
    """The pilot cannot take censored rows or terms, so each transform gets a fit of its own.

    That is costly, so the estimates are less precise, and each fit starts from the one before.
    """
    typical, shifts = _scales(observed)
    if shifts[0] and observed.size > _ROWS_WITH_ZEROS:
        chosen = np.random.default_rng(seed).choice(observed.size, _ROWS_WITH_ZEROS, replace=False)
        observed = observed.subset(np.sort(chosen))
    field = specification.model.field
    if field.is_plain:
        engine = coarse_engine(observed, True, seed, threads)
    else:
        engine = for_terms(engine_for(resolve("fast"), seed, threads), field)
        has_sites = specification.model.family.needs_sites(observed.censored)
        engine = engine.with_sites() if has_sites else engine
    given = specification.given
    last: tuple[float, Values] | None = None  # the transform's slope, and the estimates

    def loss(exponent: float, shift: float) -> float:
        nonlocal last
        model = replace(specification.model, transform=BoxCox.power(exponent, shift, typical))
        slope = float(model.transform.slope(np.array(typical)))
        near = None
        if last is not None:
            moved = rescaled(last[1], (slope / last[0]) ** 2)
            near = {key: moved[key] for key in specification.unknown}
        inference = inference_for(model, observed, threads)
        estimate = search(inference, engine, given, specification.free, progress, near)
        last = slope, estimate.values
        jacobian = 0.0
        if model.method == "reml":
            jacobian = -observed.least_squares.size * math.log(slope)
        return -(estimate.value + jacobian)

    return BoxCox.power(*_best_pair(loss, shifts, 10 * _PRECISION), typical)
