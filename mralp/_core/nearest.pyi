from mralp._core.arrays import Floats, Integers, Members
from mralp._core.kdtree import KDTree

class RankedTree:
    def __init__(self, tree: KDTree, rank: Integers) -> None: ...
    def nearest(
        self, queries: Floats, limits: Integers, wanted: int, visits: int, threads: int
    ) -> tuple[Members, Floats]: ...
    def elected(
        self,
        queries: Floats,
        groups: Members,
        limits: Integers,
        seats: int,
        candidates: int,
        visits: int,
        threads: int,
    ) -> Members: ...
