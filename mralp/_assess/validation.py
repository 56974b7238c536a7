"""Predictions of the training rows from other rows, with the covariance parameters held."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mralp._assess.folds import Folds, counted_folds, grouped_folds, matched_folds
from mralp._assess.leave_one_out import leave_one_out
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.geometry import gaps_at, hull_targets
from mralp._data.sample import Sample
from mralp._estimate.fitted import FitRecord, Fitted
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._inference.engines.choice import coarse_engine
from mralp._inference.forms import inference_for
from mralp._inference.propagation import UNSETTLED
from mralp._model.distributions.base import Distribution
from mralp._model.families.domain import separating_direction
from mralp._model.local_variance import LocalVariance
from mralp._model.model import Model
from mralp._model.parameters import Values
from mralp._plan.resolution import isotropic_frame
from mralp._solver.covariance import to_frame

FOLDS = 5
_MOST_FOLDS = 100  # of groups
_ROWS_OF_ALL_FOLDS = 2_000_000
_COST_OF_SITES = 50
_SETTLED = 1e-6  # of a fold's sites, in log-likelihood for each row
_UNSEEN = 1e-10  # the share of a term of the trend below which some rows do not have it


class Wider(NamedTuple):
    """The rows to predict, if the model was fitted to only some of them."""

    rows: Sample
    fitted: Flags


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


def coarse_model(observed: Sample, model: Model, values: Values, seed: int, threads: int) -> Fitted:
    """At given values, and good enough to compare models on."""
    inference = inference_for(model, observed, threads)
    engine = coarse_engine(observed, not inference.is_exact, seed, threads)
    inference.plan(engine, values)
    record = FitRecord(engine.used_for(inference.planned), seed, (), 0, ())
    return Fitted(model, values, observed, inference(values, 0.0).posterior, record)


def folds_for(fitted: Fitted, targets: Floats | None, blocks: int | None = None) -> Folds:
    """With gaps like those at the targets, or all over the hull; or else in so many blocks."""
    seed = fitted.record.seed
    dimensions, field = fitted.main_field
    if not dimensions:
        return grouped_folds(
            np.empty((fitted.sample.size, 0)), np.arange(fitted.sample.size), FOLDS, seed
        )
    points = fitted.sample.points.take(dimensions, axis=1)
    frame = field and isotropic_frame(points, field)
    framed = to_frame(points, frame)
    if blocks is not None:
        return counted_folds(framed, blocks, FOLDS, seed)
    if targets is None:
        on_sphere = fitted.model.field.space.along(dimensions).on_sphere
        targets = hull_targets(points, on_sphere, np.random.default_rng(seed))
    else:
        targets = targets.take(dimensions, axis=1)
    return matched_folds(framed, gaps_at(framed, to_frame(targets, frame)), FOLDS, seed)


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
    """NaN where a row has no weight, or where the trend needs what only its own fold can tell.

    All folds share one plan and one prior. The trend, the sites and the variance's surfaces are
    estimated without each.
    """
    observed = fitted.observed
    asked, own = wider or (observed, slice(None))
    model = fitted.model
    if model.local_variance.surfaces is not None:
        local = local or LocalLikelihood.at_fit(fitted, threads, progress)
    inference = fitted.inference(threads)
    prior = fitted.posterior.prior
    mean = np.full(asked.values.shape, np.nan)
    variance, shares = np.full((2, asked.size), np.nan)
    for number in np.unique(folds.fold[folds.fold >= 0]):
        out = folds.fold == number
        if local is not None:
            model = replace(model, local_variance=LocalVariance(True, local.surfaces(~out)))
        unheard = _unheard(fitted, out[own])
        if unheard.all():
            continue
        sizes, axes = np.linalg.eigh(observed.basis[~unheard].T @ observed.basis[~unheard])
        seen = replace(observed, basis=observed.basis @ axes[:, sizes > _UNSEEN], rough_trend=None)
        rows = model.gaussian(seen)
        rest = inference.without(rows, unheard, fitted.values)(
            fitted.values, _SETTLED * rows.size, prior
        )
        if not rest.converged:
            raise np.linalg.LinAlgError(f"Without one of the folds: {UNSETTLED}")
        out &= folds.weight > 0
        out &= ((asked.basis @ axes[:, sizes <= _UNSEEN]) ** 2).sum(axis=1) < _UNSEEN
        targets = model.targets(asked.points[out], asked.basis[out] @ axes[:, sizes > _UNSEEN])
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
    return fitted.predictand(is_new=True).given(mean, variance, shares, asked.effort)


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
