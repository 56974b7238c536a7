"""The constants of the default approximation, as functions of its one setting."""

from dataclasses import dataclass
from typing import NamedTuple


class Layer(NamedTuple):
    """A row of knots. Lengths are multiples of the local scale of the data."""

    step: float  # between knots, along the cut
    offset: float  # from the cut, to either side in turn


@dataclass(frozen=True)
class Rules:
    leaf_size: int
    panel_size: int
    layers: tuple[Layer, ...]  # the finest first
    gap_layers: tuple[Layer, ...]  # kept only where there are no data
    solid_step: float  # stretches the steps on a face that has two dimensions
    growth: float  # of the scale with the distance from the data
    capture: float  # observations within this many spacings of a cut are knots
    visibility: float  # see Resolution
    tolerance: float  # a panel keeps the directions that the data explain more than this share of
    reach: float  # a region inherits the panels within this many steps of its box
    # The finest layer of a region of n points has at most budget * n^(1/4) knots. Without that
    # the top regions would cost n^(3/2) in a plane and n² in a volume, in time.
    budget: float


def rules_for(detail: float, solid: bool) -> Rules:
    return Rules(80,12,(Layer(1.05,.3),Layer(2.4,1.2)),(Layer(7,4),Layer(20,12)),2.5,.35,.45,.01,.15,.45,30)
