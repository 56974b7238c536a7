from collections.abc import Sequence
from typing import Any

from mralp._core.arrays import Floats

MOST_DIMENSIONS: int

class Terms:
    sum_count: int
    def __init__(
        self,
        terms: Sequence[Any],
        distance_callbacks: Sequence[Any],
        tables: Sequence[Floats] = ...,
        row_errors: Floats | None = ...,
    ) -> None: ...
    def fill(self, a: Floats, b: Floats) -> Floats: ...
    def contract(self, weights: Floats, a: Floats, b: Floats) -> Floats: ...
