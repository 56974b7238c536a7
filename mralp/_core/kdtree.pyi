from mralp._core.arrays import Floats, Integers

class KDTree:
    points: Floats
    order: Integers
    def __init__(self, points: Floats, leaf_size: int, threads: int) -> None: ...
