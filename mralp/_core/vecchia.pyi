from enum import IntEnum
from typing import Any

from mralp._core.arrays import Floats, Integers

Direction = IntEnum("Direction", "NUGGET VALUE SLOPE SHAPE MOMENT")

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
def conditionals(
    terms: Any,
    callbacks: Any,
    variance: float,
    nugget: float,
    table: Floats,
    members: Integers,
    local: Floats,
    threads: int,
) -> Floats: ...
def errors(
    terms: Any,
    callbacks: Any,
    variance: float,
    nugget: float,
    table: Floats,
    members: Integers,
    threads: int,
) -> Floats: ...
def inverse_rows(
    terms: Any,
    callbacks: Any,
    variance: float,
    nugget: float,
    table: Floats,
    members: Integers,
    threads: int,
) -> Floats: ...
