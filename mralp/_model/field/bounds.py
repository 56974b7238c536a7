"""The scales and bounds of a kernel's variances, length scales and smoothness."""

from mralp._model.parameters import NUGGET, Parameter, total_variance
from mralp._model.scales import Bounds, LogScale, OffsetScale, Vicinity

_FAINT = 1e-2  # of the resolution: a term's variance below this goes on to zero in one step
_SMOOTHNESS = Bounds(
    0.05,
    20.0,
    "The field looks like pure noise; check the coordinates, or fix nu.",
    "The field is very smooth; use the Gaussian kernel, or fix nu.",
)
_NO_RANGE = "The field looks like pure noise; check the coordinates."
_ENDLESS_RANGE = "The field looks like a trend; try a higher trend or a rougher kernel."
_HUGE_VARIANCE = "The values split sharply by place; trust only the map's outlines."


def scale_of(key: Parameter, vicinity: Vicinity, may_vanish: bool) -> LogScale:
    """For a term that `may_vanish`, a variance of zero is an answer like any."""
    if key.kind == "nu":
        return LogScale(key, _SMOOTHNESS)
    if key.kind == "length_scale":
        extent = vicinity.extents[key]
        return LogScale(key, Bounds(1e-9 * extent, 1e3 * extent, _NO_RANGE, _ENDLESS_RANGE))
    total = total_variance(vicinity.values) + vicinity.values[NUGGET]
    lower, upper = vicinity.variance_limits or (1e-12 * total, 1e12 * total)
    bounds = Bounds(lower / key.size, upper / key.size, at_upper=_HUGE_VARIANCE)
    if not may_vanish:
        return LogScale(key, bounds)
    return OffsetScale(key, bounds._replace(at_lower=None), _FAINT * vicinity.resolution / key.size)
