"""Held-out rows of Gaussian values, each kriged from its neighbours in the other folds.

It costs a small share of a solver's passes, and models of like metrics share the neighbours. Across
a gap the nearest rows are all on one edge. So half of the neighbours come from ever shorter
beginnings of the max-min order, which reach all around it.
"""

from dataclasses import replace

import numpy as np

from mralp._assess.diagnostics.neighbour_residuals import silenced
from mralp._assess.folds import Folds
from mralp._assess.validation import Latent, told_trend
from mralp._core.arrays import Integers, Members
from mralp._core.nearest import RankedTree
from mralp._data.sample import Sample, least_squares_of
from mralp._estimate.local_likelihood import LocalLikelihood
from mralp._inference.engines.vecchia import Vecchia, VecchiaEngine
from mralp._inference.neighbours import NeighbourIndex, Ordering, Subsample
from mralp._model.local_variance import LocalVariance
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Values
from mralp._solver.neighbours.search import max_min_separations

_NEAREST = 32
_FARTHER = (14, 12, 10, 8)  # from each coarser level
_COARSEST = 60  # rows
_FOR_THE_TREND = 5000  # rows
_TREND_NEIGHBOURS = 20


class NeighbourValidation:
    def __init__(self, ordering: Ordering, folds: Folds) -> None:
        self._ordering = ordering
        self._folds = folds
        self._subsample = Subsample.sampled(ordering.rank, _FOR_THE_TREND)
        self._ranks: dict[NeighbourIndex, Integers] = {}
        self._members: dict[tuple[NeighbourIndex, int], Members] = {}

    def __call__(
        self,
        observed: Sample,
        model: Model,
        values: Values,
        numbers: Integers,
        local: LocalLikelihood | None = None,
    ) -> Latent:
        """Of those folds. The trend and the variance's surfaces are estimated without each."""
        threads = self._ordering.threads
        covariance = model.covariance(values)
        nugget = values[NUGGET]
        rows = model.gaussian(observed)
        engine = VecchiaEngine(self._ordering, self._subsample, _TREND_NEIGHBOURS)
        likelihood = engine.likelihood(rows, covariance, nugget, model.method)
        index = likelihood.index
        latent = Latent.unknown(observed)
        for number in numbers:
            out = self._folds.left_out(number)
            members = self._neighbours(index, number)
            if out.all() or not len(members):
                continue
            if local is not None:
                model = replace(model, local_variance=LocalVariance(True, local.surfaces(~out)))
                rows = model.gaussian(observed)
            rows = replace(rows, rough_trend=least_squares_of(rows.basis[~out], rows.values[~out]))
            rest = silenced(rows, np.flatnonzero(out), covariance.variance + nugget)
            fit = likelihood.on(rest)(covariance, nugget, threads).fit
            coefficients, uncertainty = fit.coefficients(uncertain=True)

            own = index.order[members[:, -1]]
            held = Subsample(self._ordering.rank, own, np.ones(len(own)), members=members)
            kriging = Vecchia(rows, model.method, index, held, members.shape[1] - 1, threads)
            errors, std = kriging.errors(covariance, nugget)
            errors *= std[:, None]
            variance = std**2 + (errors @ uncertainty * errors).sum(axis=1)
            scale, shares = model.local_variance.factors(observed.points[own])
            is_told = told_trend(observed.basis[~out], observed.basis[own])[1]
            mean = (rows.values[own] + errors @ coefficients) * scale[:, None]
            latent.mean[own] = np.where(is_told[:, None], mean, np.nan)
            latent.variance[own] = np.maximum(variance * scale**2 - nugget * shares, 0)
            latent.shares[own] = shares
        return latent

    def _neighbours(self, index: NeighbourIndex, number: int) -> Members:
        """For each scored row of a fold, as from the index."""
        if (index, number) in self._members:
            return self._members[index, number]
        threads = self._ordering.threads
        size = len(index.order)
        if index not in self._ranks:
            order = np.argsort(-max_min_separations(index.tree, threads), kind="stable")
            self._ranks[index] = np.argsort(order)
        folds = self._folds
        rank = np.empty(size, np.intp)
        rank[index.order] = self._ranks[index]
        ranked = RankedTree(index.tree, np.where(folds.left_out(number), size, rank))
        own = np.flatnonzero(((folds.fold == number) & (folds.weight > 0))[index.order])
        queries = np.ascontiguousarray(index.tree.points[:, own].T)
        limits = np.geomspace(size, _COARSEST, len(_FARTHER) + 1).round().astype(np.intp)
        levels = [
            ranked.nearest(queries, np.full(len(own), limit), count, size, threads)[0]
            for limit, count in zip(limits, (_NEAREST, *_FARTHER), strict=True)
        ]
        near = np.sort(np.hstack(levels), axis=1)
        near[:, 1:][np.diff(near, axis=1) == 0] = -1
        place = np.empty(size, np.intc)
        place[index.order] = np.arange(size)
        members = np.column_stack([np.where(near < 0, near, place[near]), own]).astype(np.intc)
        self._members[index, number] = members
        return members
