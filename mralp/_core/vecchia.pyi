from enum import IntEnum
from typing import Any

from mralp._core.arrays import Floats, Integers

Direction = IntEnum("Direction", "IDENTITY VALUE SLOPE SHAPE MOMENT")

def sums(
    terms: Any,
    callbacks: Any,
    variance: float,
    nugget: float,
    table: Floats,
    members: Integers,
    weights: Floats,
    wanted: Integers,
    threads: int,
) -> Floats: ...
