"""A model of several terms in pieces, which are quick to fit alone. They only guide the search.

A piece is some like fields on their own coordinates, a smooth or a random effect.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._estimate.pilot import PilotSearch
from mralp._inference.neighbours import Ordering
from mralp._model.field.component import Field
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._plan.sums import Split
from mralp._progress import SILENT
from mralp._solver.covariance import Covariance
from mralp._solver.places import place_numbers
from mralp.kernels import Sum

_UPDATES = 30  # of a variance, by Fellner and Schall's rule
_LEAST_SHARE = 1e-3  # of the residuals' variance, for a start
_COMPACT = 0.6  # the spread of a level's rows over that of all, below which it hides a field
_SUBSAMPLE = 5000


class Piece:
    """Its rows are `multiplier` times a value for each of its `places`, unless it is a smooth."""

    def __init__(self, field: Field, terms: list[int], addend: Covariance, points: Floats) -> None:
        self.terms = terms
        self.addend = addend
        self.keys = [key for key in field.keys if any(key.part in field.terms[i] for i in terms)]
        self.multiplier = addend.multiplier(points)
        self.places, self.firsts = place_numbers(points[:, addend.active + addend.classes])

    def by_place(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.places, values, len(self.firsts)))

    def hides(self, points: Floats) -> bool:
        """Whether each place's rows lie so close that its mean would take a field there along."""
        if self.addend.splines:
            return False
        counts = np.bincount(self.places)
        for x in (points - points.mean(axis=0)).T:
            between = self.by_place(x) ** 2 @ (1 / counts)
            if x @ x - between > _COMPACT**2 * (x @ x):
                return False
        return True


class EffectPiece(Piece):
    """A smooth or a random effect, as orthogonal columns with one variance."""

    def __init__(self, field: Field, terms: list[int], addend: Covariance, points: Floats) -> None:
        super().__init__(field, terms, addend, points)
        self._columns = None
        self.sizes = self.by_place(self.multiplier**2)
        for spline, column, _ in addend.splines:
            columns = spline(points[:, column])
            self.sizes, axes = np.linalg.eigh(columns.T @ columns)
            self.sizes = np.maximum(self.sizes, 0)
            self._columns = columns @ axes

    def fit(self, residuals: Floats, variance: float | None) -> tuple[float, Floats]:
        """Its variance, unless that is given, and its values; as if all else were noise."""
        if self._columns is None:
            sums = self.by_place(self.multiplier * residuals)
        else:
            sums = residuals @ self._columns
        total = float(np.mean(residuals**2)) or 1.0
        least = _LEAST_SHARE * total / self.keys[0].size
        estimate = variance or total / self.keys[0].size
        noise: Any = total
        for _ in range(_UPDATES):
            effects = sums / (self.sizes + noise / estimate)
            freedom = np.sum(self.sizes / (self.sizes + noise / estimate))
            left = total * len(residuals) - effects @ (2 * sums - self.sizes * effects)
            noise = max(left / max(len(residuals) - freedom, 1), _LEAST_SHARE * total)
            estimate = variance or max(float(effects @ effects / freedom), least)
        if self._columns is None:
            return estimate, self.multiplier * effects[self.places]
        return estimate, self._columns @ effects

    def information(self, values: Values, noise: float) -> Floats:
        precisions = self.sizes / (values[self.keys[0]] * self.sizes + noise)
        return np.array([[precisions @ precisions / 2]])


class FieldPiece(Piece):
    """Unless it is the main one, it sees the mean of the rows at each place."""

    def __init__(
        self,
        model: Model,
        terms: list[int],
        addend: Covariance,
        points: Floats,
        is_main: bool,
        seed: int,
        threads: int,
    ) -> None:
        super().__init__(model.field, terms, addend, points)
        field, self.dimensions, self.own_keys = model.field.alone(terms)
        self.own_keys[NUGGET] = NUGGET
        self.model = Model(field, method=model.method)
        self.is_main = is_main
        rows = slice(None) if is_main else self.firsts
        classes = place_numbers(points[rows][:, addend.classes])[0] if addend.classes else None
        self.ordering = Ordering(points[rows].take(self.dimensions, axis=1), seed, threads, classes)
        self.weights = np.maximum(self.by_place(self.multiplier**2), 1e-9 * self.keys[0].size)

    def sample(self, rows: Sample, residuals: Floats) -> Sample:
        points = self.ordering.points
        if self.is_main:
            return replace(rows, points=points).with_values(residuals)
        sums = np.column_stack([self.by_place(self.multiplier * each) for each in residuals.T])
        means = sums / self.weights[:, None]
        return Sample(points, np.empty((len(points), 0)), means, None, None, 1 / self.weights)

    def own(self, values: Values) -> Values:
        return {own: values[key] for key, own in self.own_keys.items() if key in values}

    def maxima(
        self, sample: Sample, given: Values, free: tuple[Parameter, ...], progress: Any
    ) -> list[Values]:
        """With a nugget, which holds all the other terms that are still in the sample."""
        known = self.own(given)
        moving = tuple(own for key, own in self.own_keys.items() if key in free or own not in known)
        pilot = PilotSearch(sample, self.model, moving, self.ordering, progress)
        if not moving:
            maxima = [known]
        elif self.model.field.is_plain:
            maxima = pilot.maxima(known)
        else:
            held = {key: value for key, value in known.items() if key not in moving}
            starts = [start | held for start in self._from_outline(sample, progress)]
            starts += [starts[0] | known] if known != held else []
            reached = sorted(map(pilot.maximise, starts), key=lambda each: -each.score.value)
            maxima = [pilot.refined(reached[0].values)]
        return [{key: each[own] for key, own in self.own_keys.items()} for each in maxima]

    def _from_outline(self, sample: Sample, progress: Any) -> list[Values]:
        """From a fit with one length scale for each coordinate in place of each product."""
        field = self.model.field
        blank = dict.fromkeys(
            ["variance", "length_scale", "angle", "dip", "roll", "active_dims", "by"]
        )
        parts = (
            field.parts[numbers[0]]._with(**blank, anisotropy="axes") for numbers in field.terms
        )
        outline = Model(Field.of(Sum(tuple(parts)), field.space), method=self.model.method)
        pilot = PilotSearch(sample, outline, outline.keys, self.ordering, progress)
        starts = []
        for fitted in pilot.maxima({}):
            values = dict.fromkeys(field.keys, 0.0) | {NUGGET: fitted[NUGGET]}
            values |= {key: 1.0 for key in field.keys if key.kind == "nu"}
            for term, addend in enumerate(outline.covariance(fitted).addends):
                values[field.variance(term)] = addend.variance
                logs = -np.log(np.linalg.norm(addend.terms[0].metric, axis=0))
                for number in field.terms[term]:
                    own = logs[list(field.bindings[number].active)]
                    axes = np.array(field.axes[number]) * bool(field.anisotropy(number))
                    for key in field.lengths(number):
                        values[key] = float(np.exp(own[axes == key.axis].mean()))
            starts.append(values)
        return starts

    def information(self, rows: Sample, values: Values, keys: list[Parameter]) -> Floats:
        """By some of its keys, and perhaps the nugget."""
        own = tuple(self.own_keys[key] for key in keys)
        sample = self.sample(rows, rows.residuals[:, :1])
        pilot = PilotSearch(sample, self.model, own, self.ordering, SILENT)
        pilot.use(_SUBSAMPLE)
        values = self.own(values)
        return pilot.vecchia(values).score(pilot.model, values, own).information


def pieces_of(
    model: Model, points: Floats, split: Split, seed: int, threads: int
) -> tuple[list[EffectPiece], list[FieldPiece]]:
    """The fields with the fewest places first, and the main one last."""
    field = model.field
    addends = field.covariance(dict.fromkeys(field.keys, 1.0)).addends
    effects = []
    groups: dict[Any, list[int]] = {}
    for number, addend in enumerate(addends):
        if addend.active:
            groups.setdefault(str([addend.active, addend.classes, addend.by]), []).append(number)
        else:
            effects.append(EffectPiece(field, [field.addends[number]], addend, points))
    fields = []
    for numbers in groups.values():
        terms = [field.addends[number] for number in numbers]
        is_main = any(number in split.main for number in numbers)
        fields.append(FieldPiece(model, terms, addends[numbers[0]], points, is_main, seed, threads))
    return effects, sorted(fields, key=lambda piece: (piece.is_main, len(piece.firsts)))
