"""Predictions of the training rows from other rows, with the covariance parameters held."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mralp._assess.folds import Folds, counted_folds, grouped_folds, matched_folds
from mralp._assess.jobs import folds_in_time
from mralp._assess.leave_one_out import leave_one_out
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.geometry import gaps_at, hull_targets
from mralp._data.sample import Sample
from mralp._estimate.fitted import FitRecord, Fitted
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._inference.engines.choice import coarse_engine, engine_for
from mralp._inference.engines.planning import PlanningEngine
from mralp._inference.engines.sums import for_terms
from mralp._inference.forms import inference_for
from mralp._inference.propagation import UNSETTLED
from mralp._model.distributions.base import Distribution
from mralp._model.families.domain import separating_direction
from mralp._model.local_variance import LocalVariance
from mralp._model.model import Model
from mralp._model.parameters import Values
from mralp._plan.resolution import isotropic_frame
from mralp._solver.covariance import to_frame
from mralp.approximations import resolve

FOLDS = 5
_MOST_FOLDS = 100  # of groups
_ROWS_OF_ALL_FOLDS = 2_000_000
_FOR_THE_TREE = 50_000  # rows; with more, a preset's neighbours are the quicker
_COST_OF_SITES = 50
_SETTLED = 1e-6  # of a fold's sites, in log-likelihood for each row
_ROUGH = 1e-3  # likewise
_UNSEEN = 1e-10  # the share of a term of the trend below which some rows do not have it


class Wider(NamedTuple):
    """The rows to predict, if the model was fitted to only some of them."""

    rows: Sample
    fitted: Flags


class Latent(NamedTuple):
    """Trend + field + known error in each row, and the row's share of the nugget."""

    mean: Floats  # rows x replicates
    variance: Floats
    shares: Floats

    @staticmethod
    def unknown(rows: Sample) -> "Latent":
        return Latent(np.full(rows.values.shape, np.nan), *np.full((2, rows.size), np.nan))

    def joined(self, other: "Latent") -> "Latent":
        """Each knows other rows."""
        return Latent(*map(np.fmin, self, other))


def lone_rows(fitted: Fitted) -> Flags:
    """Those that alone determine a coefficient of the trend, so that no others can predict them."""
    return np.asarray((fitted.observed.basis**2).sum(axis=1) > 1 - 1e-8)


def each_from_the_rest(fitted: Fitted, threads: int, wider: Wider | None = None) -> Distribution:
    """With the trend estimated without that row. With sites it is the row's cavity."""
    mean, variance = leave_one_out(fitted, threads)
    variance = np.maximum(variance - fitted.sample.error_variances(fitted.nugget), 0)
    scale = fitted.model.local_variance.factors(fitted.sample.points)[0]
    mean = mean * scale[:, None]
    variance = variance * scale**2
    if wider is None:
        return fitted.new_values(fitted.observed, mean, variance)
    targets = fitted.model.targets(wider.rows.points, wider.rows.basis)
    moments = fitted.posterior.predict(targets, True, threads)
    moments[:, wider.fitted] = mean[:, 0], variance
    return fitted.new_values(wider.rows, moments[:1].T, moments[1])


def comparing_engine(
    observed: Sample, model: Model, has_sites: bool, seed: int, threads: int
) -> PlanningEngine:
    """Good enough to compare models on."""
    if model.field.is_plain and (has_sites or observed.size <= _FOR_THE_TREE):
        return coarse_engine(observed, has_sites, seed, threads)
    return engine_for(resolve("fast"), seed, threads)


def coarse_model(observed: Sample, model: Model, values: Values, seed: int, threads: int) -> Fitted:
    """At given values, and good enough to compare models on."""
    inference = inference_for(model, observed, threads)
    engine = comparing_engine(observed, model, not inference.is_exact, seed, threads)
    if not model.field.is_plain:
        engine = for_terms(engine, model.field)
        engine = engine if inference.is_exact else engine.with_sites()
    if not inference.is_exact:
        inference = inference.started(
            model.family.stand_in(inference.rows, values, threads), values
        )
        inference.plan(engine, values)
        inference.resume_from(inference(values, _ROUGH * observed.size))  # for a plan that suits
    inference.plan(engine, values)
    record = FitRecord(engine.used_for(inference.planned), seed, (), 0, ())
    posterior = inference(values, _SETTLED * observed.size).posterior
    return Fitted(model, values, observed, posterior, record)


def folds_for(
    fitted: Fitted, targets: Floats | None, blocks: int | None = None, used: int | None = None
) -> Folds:
    """With gaps like those at the targets, or all over the hull; or else in so many blocks.

    If only the first few will be `used`, the others may be missing.
    """
    seed = fitted.record.seed
    dimensions, field = fitted.main_field
    if not dimensions:
        return grouped_folds(
            np.empty((fitted.sample.size, 0)), np.arange(fitted.sample.size), FOLDS, seed
        )
    points = fitted.sample.points.take(dimensions, axis=1)
    frame = field and isotropic_frame(points, field)
    if blocks is not None:
        return counted_folds(to_frame(points, frame), blocks, FOLDS, seed)

    def framed(rows: Floats) -> Floats:
        return to_frame(rows.take(dimensions, axis=1), frame)

    space = fitted.model.field.space
    if folds := folds_in_time(fitted.sample.unlabelled, targets, space, framed, seed):
        return folds
    if targets is None:
        on_sphere = space.along(dimensions).on_sphere
        targets = hull_targets(points, on_sphere, np.random.default_rng(seed))
    else:
        targets = targets.take(dimensions, axis=1)
    points = to_frame(points, frame)
    return matched_folds(points, gaps_at(points, to_frame(targets, frame)), FOLDS, seed, used)


def folds_of_groups(fitted: Fitted, groups: Integers) -> Folds:
    """Each group alone, if that is quick."""
    dimensions, field = fitted.main_field
    points = fitted.sample.points.take(dimensions, axis=1)
    framed = to_frame(points, field and isotropic_frame(points, field))
    cost = len(points) * (_COST_OF_SITES if fitted.has_sites else 1)
    count = int(np.clip(_ROWS_OF_ALL_FOLDS // cost, 2 * FOLDS, _MOST_FOLDS))
    return grouped_folds(framed, groups, count, fitted.record.seed)


def from_other_folds(
    fitted: Fitted,
    folds: Folds,
    threads: int,
    progress: Any,
    local: LocalLikelihood | None = None,
    wider: Wider | None = None,
) -> Distribution:
    """NaN where a row has no weight, or where the trend needs what only its own fold can tell."""
    latent = latent_from_other_folds(fitted, folds, threads, progress, local, wider)
    effort = (wider.rows if wider else fitted.observed).effort
    return fitted.predictand(is_new=True).given(*latent, effort)


def latent_from_other_folds(
    fitted: Fitted,
    folds: Folds,
    threads: int,
    progress: Any,
    local: LocalLikelihood | None = None,
    wider: Wider | None = None,
    slack: float = 0.0,
) -> Latent:
    """All folds share one plan and one prior.

    The trend, the sites and the variance's surfaces are estimated without each. The sites may
    be off by a `slack` in log-likelihood.
    """
    observed = fitted.observed
    asked, own = wider or (observed, slice(None))
    model = fitted.model
    if model.local_variance.surfaces is not None:
        local = local or LocalLikelihood.at_fit(fitted, threads, progress)
    inference = fitted.inference(threads)
    prior = fitted.posterior.prior
    mean, variance, shares = latent = Latent.unknown(asked)
    for number in folds.numbers:
        out = folds.left_out(number)
        if local is not None:
            model = replace(model, local_variance=LocalVariance(True, local.surfaces(~out)))
        unheard = _unheard(fitted, out[own])
        if unheard.all():
            continue
        axes, is_told = told_trend(observed.basis[~unheard], asked.basis)
        seen = replace(observed, basis=observed.basis @ axes, rough_trend=None)
        rows = model.gaussian(seen)
        rest = inference.without(rows, unheard, fitted.values)(
            fitted.values, max(_SETTLED * rows.size, slack), prior
        )
        if not rest.converged:
            raise np.linalg.LinAlgError(f"Without one of the folds: {UNSETTLED}")
        out = (folds.fold == number) & (folds.weight > 0) & is_told
        targets = model.targets(asked.points[out], asked.basis[out] @ axes)
        results = rest.posterior.predict(targets, True, threads)
        results[-1] += rest.posterior.evaluation(threads).added_nugget
        if rows.noise is not None:
            results[-1] += rows.noise[out]
        mean[out] = (results[:-1] * targets.scale).T
        variance[out] = results[-1] * targets.scale**2
        shares[out] = targets.shares
        prior = rest.posterior.prior
        progress.update()
        del rest  # so that the next fold can have its memory
    return latent


def told_trend(heard: Floats, asked: Floats) -> tuple[Floats, Flags]:
    """The directions of a basis that some rows determine, and the rows that need no others."""
    sizes, axes = np.linalg.eigh(heard.T @ heard)
    is_told = ((asked @ axes[:, sizes <= _UNSEEN]) ** 2).sum(axis=1) < _UNSEEN
    return axes[:, sizes > _UNSEEN], is_told


def _unheard(fitted: Fitted, out: Flags) -> Flags:
    """A fold, and the rows that would leave the trend no finite estimate without it.

    A class whose only catch is in the fold keeps zeros alone. They say no more than that its
    coefficient is low, so the class counts as unseen.
    """
    basis = fitted.observed.basis
    sides = fitted.model.family.open_side(fitted.observed.responses)
    unheard = out.copy()
    while fitted.has_sites and not unheard.all():
        direction = separating_direction(basis[~unheard], sides[~unheard])
        if direction is None:
            break
        margins = np.where(unheard, 0, sides * (basis @ direction))
        unheard |= margins > 1e-6 * margins.max()
    return unheard


def gain_over(base: Floats, other: Floats, folds: Folds) -> tuple[float, float]:
    """By what share the other's weighted loss is lower, and the standard error of that share.

    The rows of one block err together, so the blocks are the units. NaN marks a row to leave out.
    """
    used = ~(np.isnan(base) | np.isnan(other))
    weight = folds.weight[used]
    block = np.unique(folds.block[used], return_inverse=True)[1]
    totals, gains = (np.bincount(block, weight * x[used]) for x in (base, base - other))
    if len(totals) < 2 or not totals.sum() > 0 or not np.isfinite(gains).all():
        return -np.inf, np.inf
    share = gains.sum() / totals.sum()
    spread = np.linalg.norm(gains - share * totals) / totals.sum()
    return float(share), float(spread * np.sqrt(len(totals) / (len(totals) - 1)))
