from typing import Any

from mralp._core.arrays import Floats, Members
from mralp._core.terms import Terms

class Batches:
    scales: Floats
    whitened: Floats
    is_singular: bool
    def __init__(
        self,
        terms: Terms,
        callbacks: Any,
        lanes: int,
        rows: tuple[Floats, Floats, Floats],
        members: Members,
        given: int,
        variance: float,
        floor: float,
        targets: tuple[Floats, Floats, Floats] | None = None,
        inflation: Floats | None = None,
    ) -> None: ...
    def whiten(self, threads: int) -> None: ...
    def solve(self, threads: int) -> Floats: ...
    def invert(self, threads: int) -> Floats: ...
    def factor(self, threads: int) -> Floats: ...
    def differentiate(self, by_members: bool, threads: int) -> tuple[Floats, Floats]: ...
    def differentiate_in_parts(self, threads: int) -> Floats: ...

def add_to_rows(members: Members, by_member: Floats, totals: Floats) -> None: ...
