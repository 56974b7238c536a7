from mralp._core.arrays import Floats, Integers

def earlier(
    points: Floats,
    child_start: Integers,
    first: Integers,
    last: Integers,
    lower: Floats,
    upper: Floats,
    queries: Integers,
    wanted: int,
    threads: int,
    later_too: bool = False,
) -> Integers: ...
