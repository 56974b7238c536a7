"""Expectation propagation: each row's likelihood is replaced by a Gaussian site.

A sweep conditions the solver on the sites, takes each row's cavity from the diagonal of the
inverse, and moves all sites at once to the moments of their true likelihoods. At the fixed point

    log-likelihood = that of the sites + Σ [log Z - log N(site's value | cavity)],

and its gradient is that with the sites held.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.sample import SILENT_ERROR, Sample
from mralp._inference.anderson import AndersonMixer
from mralp._inference.base import Inference, Inferred
from mralp._inference.posterior import GaussianPosterior
from mralp._inference.tilting import Tilter
from mralp._messages import Problem
from mralp._model.families.base import StandIn
from mralp._model.families.sites import Cavities, Sites, Tilted
from mralp._model.parameters import NUGGET, Values, total_variance
from mralp._solver.protocol import Prior

MOST_SWEEPS = 300
UNSETTLED = Problem(
    f"Expectation propagation had not converged after {MOST_SWEEPS} sweeps, so the likelihood and "
    "the predictions are off.",
    "Try a rougher kernel, a smaller variance or a nugget.",
)
# The share of its distance from a rival that a value may be off by; more, if it is behind or slow.
_FINE = 5e-4
_ROUGH = 0.03
_FEW_ROWS = 500
# For sweeps that may wander:
_SLOW = 2  # from this sweep on, only the rows that move are integrated again
_SLACK = 0.2  # what moving is, over the rows' typical mismatch
_WANDERING_SHARE = 0.5  # in place of _ROUGH
_WANDERING = 5  # sweeps, after which an error above the next is taken for wandering
_CHANGING_SIDES = 0.01
_WANDERING_ERROR = 2e-3  # that is then accepted for each row, in log-likelihood
_WANDERING_SWEEPS = 25


def tight(rows: int) -> float:
    """The tolerance, in log-likelihood, of a result that users see."""
    return 1e-10 * max(rows / 1000, 1) ** 2.5


@dataclass(eq=False, kw_only=True)
class FixedPoint(Inferred):
    cavities: Cavities
    tilted: Tilted

    @property
    def scores(self) -> Mapping[str, Floats]:
        return self.tilted.scores


@dataclass(eq=False)
class Propagation(Inference):
    start: Cavities | None = None  # of the sweeps
    heard: Flags | None = None  # the other rows say nothing, and have no cavities
    _first: Cavities | None = None
    _tilted: tuple[Values, Cavities, Tilted] | None = None  # with what it was made for

    is_exact = False

    @property
    def cavities(self) -> Cavities:
        assert self.start is not None, "started comes first"
        return self.start

    @property
    def nugget_resolution(self) -> float:
        return self.model.family.nugget_resolution

    @property
    def may_wander(self) -> bool:
        """An outlier may be the field's or the error's. In a large, rough field some such rows
        change sides in every sweep, and the value wanders among fixed points that are all alike."""
        return self.model.family.expects_outliers and self.rows.size > _FEW_ROWS

    def started(self, stand_in: StandIn, values: Values) -> Self:
        """By default as if the other rows said nothing."""
        if self._first is not None and len(self._first.mean) == self.rows.size:
            return replace(self, start=self._first)
        trend = (stand_in.sample.basis @ stand_in.sample.least_squares)[:, 0]
        return replace(self, start=Cavities(trend, np.full(len(trend), total_variance(values))))

    def begin_at(self, cavities: Cavities) -> None:
        self._first = cavities

    def resume_from(self, inferred: Inferred) -> None:
        assert isinstance(inferred, FixedPoint)
        self.start = inferred.cavities
        self._tilted = inferred.values, inferred.cavities, inferred.tilted

    def row_variance(self, posterior: GaussianPosterior) -> float:
        total = self.cavities.variance + posterior.sample.error_variances(posterior.nugget)
        return 1 / float(np.mean(1 / total))

    def without(self, rows: Sample, left_out: Flags, values: Values) -> Self:
        return replace(self, rows=rows, heard=~left_out, start=self.cavities._replace(anchor=None))

    def tilted(self, values: Values) -> Tilted:
        """Of all rows, where the sweeps start."""
        if self._tilted and self._tilted[0] is values and self._tilted[1] is self.start:
            return self._tilted[2]
        family = self.model.family.at(values)
        return family.tilt(self.rows.responses, self.cavities, values[NUGGET], self.threads)

    def gaussian_rows(self, values: Values) -> Sample:
        return Sites.matching(self.cavities, self.tilted(values)).as_sample(self.rows, values)

    def __call__(
        self,
        values: Values,
        tolerance: float,
        prior: Prior | None = None,
        rival: float | None = None,
    ) -> FixedPoint:
        responses = self.rows.responses
        used = self.cavities
        if self.heard is not None:
            responses = responses.take(self.heard)
            used = used.take(self.heard)
        tilter = Tilter(self.model.family.at(values), responses, values[NUGGET], self.threads)
        tilted = tilter(used)
        mixer = AndersonMixer()
        slack = 0.0
        while True:
            is_anchored = self.cavities.anchor is not None or mixer.has_stalled
            sites = Sites.matching(used, tilted)
            swept, mismatch = self._sweep(
                values, partial(tilter, slack=slack), sites, prior, is_anchored
            )
            swept.sweeps = mixer.sweeps + 1
            gain = 0.0 if rival is None else swept.value - rival
            share = _ROUGH if gain < 0 or mixer.has_stalled else _FINE
            allowed = max(tolerance, share * abs(gain))
            most_sweeps = MOST_SWEEPS if rival is None else MOST_SWEEPS / 4
            if self.may_wander and swept.sweeps >= _SLOW:
                allowed = max(allowed, _WANDERING_SHARE * abs(gain))
                most_sweeps = _WANDERING_SWEEPS
                slack = _SLACK * math.sqrt(swept.error / len(used.mean))
                is_wandering = swept.sweeps >= _WANDERING and swept.error > _CHANGING_SIDES
                if swept.error >= allowed and (is_wandering or swept.sweeps >= most_sweeps):
                    swept.floor = _WANDERING_ERROR * len(used.mean)
                    allowed = max(allowed, swept.floor)
            swept.converged = swept.error < allowed
            if swept.converged or swept.sweeps >= most_sweeps:
                return swept
            used = mixer.next(used, swept.cavities, mismatch, swept.error)
            prior = swept.posterior.prior
            tilted = swept.tilted if used is swept.cavities else tilter(used, slack)
            del swept  # so that the next sweep can have its memory

    def _sweep(
        self,
        values: Values,
        tilt: Callable[[Cavities], Tilted],
        sites: Sites,
        prior: Prior | None,
        is_anchored: bool,
    ) -> tuple[FixedPoint, Floats]:
        covariance = self.model.covariance(values)
        likelihood = self.planned.with_sample(self._sample(sites, values))
        posterior = GaussianPosterior(likelihood, covariance, values[NUGGET], prior=prior)
        cavities = posterior.cavities(self.threads)
        if self.heard is not None:
            cavities = cavities.take(self.heard)
        if is_anchored:
            cavities = cavities._replace(anchor=sites.variance)
        tilted = tilt(cavities)
        densities = sites.log_density(cavities)
        posterior.offset = self.log_jacobian + float((tilted.log_mass - densities).sum())
        mismatch = _mismatch(sites, cavities, tilted)
        error = float(mismatch @ mismatch) / 2
        if not math.isfinite(error + posterior.offset):
            raise np.linalg.LinAlgError(
                f"The {self.model.family.identifier} likelihood overflows with the variance "
                f"{covariance.variance:g}. Give parameters that suit the data, or estimate them."
            )
        swept = FixedPoint(
            self.model, values, posterior, self.threads, error, cavities=cavities, tilted=tilted
        )
        return swept, mismatch

    def _sample(self, sites: Sites, values: Values) -> Sample:
        if self.heard is not None:
            silent = SILENT_ERROR * (total_variance(values) + float(np.median(sites.variance)))
            every = Sites(np.zeros(len(self.heard)), np.full(len(self.heard), silent))
            every.values[self.heard], every.variance[self.heard] = sites
            sites = every
        return sites.as_sample(self.rows, values)


def _mismatch(sites: Sites, cavities: Cavities, tilted: Tilted) -> Floats:
    """Between the slopes and the bends that the sites have, and those that they should have.

    Half its squared length bounds what moving the sites would change the likelihood by, even if
    neighbours all move the same way.
    """
    has, wanted = (1 / (cavities.variance + v) for v in (sites.variance, tilted.site_variance))
    scale = np.maximum(has, wanted) ** -0.5
    slopes = tilted.slope - (sites.values - cavities.mean) * has
    return np.r_[slopes * scale, (wanted - has) * scale * np.sqrt(cavities.variance / 2)]
