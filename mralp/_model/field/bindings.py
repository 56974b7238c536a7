"""Where in the points each part of a kernel finds what it acts on."""

from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.space import Slot, Space
from mralp._solver.places import place_numbers
from mralp._solver.spline import Spline
from mralp._solver.sums.plan import MOST_LEVELS
from mralp.kernels import Part, Stationary
from mralp.terms import RandomEffect, Smooth

_EXACT_BELOW = 2.0**53  # whole numbers


class Binding(NamedTuple):
    """Dimensions of the points."""

    active: tuple[int, ...] = ()  # along which a field decays, or the one that a spline is of
    by: int | None = None
    classes: int | None = None
    size: float = 1.0  # the mean square of `by`
    spline: Spline | None = None


def bind(part: Part, space: Space, points: Floats | None, on_log_scale: bool) -> Binding:
    """Without the rows' points, only for a part that names no column beyond its coordinates."""
    if isinstance(part, Smooth):
        assert points is not None
        return _bind_smooth(part, space.slot(part.column), points, on_log_scale)
    if isinstance(part, RandomEffect):
        assert points is not None
        binding = _bind_groups(space.slot(part.column), points)
    else:
        assert isinstance(part, Stationary)
        binding = Binding(space.active(part.active_dims))
        space.along(binding.active).check(part)
    if part.by is None:
        return binding
    assert points is not None
    slot = space.slot(part.by)
    if not slot.has_classes:
        return binding._replace(by=slot.dimension, size=_mean_square(slot, points))
    if isinstance(part, RandomEffect):
        raise ValueError(
            f"by={part.by!r} holds classes, and a RandomEffect's slope needs numbers. For an "
            "effect of each pair of classes, join the two columns into one."
        )
    return binding._replace(classes=slot.dimension)


def _mean_square(slot: Slot, points: Floats) -> float:
    size = float(np.mean(points[:, slot.dimension] ** 2))
    if not 1e-100 < size < 1e100:
        cause = "is zero in every row" if size == 0 else "is too large or too small to square"
        raise ValueError(
            f"The by column {slot.label!r} {cause}. Drop that term, or mend the column."
        )
    return size


def _bind_smooth(part: Smooth, slot: Slot, points: Floats, on_log_scale: bool) -> Binding:
    if slot.has_classes:
        raise ValueError(
            f"A Smooth needs numbers or dates, and {slot.label!r} holds classes. Convert it, or "
            "use a RandomEffect."
        )
    x = points[:, slot.dimension]
    phases = x if part.period is None else np.round(x / part.period % 1, 9) % 1
    if (count := len(place_numbers(phases[:, None])[1])) < 3:
        where = "" if part.period is None else f" within the period {part.period:g}"
        raise ValueError(
            f"A Smooth needs three different values, and {slot.label!r} has {count}{where}. Drop "
            "that term: the trend takes the column as a covariate."
        )
    return Binding((slot.dimension,), spline=Spline.of(x, part.size, part.period, on_log_scale))


def _bind_groups(slot: Slot, points: Floats) -> Binding:
    codes = points[:, [slot.dimension]]
    if abs(codes).max() >= _EXACT_BELOW:
        raise ValueError(
            f"The numbers in {slot.label!r} are too long to be told apart. Make it categorical."
        )
    if (count := len(place_numbers(codes)[1])) > MOST_LEVELS:
        raise ValueError(
            f"The RandomEffect of {slot.label!r} has {count:,} levels, and the limit is "
            f"{MOST_LEVELS:,}. Merge some; or if nearly every row has its own, use the nugget."
        )
    return Binding(classes=slot.dimension)
