"""Where the default approximation puts its knots: on and beside the cuts.

A region's features only have to carry the covariance between its two children. Three kinds of
knots do that between them:

- layers that zigzag along the cut, as fine as the data beside it can see, across gaps too;
- the observations that are so close to the cut that no layer would screen them;
- wider layers inside gaps, where a prediction draws on data from far around.
"""

from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Flags, Floats, Integers, owners_of, ranges, starts_of
from mralp._plan.faces import Faces
from mralp._plan.partition import longest_side
from mralp._plan.resolution import Nearest, Resolution, surroundings
from mralp._plan.rules import Layer, Rules

_GOLDEN = (5**0.5 - 1) / 2


def _rows(columns: tuple[Any, ...], which: Flags | Integers) -> list[Any]:
    return [column[which] for column in columns]


class Knots(NamedTuple):
    points: Floats
    face: Integers
    layer: Integers  # 0 for the knots near a cut, and then one number for each gap layer
    step: Floats  # the distance to the next knot

    def select(self, which: Flags | Integers) -> "Knots":
        return Knots(*_rows(self, which))


class _Patches(NamedTuple):
    """Pieces of the faces, each about one step of the finest layer long, in order along them."""

    face: Integers
    centre: Floats
    sides: Floats
    scale: Floats
    in_gap: Flags
    rows: Integers  # the dimensions of the face that are wider than a step
    demand: Floats  # knots of the finest layer


def place_knots(
    faces: Faces, nearest: Nearest, captures: list[tuple[Knots, Floats]], rules: Rules
) -> tuple[Knots, float]:
    """Return the knots, and the largest factor by which the budget widened a cut's steps."""
    patches = _cover(faces, nearest, rules)
    count = len(faces.regions)
    closeness = np.concatenate([distance for _, distance in captures])
    captured = _joined([knots for knots, _ in captures])
    order = np.argsort(captured.face, kind="stable")
    captured = captured.select(order)
    closeness = closeness[order]
    layered = np.sum([_demand(patches, layer, rules) for layer in rules.layers], axis=0)
    demand = np.bincount(patches.face, layered, count) + np.bincount(captured.face, None, count)
    allowed = rules.budget * faces.sizes**0.25
    thinning = np.maximum(demand / allowed, 1)

    # Gaps have few knots and need them all, so they give up less.
    local = thinning[patches.face] ** np.where(patches.in_gap, 0.5, 1)
    widening = local ** (1 / np.maximum(patches.rows, 1))
    patches = patches._replace(demand=patches.demand / local, scale=patches.scale * widening)
    parts = [_zigzag(faces, patches, layer, rules, 0) for layer in rules.layers]
    parts.append(captured.select(_best_share(captured.face, closeness, 1 / thinning)))
    for number, layer in enumerate(rules.gap_layers, 1):
        knots = _zigzag(faces, patches, layer, rules, number)
        knots = knots.select(
            faces.within(knots.face, knots.points) & faces.among_data(knots.points)
        )
        distance, site, sites = nearest(knots.points, 1)
        clearance = np.maximum(
            0.3 * knots.step * layer.offset / layer.step, sites.scale[site[:, 0]]
        )
        parts.append(knots.select(distance[:, 0] > clearance))
    # Replicates that were dealt out to both sides share their value exactly, by a panel of its own.
    apart = np.full(len(faces.spots), len(rules.gap_layers) + 1)
    parts.append(Knots(faces.spot_points, faces.spots, apart, 0.0 * apart))
    return _joined(parts), float(widening.max(initial=1))


def _joined(parts: list[Knots]) -> Knots:
    return Knots(*map(np.concatenate, zip(*parts, strict=True)))


def _demand(patches: _Patches, layer: Layer, rules: Rules) -> Floats:
    return patches.demand * (rules.layers[0].step / layer.step) ** np.maximum(patches.rows, 1)


def _best_share(face: Integers, distance: Floats, shares: Floats) -> Integers:
    """On each face, that share of its items which is closest. Near ties are spread evenly."""
    counts = np.bincount(face, minlength=len(shares))
    place = ranges(0 * counts, counts)
    order = np.lexsort((distance + 0.01 * (place * _GOLDEN % 1), face))
    return order[place < np.repeat(counts * shares, counts)]


def _cover(faces: Faces, nearest: Nearest, rules: Rules) -> _Patches:
    """Split the faces until each piece is no longer than the scale at its centre allows."""
    centre, sides = faces.span()
    whole = sides
    face = np.arange(len(centre))
    start = np.zeros(len(face))  # a piece's place in its face's order
    share = np.ones(len(face))
    finished = []
    starts = []
    while len(face):
        points = faces.place(face, centre)
        longest = sides.max(axis=1, initial=0)
        inside = faces.within(face, points, 0.5 * longest + 1e-9 * abs(points).max(axis=1))
        face = face[inside]
        centre = centre[inside]
        sides = sides[inside]
        points = points[inside]
        start = start[inside]
        share = share[inside]
        longest = longest[inside]
        scale, in_gap, distance, near_line = surroundings(nearest, points, rules.growth)
        rows = (whole[face] > 2 * scale[:, None]).sum(axis=1)
        stretch = np.where(near_line, rules.line_step, rules.solid_step)
        step = rules.layers[0].step * scale * np.where(rows > 1, stretch, 1)
        excess = longest / step
        done = (excess <= 1.5) | (longest <= 1e-13 * abs(points).max(axis=1))
        # A face that is thinner than a step still takes one row of knots.
        cell = np.minimum(step[done, None], whole[face[done]])
        demand = np.divide(sides[done], cell, out=np.ones_like(cell), where=cell > 0)
        demand = np.minimum(demand, 1.5).prod(axis=1)
        demand[(distance - longest)[done] > rules.horizon] = 0
        finished.append([x[done] for x in (face, centre, sides, scale, in_gap, rows)] + [demand])
        starts.append(start[done])
        if done.all():
            break

        parts = np.where(done, 0, np.where((excess > 3) & (excess < 4.2), 3, 2))
        parent = owners_of(parts)
        position = ranges(0 * parts, parts)
        axis = np.arange(len(parent)), longest_side(sides)[parent]
        face = face[parent]
        centre = centre[parent]
        sides = sides[parent]
        parts = parts[parent]
        sides[axis] /= parts
        centre[axis] += sides[axis] * (position - (parts - 1) / 2)
        share = share[parent] / parts
        start = start[parent] + position * share
    patches = _Patches(*map(np.concatenate, zip(*finished, strict=True)))
    order = np.lexsort((np.concatenate(starts), patches.face))
    return _Patches(*_rows(patches, order))


def _zigzag(faces: Faces, patches: _Patches, layer: Layer, rules: Rules, number: int) -> Knots:
    """Knots at equal intervals of each face's accumulated demand."""
    demand = _demand(patches, layer, rules)
    accumulated = np.r_[0, np.cumsum(demand)]
    bounds = accumulated[starts_of(np.bincount(patches.face, minlength=len(faces.regions)))]
    total = np.diff(bounds)
    # Irrational constants keep regular layouts from landing on a tie that rounding would decide.
    counts = np.floor(total + 0.5 + 1e-5 * np.pi).astype(np.intp)
    counts = np.where(counts >= 2, counts, 2 * (total > 0) if number == 0 else 0)
    face = owners_of(counts)
    position = ranges(0 * counts, counts)
    level = bounds[face] + (position + 0.5 + 1e-5 * np.e) * (total / np.maximum(counts, 1))[face]
    patch = np.minimum(np.searchsorted(accumulated, level) - 1, len(demand) - 1)
    centre = patches.centre[patch]
    sides = patches.sides[patch]
    scale = patches.scale[patch]
    if sides.shape[1]:
        axis = np.arange(len(patch)), longest_side(sides)
        centre[axis] += sides[axis] * ((level - accumulated[patch]) / demand[patch] - 0.5)
    points = faces.place(face, centre, (position % 2 * 2 - 1) * layer.offset * scale)
    return Knots(points, face, np.full(len(face), number), layer.step * scale)


def capture(
    faces: Faces, which: Integers, rows: Integers, resolution: Resolution, rules: Rules
) -> tuple[Knots, Floats]:
    """The sites close to some cuts, and their distances in units of their own spacing.

    Where a site a little further off is the nearest to its foot on the cut, the data have a hole
    there, such as a missing cell of a grid. The foot then stands in for the missing site.

    `rows` (2 x faces) has the range of the resolution's points to look at for each.
    """
    sites = resolution.sites
    first, last = resolution.rows.searchsorted(rows)
    face = which.repeat(last - first)
    site = ranges(first, last - first)
    unit = sites.spacing[site]
    unit *= (unit / sites.scale[site]) ** 2  # less, if blurred
    distance = faces.distance(face, sites.points[site, faces.axis[face]]) / unit
    close = np.flatnonzero(distance < rules.capture)
    near, far = rules.rim
    rim = np.flatnonzero((near < distance) & (distance < far))
    feet = faces.feet(face[rim], sites.points[site[rim]])
    is_hole = resolution.nearest(feet, 1)[0][:, 0] > 0.95 * distance[rim] * unit[rim]
    chosen = np.r_[close, rim[is_hole]]
    points = np.vstack([sites.points[site[close]], feet[is_hole]])
    order = np.argsort(chosen)
    step = rules.layers[0].step * sites.scale[site[chosen]]
    closeness = np.r_[distance[close], np.zeros(is_hole.sum())]
    return Knots(points, face[chosen], 0 * chosen, step).select(order), closeness[order]
