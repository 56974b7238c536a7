"""The constants of the default approximation, as functions of its one setting."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class Layer(NamedTuple):
    """A row of knots. Lengths are multiples of the local scale of the data."""

    step: float  # between knots, along the cut
    offset: float  # from the cut, to either side in turn


@dataclass(frozen=True)
class Rules:
    solid: bool  # whether the data fill a volume
    leaf_size: int
    panel_size: int
    layers: tuple[Layer, ...]  # the finest first
    gap_layers: tuple[Layer, ...]  # kept only where there are no data
    solid_step: float  # stretches the steps on a face that has two dimensions
    line_step: float  # the same beside a line of data, which puts few observations on a face
    growth: float  # of the scale with the distance from the data
    capture: float  # observations within this many spacings of a cut are knots
    rim: tuple[float, float]  # those between these distances may mark a hole; see `capture`
    visibility: float  # see Resolution
    tolerance: float  # a panel keeps the directions that the data explain more than this share of
    reach: float  # a region inherits the panels within this many steps of its box
    gap_depth: float  # a knot is in a gap when it is this many scales from the data
    # A region of n points has at most about budget * n^(1/4) knots. Without a limit the top
    # regions would take time in proportion to n^(3/2) in a plane, and to n² in a volume.
    budget: float
    horizon: float  # there are no knots further than this from all data


def rules_for(detail: float, solid: bool, horizon: float, rows: int) -> Rules:
    """The values at detail = 1 came from a search on simulated fields; see docs/method.md."""
    finest = Layer(1.25 / detail**0.6, 0.3)
    second = Layer(2.4 / detail ** (0.5 if detail > 1 else 1.2), 1.2)
    third = Layer(5.0, 3.0)
    gap_layers = (Layer(4.0, 2.8),) if detail < 1.5 else (Layer(3.0, 2.1), Layer(10.0, 7.0))
    rules = Rules(
        solid=solid,
        leaf_size=round(80 * detail**0.5),
        panel_size=12,
        layers=(finest, second, third) if detail >= 1.5 else (finest, second),
        gap_layers=gap_layers if detail >= 0.75 else (),
        solid_step=3.0,
        line_step=2.0,
        growth=0.25 / detail ** (0.4 if detail > 1 else 1),
        capture=0.45 * detail**0.7,
        rim=(0.55, 1.05) if detail >= 0.75 else (0, 0),
        visibility=0.005 / detail**3,
        tolerance=min(0.22 / detail**1.5, 0.35),
        reach=0.35 * detail,
        gap_depth=0.55 / min(detail, 1) ** 2,
        budget=21 * detail,
        horizon=horizon,
    )
    if not solid:
        # A small data set can afford the knots that keep seams out of its gaps.
        spare = np.clip(15_000 / rows, 1, 2.9)
        return replace(rules, budget=rules.budget * spare, growth=rules.growth / spare**0.5)
    # A face holds far more knots than a line, and the observations on it do most of the work.
    finest = finest._replace(offset=0.45)
    return replace(
        rules,
        leaf_size=round(112 * detail**0.5),
        panel_size=6,
        layers=(finest, second) if detail >= 1.5 else (finest,),
        gap_layers=(),
        growth=0.4,
        capture=0.42 * detail**0.6,
        rim=(0, 0),
        reach=0.1 * detail,
        gap_depth=1.5,
        budget=50 * detail,
    )
