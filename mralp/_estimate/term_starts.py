"""Where the search starts for a model of several terms, and its first curvature.

Each piece is fitted alone, to what the pieces before it leave.
"""

from functools import cached_property, partial

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._estimate.curvature import Curvature, with_family
from mralp._estimate.pieces import EffectPiece, FieldPiece, Piece, pieces_of
from mralp._estimate.rounds import Estimate
from mralp._estimate.starts import Starts
from mralp._inference.base import Inferred
from mralp._model.model import Model
from mralp._model.parameters import NUGGET, Parameter, Values
from mralp._plan.sums import split_of

_SWEEPS = 2
_SHARED = 0.3  # the least that a term keeps of a variance that others have a claim to
_REPEATS = 3  # rows for each place, with which the places' means stand for a field

Pieces = tuple[list[EffectPiece], list[FieldPiece]]


def pieces_for(model: Model, points: Floats, seed: int, threads: int) -> Pieces:
    field = model.field
    split = split_of(points, field.covariance(dict.fromkeys(field.keys, 1.0)))
    return pieces_of(model, points, split, seed, threads)


class TermStarts(Starts):
    @cached_property
    def _pieces(self) -> Pieces:
        inference = self._inference
        return pieces_for(inference.model, self._sample.points, self._seed, inference.threads)

    @property
    def curvature(self) -> Curvature:
        return curvature_of(self._pieces)

    def first(self, near: Values | None) -> list[Values]:
        if near is not None:
            return [self.stand_in.family.given() | self._given | near]
        return [self._for_family(values) for values in self._maxima()]

    def second(self, first: Values, best: Estimate) -> list[Values]:
        return []

    def _hidden_by(self, piece: Piece, fields: list[FieldPiece]) -> list[FieldPiece]:
        """The fields that would go along, if its values were taken off before they are fitted."""
        points = self._sample.points
        return [field for field in fields if piece.hides(points.take(field.dimensions, axis=1))]

    def _maxima(self) -> list[Values]:
        effects, fields = self._pieces
        sample = self._sample
        residuals = sample.residuals
        main = [piece for piece in fields if piece.is_main]
        hidden: dict[Piece, list[FieldPiece]] = {x: self._hidden_by(x, fields) for x in effects}
        values = self._fit_effects(residuals, [piece for piece in effects if hidden[piece]])
        maxima = [{NUGGET: max(float(np.mean(residuals**2)), 1e-12 * sample.values.var())}]
        for piece in fields:
            known = {key: x for key, x in self._known.items() if piece.is_main or key != NUGGET}
            own = piece.sample(sample, residuals)
            maxima = piece.maxima(own, known, self._moving, self._progress)
            if piece.is_main:
                break
            values |= maxima[0]
            if _REPEATS * len(piece.firsts) <= sample.size and not self._hidden_by(piece, main):
                residuals -= piece.multiplier[:, None] * own.values[piece.places]
            else:
                hidden[piece] = main
        starts = [self._shared_out(values | each, hidden) for each in maxima]
        by_main = {key for piece in fields for key in piece.keys} & set(self._moving)
        given = {key: x for key, x in self._known.items() if key not in by_main}
        return [start | given for start in starts]

    def _fit_effects(self, residuals: Floats, left_in: list[EffectPiece]) -> Values:
        """Their variances. All but those that are `left_in` are taken off the residuals."""
        values = {}
        effects = self._pieces[0]
        for column in residuals.T:
            fitted = [np.zeros(len(column)) for _ in effects]
            for _ in range(_SWEEPS):
                for number, piece in enumerate(effects):
                    key = piece.keys[0]
                    column += fitted[number]
                    values[key], fitted[number] = piece.fit(column, self._known.get(key))
                    column -= fitted[number]
            for piece, own in zip(effects, fitted, strict=True):
                column += own if piece in left_in else 0
        return values

    def _shared_out(self, values: Values, hidden: dict[Piece, list[FieldPiece]]) -> Values:
        """Some fields were fitted with other terms still in the rows, and those terms with them."""
        shares: dict[Piece, float] = {x: 1 - _SHARED for fields in hidden.values() for x in fields}
        shares |= {piece: _SHARED for piece, fields in hidden.items() if fields}
        return values | {
            key: values[key] * share
            for piece, share in shares.items()
            for key in piece.keys
            if key.kind == "variance" and key in self._moving
        }


def starts_for(model: Model) -> type[Starts]:
    return Starts if model.field.is_plain else TermStarts


def curvature_of(pieces: Pieces) -> Curvature:
    return partial(with_family, partial(_information, pieces))


def _information(pieces: Pieces, inferred: Inferred, keys: tuple[Parameter, ...]) -> Floats:
    """Each piece's own, with the others for noise."""
    effects, fields = pieces
    values = inferred.values
    rows: Sample = inferred.posterior.sample
    precisions = 1 / np.maximum(rows.error_variances(values[NUGGET]), 1e-100)
    noise = inferred.posterior.evaluation(inferred.threads).row_variance
    noise = noise if rows.noise is None else min(noise, 2 / float(np.mean(precisions)))
    information = np.zeros((len(keys),) * 2)
    if NUGGET in keys:
        information[keys.index(NUGGET), keys.index(NUGGET)] = rows.size / noise**2 / 2
    for piece in [*effects, *fields]:
        is_main = isinstance(piece, FieldPiece) and piece.is_main
        own = [key for key in keys if key in piece.keys or (is_main and key == NUGGET)]
        places = np.ix_(*[[keys.index(key) for key in own]] * 2)
        if own and isinstance(piece, FieldPiece):
            errors = {} if is_main else {NUGGET: noise}
            information[places] = piece.information(rows, values | errors, own)
        elif own and isinstance(piece, EffectPiece):
            information[places] = piece.information(values, noise)
    return rows.replicates * information
