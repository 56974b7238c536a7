from mralp._core.state import Floats, Integers, State

def store_factor(
    state: State, leaf: int, start: Integers, index: Integers, value: Floats
) -> bool: ...
def symbolic_factor(
    start: Integers, index: Integers, limit: int
) -> tuple[Integers, Integers] | int: ...
