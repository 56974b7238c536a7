from mralp._core.arrays import Floats, Integers

def add_grams(
    band: Floats, starts: Integers, nodes: Integers, weights: Floats, information: Floats
) -> None: ...
