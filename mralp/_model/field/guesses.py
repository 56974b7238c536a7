"""First guesses at a plain kernel: a grid of ranges, in each of several shapes of anisotropy."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._model.field.component import Field
from mralp._model.field.ellipsoids import ANGLES
from mralp._model.parameters import NUGGET, Values, total_variance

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
# The length scale of each axis, up to a factor, and the angle, the dip and the roll.
Shape = tuple[Floats, tuple[float, float, float]]
_LEVEL = 0.0, 0.0, 0.0


def guessed_shapes(field: Field, points: Floats) -> Iterator[Shape]:
    count = max(field.axes[0]) + 1
    yield np.ones(count), _LEVEL
    directional = [number for number, part in enumerate(field.parts) if part.anisotropy]
    if not directional:
        return
    reach = field.extents(points)
    box = np.array([reach[key] for key in field.lengths(directional[0])])
    if box.max() > 2 * box.min():
        yield box, _LEVEL
    rotated = any(part.anisotropy in ("rotated", "dipping") for part in field.parts)
    if rotated:
        for angle, elongation in itertools.product(_ANGLES, _ELONGATIONS):
            yield box * np.r_[elongation, np.ones(count - 1)], (float(angle), 0.0, 0.0)
    if any(part.anisotropy == "dipping" for part in field.parts):
        for angle, dip, shape in itertools.product(range(0, 360, 60), _DIPS, _BODIES):
            yield np.r_[box[0] * np.array(shape), box[3:]], (float(angle), dip, 0.0)
    for axis in range(2 if rotated else 0, count):
        if axis == count - 1 or 2 < count <= 4:
            for stretch in _LAST_STRETCHES if axis == count - 1 else _STRETCHES:
                yield box * np.where(np.arange(count) == axis, stretch, 1), _LEVEL
        if axis == 0 and 2 < count <= 4:  # the time may come first, too
            for stretch in (_LAST_STRETCHES[1], _LAST_STRETCHES[-2]):
                yield box * np.r_[stretch, np.ones(count - 1)], _LEVEL


def guessed_ranges(
    field: Field, spacing: float, extent: float, ratios: Sequence[float]
) -> Iterator[tuple[Any, Floats, float]]:
    """The kind of each guess, the length of each part, and one of the nugget's `ratios`."""
    parts = field.parts
    count = math.ceil(math.log(2 * extent / spacing, _LENGTH_STEP))
    sizes = np.geomspace(
        spacing / 2, extent, np.clip(count, len(parts) + 3, len(parts) + _MOST_LENGTHS)
    )
    picks = itertools.islice(itertools.permutations(range(len(sizes)), len(parts)), 10_000)
    choices = list(itertools.product(picks, ratios))
    names = [(type(part), getattr(part, "nu", 0), part.anisotropy) for part in parts]
    bands = 3 if len(parts) == 1 else 2
    for choice in np.random.default_rng(0).permutation(len(choices))[: _MOST_GUESSES * len(parts)]:
        picked, ratio = choices[choice]
        order = tuple(names.index(names[part]) for part in np.argsort(picked))
        band = min(picked) * bands // (len(sizes) + 1 - len(parts))
        yield (order, band), sizes[list(picked)], ratio


def guess_at(
    field: Field,
    shape: Shape,
    lengths: Any,
    ratio: float,
    spread: float,
    known: Values | None = None,
) -> Values:
    axes, angles = shape
    parts = field.parts
    values = {}
    axes = axes / np.exp(np.log(axes[list(field.axes[0])]).mean())
    plain = {"variance": spread / (1 + ratio) / len(parts), "nu": 1.0}
    plain |= dict(zip(ANGLES, angles, strict=True))
    for key in field.keys:
        if key.kind != "length_scale":
            values[key] = plain[key.kind]
        else:
            values[key] = float(lengths[key.part])
            if parts[key.part].anisotropy:
                values[key] *= float(axes[key.axis])
    values |= known or {}
    values.setdefault(NUGGET, ratio * total_variance(values))
    return values
