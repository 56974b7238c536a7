from mralp._core.arrays import Floats, Integers
from mralp._core.state import State

def store_factor(
    state: State, leaf: int, start: Integers, index: Integers, value: Floats
) -> bool: ...
def symbolic_factor(
    start: Integers, index: Integers, limit: int
) -> tuple[Integers, Integers] | int: ...
