"""Draws from a sum of unlike terms: each on its own coordinates, and class by class."""

from dataclasses import replace

import numpy as np

from mralp._core.arrays import Floats
from mralp._plan.adaptive import plan_adaptive
from mralp._plan.resolution import MOST_DIMENSIONS, isotropic_frame
from mralp._plan.responses import Rows
from mralp._solver.covariance import Covariance
from mralp._solver.local import draw_prior, require_room_for_leaf
from mralp._solver.neighbours.joint import draw_in_turn
from mralp._solver.places import place_numbers, rows_by_place
from mralp._solver.stacking import ROW, responses_of, table_root
from mralp._solver.sums.effects import root_of

_DENSE_UP_TO = 2500  # places


def draw_terms(
    covariance: Covariance,
    points: Floats,
    detail: float | None,
    count: int,
    rng: np.random.Generator,
    threads: int,
) -> Floats:
    """Points x count. Without a `detail` they are exact."""
    if covariance.responses:
        return _of_responses(covariance, points, detail, count, rng, threads)
    draws = np.zeros((len(points), count))
    for spline, column, variance in covariance.splines:
        draws += variance**0.5 * spline.draw(points[:, column], count, rng)
    for addend in Covariance(covariance.terms).addends:
        of_rows, firsts = place_numbers(points[:, addend.active + addend.classes])
        field = addend.unmultiplied
        values = rng.standard_normal((len(firsts), count))
        if not addend.active:
            values *= field.variance**0.5
        for own in rows_by_place(points[firsts][:, addend.classes]) if addend.active else ():
            places = points[firsts[own]].take(addend.active, axis=1)
            values[own] = _field(
                field.within(addend.active), places, detail, values[own], rng, threads
            )
        draws += addend.multiplier(points)[:, None] * values[of_rows]
    return draws


def _of_responses(
    covariance: Covariance,
    points: Floats,
    detail: float | None,
    count: int,
    rng: np.random.Generator,
    threads: int,
) -> Floats:
    """Each term, and the errors, are mixtures of independent copies: one for each response."""
    assert covariance.row_errors is not None
    responses = responses_of(points)
    rows = Rows.of(points)
    draws = np.zeros((len(points), count))
    for addend in covariance.addends:
        one = replace(addend, tables=(np.eye(covariance.responses),)).typical
        for weights in table_root(addend.tables[0]).T:
            copy = draw_terms(one, rows.points, detail, count, rng, threads)
            draws += weights[responses, None] * copy[rows.of_values]
    for weights in table_root(covariance.row_errors).T:
        copy = rng.standard_normal((len(rows.points), count))
        draws += (weights[responses] * (points[:, ROW] > 0))[:, None] * copy[rows.of_values]
    return draws


def _field(
    field: Covariance,
    places: Floats,
    detail: float | None,
    normals: Floats,
    rng: np.random.Generator,
    threads: int,
) -> Floats:
    count = normals.shape[1]
    if detail is None or len(places) <= _DENSE_UP_TO:
        require_room_for_leaf(len(places))
        return root_of(field, places) @ normals
    if field.has_products or field.dimensions > MOST_DIMENSIONS:
        frame = isotropic_frame(places, field)
        return draw_in_turn(field, places, frame, detail, count, rng, threads)
    plan = plan_adaptive(places, field, 0.0, detail, threads)
    return draw_prior(plan, field, None, 0.0, count, rng, threads)
