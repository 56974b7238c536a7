"""The numbers that a search moves, as one flat dict."""

from typing import NamedTuple

from mralp._core.arrays import Floats


class Parameter(NamedTuple):
    kind: str  # the keyword that sets it
    part: int = 0
    axis: int = 0
    size: float = 1.0  # from a term's variance to what it adds to that of a typical row


Values = dict[Parameter, float]
NUGGET = Parameter("nugget")


def total_variance(values: Values) -> float:
    return sum(value * key.size for key, value in values.items() if key.kind == "variance")


def rescaled(values: Values, factor: float) -> Values:
    """The parameters that multiply the whole covariance matrix by a factor."""
    return {k: v * factor if k.kind in ("variance", "nugget") else v for k, v in values.items()}


def can_rescale(free: tuple[Parameter, ...], values: Values, noise: Floats | None) -> bool:
    held = (value for key, value in values.items() if key not in free)
    scaled = (value for key, value in rescaled(values, 2).items() if key not in free)
    return noise is None and list(held) == list(scaled)
