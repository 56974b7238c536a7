from collections.abc import Callable
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.signedinteger[Any]]

class Part(IntEnum):
    PRIOR = 0
    CONDITIONAL = 1
    GRAM = 2
    WEIGHTS = 3
    POSTERIOR = 4
    LOADINGS = 5
    CELLS = 6

class State:
    totals: Floats
    def __init__(self, plan: Any, terms: Any, data: Floats | None, threads: int) -> None: ...
    def set_noise(
        self,
        variance: float,
        feature_jitter: float,
        feature_floor: float,
        pivot_floor: float,
        nugget: float,
        noise: Floats | None,
    ) -> None: ...
    def set_root(self, mean: Floats, variance: Floats | None) -> None: ...
    def set_results(self, results: Floats) -> None: ...
    def set_targets(
        self, points: Floats, data: Floats, first: Integers, count: Integers, neighbours: Any
    ) -> None: ...
    def set_cells(
        self, first: Integers, count: Integers, start: Integers, weights: Floats, pairs: Any
    ) -> None: ...
    def attach(
        self, part: Part, first: int, last: int, allocate: Callable[[int], Floats]
    ) -> Floats: ...
    def read(self, index: int, name: str) -> Floats: ...
    def write(self, index: int, name: str, values: Floats) -> None: ...
