from mralp._core.arrays import Floats

def integrate(
    logistic: bool,
    linear: Floats,
    first: Floats,
    second: Floats,
    s: float,
    t: float,
    mean: Floats,
    variance: Floats,
    threads: int,
) -> Floats: ...
def add_errors(
    residual: Floats,
    side: Floats,
    variance: Floats,
    anchor: Floats,
    nugget: float,
    df: float,
    threads: int,
) -> Floats: ...
