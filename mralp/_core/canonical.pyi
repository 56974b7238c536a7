from mralp._core.arrays import Floats, Integers
from mralp._core.terms import Terms

def variates(
    terms: Terms,
    knots: Floats,
    start: Integers,
    near: Integers,
    points: Floats,
    errors: Floats,
    variance: float,
    tolerance: float,
    threads: int,
) -> tuple[Integers, Floats]: ...
