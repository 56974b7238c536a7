"""Fisher's information about the tables and the kernel, roughly: a round's first curvature.

Unlike terms are taken one by one, with the others for noise. A field's comes from Vecchia's
likelihood on a few values of each response, each given its nearest earlier ones of every response.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mralp._core.arrays import Floats, Integers
from mralp._estimate.fitted import Fitted
from mralp._estimate.search_space import SearchSpace
from mralp._inference.base import Inferred
from mralp._inference.neighbours import Subsample
from mralp._model.parameters import Parameter, Values
from mralp._plan.resolution import detail_at, even_spacing, isotropic_frame
from mralp._plan.sums import split_of
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.search import Search
from mralp._solver.places import apart_by_class, place_numbers
from mralp._solver.stacking import RESPONSE, ROW, responses_of

_VALUES = 600  # of all the responses, whose densities are added up
_OF_EACH = 100  # at least
_NEIGHBOURS = 36
_FROM_EACH = 5  # at least
_LEVELS = 2000  # that stand for all
_CLEAR = 3.0  # errors over the field's detail, through which neighbours see it
_STEP = 1e-5  # of a difference
_JITTER = 1e-9
_RIDGE = 1e-3  # so that a coordinate with no effect stays where it is

Block = tuple[list[Parameter], Floats]


def curvature_of_tables(
    seed: int, inferred: Inferred, space: SearchSpace, gradient: Floats, box: Floats
) -> Floats:
    information = _information(inferred, space.moving, seed)
    jacobian = space.jacobian(inferred.values)
    return jacobian.T @ information @ jacobian + space.bend() + _RIDGE * np.eye(len(jacobian))


def expected_errors(fitted: Fitted, threads: int) -> list[Values]:
    """As `principal_errors`, from this information, and as if no table had to be semi-definite.

    Those of a singular table would otherwise take its rank for known, and be far too small.
    """
    model = fitted.model
    inferred = Inferred(model, fitted.values, fitted.posterior, threads)
    resolution = fitted.posterior.evaluation(threads).row_variance
    held = model.unseen(fitted.values).keys() | model.idle(fitted.values, resolution)
    moving = [key for key in fitted.record.free if key not in held]
    information = _information(inferred, moving, fitted.record.seed)
    scales = np.sqrt(information.diagonal()) + 1e-150
    sizes, axes = np.linalg.eigh(information / scales / scales[:, None])
    spread = axes / np.sqrt(np.maximum(sizes, _JITTER)) / scales[:, None]
    zeros = dict.fromkeys(fitted.record.free, 0.0)
    return [zeros | dict(zip(moving, column, strict=True)) for column in spread.T.tolist()]


def _information(inferred: Inferred, moving: Sequence[Parameter], seed: int) -> Floats:
    information = np.zeros((len(moving),) * 2)
    for keys, block in _Information(inferred, moving, seed).blocks():
        own = [i for i, key in enumerate(keys) if key in moving]
        places = [moving.index(keys[i]) for i in own]
        information[np.ix_(places, places)] += block[np.ix_(own, own)]
    return information


class _Information:
    def __init__(self, inferred: Inferred, moving: Sequence[Parameter], seed: int) -> None:
        assert inferred.model.responses is not None
        self._model = inferred.model
        self._values = inferred.values
        self._moving = moving
        self._threads = inferred.threads
        self._rng = np.random.default_rng(seed)
        self._covariance = inferred.posterior.covariance
        self._count = self._covariance.responses
        self._points = inferred.posterior.sample.points
        self._errors = inferred.posterior.sample.error_variances(0)
        self._noise = inferred.posterior.evaluation(inferred.threads).row_variance
        tables = inferred.model.responses.table_keys
        self._keys = [*(list(tables[term]) for term in self._model.field.addends), list(tables[-1])]

    def blocks(self) -> list[Block]:
        points = self._points
        covariance = self._covariance
        main = split_of(points, covariance).main
        rows = place_numbers(points[:, [ROW]])[0]
        blocks = []
        share = self._share_of_means(main) if main else 0.0
        if main:
            means = self._rng.random(rows.max() + 1)[rows] < share
            errors = share * self._errors[means]
            blocks.append(self._of_fields(main, points[means], rows[means], errors, share))
        if share < 1:
            assert covariance.row_errors is not None
            precisions = self._by_level(rows, 1 / (self._errors + _JITTER))
            alone = self._of_levels(covariance.row_errors, precisions)
            blocks.append((self._keys[-1], (1 - share) * alone))
        for number, addend in enumerate(covariance.addends):
            if number not in main:
                blocks.append(self._of_other(number, addend))
        return blocks

    def _share_of_means(self, main: Sequence[int]) -> float:
        """A few neighbours see little of a smooth field in noise, but the means of many rows do.

        So this share of the rows stand for such means, with errors that are smaller by as much. The
        deviations from the means tell of the errors alone.
        """
        field = self._covariance.part(main)
        terms = self._model.field
        if field.classes or terms.space.along(field.active).coordinates > 2:
            return 1.0
        places = self._points.take(field.active, axis=1)
        typical = field.typical.within(field.active)
        frame = isotropic_frame(places, typical)
        counts = np.bincount(responses_of(self._points))
        shares = np.geomspace(1, min(_OF_EACH / counts.min(), 1), 20)
        spacings = even_spacing(places, counts.max(), frame) / np.sqrt(shares)
        errors = shares * (field.least_error + np.median(self._errors))
        is_clear = errors <= _CLEAR * detail_at(typical.in_frame(frame), spacings)
        return float(shares[is_clear.argmax() if is_clear.any() else -1])

    def _by_level(self, levels: Integers, weights: Floats) -> Floats:
        """Levels x responses: the sum of the weights."""
        cells = levels * self._count + responses_of(self._points)
        sums = np.bincount(cells, weights, (levels.max() + 1) * self._count)
        return np.asarray(sums.reshape(-1, self._count), float)

    def _of_other(self, number: int, addend: Covariance) -> Block:
        points = self._points
        weights = addend.multiplier(points) ** 2 / (self._noise + self._errors)
        for spline, column, variance in addend.splines:
            some = slice(None, None, len(points) // _LEVELS | 1)
            basis = spline(points[some, column])
            sizes = np.maximum(np.linalg.eigvalsh(basis.T @ basis / len(basis)), 0)
            precisions = (
                variance * sizes[:, None] * self._by_level(0 * responses_of(points), weights)
            )
            return self._keys[number], self._of_levels(addend.tables[0], precisions)
        levels = place_numbers(points[:, addend.active + addend.classes])[0]
        if not addend.active:
            precisions = addend.terms[0].variance * self._by_level(levels, weights)
            return self._keys[number], self._of_levels(addend.tables[0], precisions)
        cells, firsts = place_numbers(np.c_[levels, points[:, RESPONSE]])
        means = points[firsts]
        means[:, ROW] = 0
        errors = 1 / np.maximum(np.bincount(cells, weights), 1e-12)
        return self._of_fields([number], means, levels[firsts], errors)

    def _of_levels(self, table: Floats, precisions: Floats) -> Floats:
        """For independent vectors with that covariance, which are seen with these precisions."""
        roots = np.sqrt(precisions[:: len(precisions) // _LEVELS + 1])
        scales = roots[:, :, None] * roots[:, None]
        inverses = scales * np.linalg.inv(np.eye(self._count) + scales * table)
        pairs = np.tensordot(inverses, inverses, (0, 0)) * len(precisions) / len(roots)
        a, b = np.tril_indices(self._count)
        halves = np.where(a == b, 0.5, 1)
        c, d = a[:, None], b[:, None]
        return np.asarray((pairs[a, c, b, d] + pairs[a, d, b, c]) * np.outer(halves, halves))

    def _field_at(self, values: Values, numbers: Sequence[int], share: float) -> Covariance:
        field = self._model.covariance(values).part(numbers).unmultiplied
        assert field.row_errors is not None
        return replace(field, row_errors=share * field.row_errors)

    def _members(
        self, field: Covariance, points: Floats, rows: Integers
    ) -> tuple[Integers, Floats]:
        """Each chosen value after its neighbours, which -1 fills up; and its weight."""
        places = points.take(field.active, axis=1)
        framed = to_frame(places, isotropic_frame(places, field.typical.within(field.active)))
        if field.classes:
            framed = apart_by_class(framed, place_numbers(points[:, field.classes])[0])
        responses = responses_of(points)
        rank = self._rng.permutation(rows.max() + 1)[rows] * len(rows) + np.arange(len(rows))
        owners = [np.flatnonzero(responses == response) for response in pd.unique(responses)]
        wanted = max(_VALUES // self._count, _OF_EACH)
        chosen = [Subsample.sampled(np.argsort(np.argsort(rank[own])), wanted) for own in owners]
        values = np.concatenate([own[x.rows] for own, x in zip(owners, chosen, strict=True)])
        count = max(_NEIGHBOURS // self._count, _FROM_EACH)
        members = []
        for own in owners:
            search = Search(framed[own], rank[own])
            near = search.nearest(framed[values], rank[values], count, self._threads)[0]
            members.append(np.where(near < 0, -1, own[near]))
        return np.column_stack([*members, values]), np.concatenate([x.weights for x in chosen])

    def _of_fields(
        self,
        numbers: Sequence[int],
        points: Floats,
        rows: Integers,
        errors: Floats,
        share: float = 1.0,
    ) -> Block:
        """With Σ = L Lᵀ and u the last row of L⁻¹, it is the Gram matrix of L⁻¹ ∂Σ u.

        The last entry of that counts half. The rows have a `share` of their errors' covariance.
        """
        field = self._field_at(self._values, numbers, share)
        members, weights = self._members(field, points, rows)
        is_there = members >= 0
        stacks = points[members]
        matrices = field(stacks, stacks)
        diagonal = np.arange(members.shape[1])
        inner = matrices * is_there[:, :, None] * is_there[:, None]
        inner[:, diagonal, diagonal] += errors[members] + ~is_there + _JITTER * field.variance
        inverses = np.linalg.inv(np.linalg.cholesky(inner))
        last = inverses[:, -1, :, None]

        keys: list[Parameter] = []
        pulls = []
        indicators = stacks[:, :, [RESPONSE]] == np.arange(self._count)
        a, b = np.tril_indices(self._count)
        labels = stacks[:, :, [ROW]]
        for number in [*numbers, -1]:
            if number < 0:
                correlations = share * (labels == labels.transpose(0, 2, 1)) * (labels > 0)
            else:
                addend = self._covariance.addends[number].unmultiplied
                correlations = replace(addend, tables=())(stacks, stacks)
            totals = correlations @ (indicators * last)
            pull = indicators[..., a] * totals[..., b] + indicators[..., b] * totals[..., a]
            pulls.append(pull * np.where(a == b, 0.5, 1))
            keys += self._keys[number]

        terms = self._model.field
        parts = [part for number in numbers for part in terms.terms[terms.addends[number]]]
        for key in (x for x in terms.keys if x.part in parts and x in self._moving):
            step = _STEP * (self._values[key] if key.kind in ("length_scale", "nu") else 90)
            moved = self._field_at(self._values | {key: self._values[key] + step}, numbers, share)
            pulls.append((moved(stacks, stacks) - matrices) @ last / step)
            keys.append(key)

        whitened = inverses @ (np.concatenate(pulls, axis=2) * is_there[:, :, None])
        whitened[:, -1] *= 0.5**0.5
        flat = (whitened * np.sqrt(weights)[:, None, None]).reshape(-1, len(keys))
        return keys, flat.T @ flat
