"""Expectation propagation: each row's likelihood is replaced by a Gaussian site.

A sweep conditions the solver on the sites, takes each row's cavity from the diagonal of the
inverse, and moves all sites at once to the moments of their true likelihoods. At the fixed point

    log-likelihood = that of the sites + Σ [log Z - log N(site's value | cavity)],

and its gradient is that with the sites held.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mralp._core.arrays import Flags, Floats
from mralp._data.responses import Responses
from mralp._data.sample import SILENT_ERROR, Sample
from mralp._inference.evaluation import Evaluation
from mralp._inference.likelihood import Likelihood
from mralp._model.component import Derivatives
from mralp._model.families.sites import Cavities, Sites, Tilted
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Values, total_variance
from mralp._solver.protocol import Prior

MOST_SWEEPS = 300
UNSETTLED = (
    f"Expectation propagation had not converged after {MOST_SWEEPS} sweeps, so the likelihood and "
    "the predictions are off. Try a rougher kernel, a smaller variance or a nugget."
)
# The share of its distance from a rival that a value may be off by; more, if it is behind or slow.
_FINE = 5e-4
_ROUGH = 0.03
_DEPTH = 6  # sweeps that Anderson's method combines
_REACH = 2.0  # of its correction to a cavity, in standard deviations and in the log variance
_PATIENCE = 4  # sweeps without progress that make a stall
_LEAST_SHARE = 1 / 8  # of a step


def tight(rows: int) -> float:
    """The tolerance, in log-likelihood, of a result that users see."""
    return 1e-10 * max(rows / 1000, 1) ** 2.5


def cavities_of(
    likelihood: Likelihood, evaluation: Evaluation, nugget: float, threads: int
) -> Cavities:
    """Under maximum likelihood the trend counts as known, and under REML it does not."""
    sample = likelihood.sample
    coefficients = evaluation.coefficients(uncertain=likelihood.method == "reml")
    placed = evaluation.posterior.precisions(coefficients, threads)
    weights, inner, explained = likelihood.solver.collect(placed).T
    errors = sample.error_variances(nugget)
    variance = evaluation.prior.covariance.variance
    total = 1 / np.maximum(inner - explained, 1e-6 / (variance + errors))
    return Cavities(
        sample.values[:, 0] - weights * total, np.maximum(total - errors, 1e-12 * variance)
    )


def row_variance_of(cavities: Cavities, site_variance: Floats) -> float:
    """What a typical row has left, given the others."""
    return 1 / float(np.mean(1 / (cavities.variance + site_variance)))


@dataclass(eq=False)
class FixedPoint:
    model: Model
    values: Values
    likelihood: Likelihood  # of the sites
    evaluation: Evaluation
    cavities: Cavities
    tilted: Tilted
    error: float  # about how far the value may be from the true fixed point's
    sweeps: int = 0
    converged: bool = False

    @property
    def value(self) -> float:
        return self.evaluation.value + self.likelihood.sample.log_jacobian

    @property
    def row_variance(self) -> float:
        return row_variance_of(self.cavities, self.tilted.site_variance)

    def gradient(self, threads: int) -> Values:
        derivatives = Derivatives(self.evaluation.gradient(threads), self.tilted.scores)
        return self.model.gradient(self.values, derivatives)


@dataclass(eq=False)
class Propagation:
    rows: Sample  # after any transform
    model: Model
    plan: Likelihood  # any on the same points
    threads: int
    heard: Flags | None = None  # the other rows say nothing, and have no cavities

    def __call__(
        self,
        values: Values,
        start: Cavities,
        tolerance: float,
        prior: Prior | None = None,
        rival: float | None = None,
    ) -> FixedPoint:
        """Sweeps until the log-likelihood is within about the tolerance of the fixed point's.

        If it is only to be compared with a `rival` value that is far off, less will do.
        """
        family = self.model.family.at(values)
        nugget = values[NUGGET]
        threads = self.threads
        responses = self.rows.responses
        mixer = _Mixer()
        if self.heard is not None:
            responses = responses.take(self.heard)
            start = start.take(self.heard)
        used = start
        tilted = family.tilt(responses, start, nugget, threads)
        while True:
            is_anchored = start.anchor is not None or mixer.has_stalled
            found, mismatch = self._sweep(
                values, responses, Sites.matching(used, tilted), prior, is_anchored
            )
            gain = 0 if rival is None else found.value - rival
            is_rough = gain < 0 or mixer.has_stalled
            found.converged = found.error < max(
                tolerance, abs(gain) * (_ROUGH if is_rough else _FINE)
            )
            found.sweeps = mixer.sweeps + 1
            if found.converged or found.sweeps >= MOST_SWEEPS / (1 if rival is None else 4):
                return found
            used = mixer.next(used, found.cavities, mismatch, found.error)
            prior = found.evaluation.prior
            tilted = found.tilted
            if used is not found.cavities:
                tilted = family.tilt(responses, used, nugget, threads)
            del found  # so that the next sweep can have its memory

    def _sweep(
        self,
        values: Values,
        responses: Responses,
        sites: Sites,
        prior: Prior | None,
        is_anchored: bool,
    ) -> tuple[FixedPoint, Floats]:
        covariance = self.model.covariance(values)
        nugget = values[NUGGET]
        threads = self.threads
        likelihood = self.plan.with_sample(self._sample(sites, values))
        evaluation = likelihood(covariance, nugget, threads, keep=True, known=prior)
        cavities = cavities_of(likelihood, evaluation, nugget, threads)
        cavities = cavities if self.heard is None else cavities.take(self.heard)
        if is_anchored:
            cavities = cavities._replace(anchor=sites.variance)
        tilted = self.model.family.at(values).tilt(responses, cavities, nugget, threads)
        total = cavities.variance + sites.variance
        mismatch = _mismatch(sites, cavities, tilted)
        densities = -(np.log(2 * np.pi * total) + (sites.values - cavities.mean) ** 2 / total) / 2
        offset = self.rows.log_jacobian + float((tilted.log_mass - densities).sum())
        if not math.isfinite((error := float(mismatch @ mismatch) / 2) + offset):
            raise np.linalg.LinAlgError(
                f"The {self.model.family.identifier} likelihood overflows with the variance "
                f"{covariance.variance:g}. Give parameters that suit the data, or estimate them."
            )
        likelihood = replace(likelihood, sample=replace(likelihood.sample, log_jacobian=offset))
        return FixedPoint(
            self.model, values, likelihood, evaluation, cavities, tilted, error
        ), mismatch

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


class _Mixer:
    """Anderson's acceleration, on the cavities' means and log variances: any of those are valid.

    Many rows that say the same overshoot together, and two that disagree may flip each other for
    ever. So a sweep that made things much worse is half taken back. And whenever progress stalls,
    a random half of the rows waits for one sweep, and all later steps are halved.
    """

    def __init__(self) -> None:
        self._history: list[tuple[Floats, Floats]] = []
        self._least = math.inf
        self._waited = 0
        self._last = math.inf
        self._share = 1.0
        self._rng = np.random.default_rng(0)
        self.sweeps = 0

    @property
    def has_stalled(self) -> bool:
        return self._share < 1

    def next(self, used: Cavities, found: Cavities, mismatch: Floats, error: float) -> Cavities:
        self.sweeps += 1
        self._waited = 0 if error < 0.9 * self._least else self._waited + 1
        worse = error > 2 * self._last
        self._least = min(error, self._least)
        self._last = error
        old, new = (np.r_[each.mean, np.log(each.variance)] for each in (used, found))
        damped = old + self._share * (new - old)
        if self._waited >= _PATIENCE:
            self._history.clear()
            self._least = math.inf
            self._share = max(self._share / 2, _LEAST_SHARE)
            mixed = np.where(np.tile(self._rng.random(len(found.mean)) < 0.5, 2), new, old)
        elif worse and not self.has_stalled:
            self._history.clear()
            mixed = (old + new) / 2
        else:
            self._history = [*self._history[1 - _DEPTH :], (damped, mismatch)]
            if len(self._history) == 1 and not self.has_stalled:
                return found
            # A jump of one row's site must not throw the others far.
            reach = _REACH * np.r_[np.sqrt(found.variance), np.ones(len(found.mean))]
            mixed = np.clip(self._combined(), damped - reach, damped + reach)
        mean, log_variance = np.split(mixed, 2)
        return Cavities(mean, np.exp(log_variance), found.anchor)

    def _combined(self) -> Floats:
        *older, (new, mismatch) = self._history
        changes = np.reshape([mismatch - each for _, each in older], (-1, len(mismatch)))
        changes /= (sizes := np.linalg.norm(changes, axis=1) + 1e-300)[:, None]
        gram = changes @ changes.T + 1e-6 * np.eye(len(older))
        weights = np.linalg.solve(gram, changes @ mismatch) / sizes
        return new - sum(w * (new - old) for w, (old, _) in zip(weights, older, strict=True))
