"""Where the search starts: a grid of guesses, in each of several shapes of anisotropy."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.sample import Sample
from mralp._estimate.search_space import extents
from mralp._inference.vecchia import Ordering, Summands, Vecchia
from mralp._model.ellipsoids import ANGLES
from mralp._model.parameters import (
    NUGGET,
    Parameters,
    Values,
    can_rescale,
    rescaled,
    total_variance,
)
from mralp._plan.resolution import isotropic_frame

_NUGGET_RATIOS = (1e-3, 0.2, 3.0)
_LENGTH_STEP = 2.5
_MOST_LENGTHS = 10
_MOST_GUESSES = 60  # in one shape
# What one axis is stretched by. A time or a depth may be far rougher or smoother than its extent.
_STRETCHES = (1 / 6, 6)
_LAST_STRETCHES = (1 / 200, 1 / 30, 1 / 5, 5, 30, 200)
_ANGLES = range(0, 180, 30)
_ELONGATIONS = (3, 12)
_DIPS = (30.0, 65.0)
_BODIES = ((1, 0.8, 0.15), (1, 0.2, 0.15))  # a sheet and a pipe
_GRID_NEIGHBOURS = 10
_STARTS_OF_A_KIND = 2

# The length scale of each axis, up to a factor, and the angle, the dip and the roll.
Shape = tuple[Floats, tuple[float, float, float]]
_LEVEL = 0.0, 0.0, 0.0


def find_starts(
    sample: Sample, parameters: Parameters, known: Values, summands: Summands, ordering: Ordering
) -> list[Values]:
    """The best guesses at the parameters that are not known.

    The likelihood may have a maximum for a short and for a long range, and for each order of a
    sum's parts from short to long. So each such kind of guess sends its own best.
    """
    missing = tuple(key for key in parameters.keys if key not in known)
    if not missing:
        return [known]
    spread = float(np.mean(sample.residuals**2)) or 1.0
    shapes = list(_shapes(parameters, sample.points))
    if not any(key.kind in ("length_scale", *ANGLES) for key in missing):
        shapes = shapes[:1]
    by_kind: dict[Any, list[tuple[float, Values]]] = defaultdict(list)
    for shape in shapes:
        typical = _guess(parameters, shape, [1.0] * len(parameters.parts), 1, spread) | known
        frame = isotropic_frame(sample.points, parameters.covariance(typical))
        index = ordering.index(parameters.covariance(typical))
        guide = Vecchia(sample, index, summands, _GRID_NEIGHBOURS, ordering.threads)
        seen = set()
        best: dict[Any, tuple[float, Values]] = {}
        for kind, lengths, ratio in _grid(parameters, *guide.distances(frame)):
            values = _guess(parameters, shape, lengths, ratio, spread, known)
            if (numbers := tuple(values.values())) in seen:
                continue
            seen.add(numbers)
            score = guide.score(parameters, values)
            found = score.value, values
            if can_rescale(missing, values, sample.noise):
                found = score.rescaled_value, rescaled(values, score.scale)
            if kind not in best or found[0] > best[kind][0]:
                best[kind] = found
        for kind, found in best.items():
            by_kind[kind].append(found)
    ranked = (sorted(found, key=lambda pair: -pair[0]) for found in by_kind.values())
    return [values for found in ranked for _, values in found[:_STARTS_OF_A_KIND]]


def _shapes(parameters: Parameters, points: Floats) -> Iterator[Shape]:
    count = max(parameters.axes) + 1
    yield np.ones(count), _LEVEL
    directional = [number for number, part in enumerate(parameters.parts) if part.anisotropy]
    if not directional:
        return
    reach = extents(parameters, points)
    box = np.array([reach[key] for key in parameters.lengths(directional[0])])
    if box.max() > 2 * box.min():
        yield box, _LEVEL
    rotated = any(part.anisotropy in ("rotated", "dipping") for part in parameters.parts)
    if rotated:
        for angle, elongation in itertools.product(_ANGLES, _ELONGATIONS):
            yield box * np.r_[elongation, np.ones(count - 1)], (float(angle), 0.0, 0.0)
    if any(part.anisotropy == "dipping" for part in parameters.parts):
        for angle, dip, shape in itertools.product(range(0, 360, 60), _DIPS, _BODIES):
            yield np.r_[box[0] * np.array(shape), box[3:]], (float(angle), dip, 0.0)
    for axis in range(2 if rotated else 0, count):
        if axis == count - 1 or 2 < count <= 4:
            for stretch in _LAST_STRETCHES if axis == count - 1 else _STRETCHES:
                yield box * np.where(np.arange(count) == axis, stretch, 1), _LEVEL
        if axis == 0 and 2 < count <= 4:  # the time may come first, too
            for stretch in (_LAST_STRETCHES[1], _LAST_STRETCHES[-2]):
                yield box * np.r_[stretch, np.ones(count - 1)], _LEVEL


def _grid(
    parameters: Parameters, spacing: float, extent: float
) -> Iterator[tuple[Any, Floats, float]]:
    """The kind of each guess, the length of each part, and the nugget over the variance."""
    parts = parameters.parts
    count = math.ceil(math.log(2 * extent / spacing, _LENGTH_STEP))
    sizes = np.geomspace(
        spacing / 2, extent, np.clip(count, len(parts) + 3, len(parts) + _MOST_LENGTHS)
    )
    picks = itertools.islice(itertools.permutations(range(len(sizes)), len(parts)), 10_000)
    choices = list(itertools.product(picks, _NUGGET_RATIOS))
    names = [(type(part), getattr(part, "nu", 0), part.anisotropy) for part in parts]
    bands = 3 if len(parts) == 1 else 2
    for choice in np.random.default_rng(0).permutation(len(choices))[: _MOST_GUESSES * len(parts)]:
        picked, ratio = choices[choice]
        order = tuple(names.index(names[part]) for part in np.argsort(picked))
        band = min(picked) * bands // (len(sizes) + 1 - len(parts))
        yield (order, band), sizes[list(picked)], ratio


def _guess(
    parameters: Parameters,
    shape: Shape,
    lengths: Any,
    ratio: float,
    spread: float,
    known: Values | None = None,
) -> Values:
    axes, angles = shape
    parts = parameters.parts
    values = {}
    axes = axes / np.exp(np.log(axes[list(parameters.axes)]).mean())
    plain = {"variance": spread / (1 + ratio) / len(parts), "nu": 1.0}
    plain |= dict(zip(ANGLES, angles, strict=True))
    for key in parameters.keys[:-1]:
        if key.kind != "length_scale":
            values[key] = plain[key.kind]
        else:
            values[key] = float(lengths[key.part])
            if parts[key.part].anisotropy:
                values[key] *= float(axes[key.axis])
    values |= known or {}
    values.setdefault(NUGGET, ratio * total_variance(values))
    return values
