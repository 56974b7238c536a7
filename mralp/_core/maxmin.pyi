from mralp._core.arrays import Floats
from mralp._core.kdtree import KDTree

def separations(tree: KDTree, block_size: int, threads: int) -> Floats: ...
