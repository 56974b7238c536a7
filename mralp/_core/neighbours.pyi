from mralp._core.arrays import Integers, Members
from mralp._core.nearest import RankedTree

def earlier(
    ranked: RankedTree, queries: Integers, wanted: int, later_too: bool, visits: int, threads: int
) -> Members: ...
