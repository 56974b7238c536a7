"""Working memory for the walk. Fresh pages cost as much as the algebra on them, so it is reused."""

import threading
from weakref import WeakKeyDictionary

import numpy as np

from mralp._core.arrays import Floats
from mralp._solver.plan import Plan

_RETAINED_ENTRIES = 100_000_000
_spare = threading.local()


class Store:
    """One block for each place in the walk, which serves band after band.

    The blocks wait for the thread's next walk, unless they are very large or their plan is dropped.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def __enter__(self) -> "Store":
        waiting = _spare.__dict__.pop("blocks", {})
        self._blocks: dict[tuple[int, int], Floats] = next(iter(waiting.values()), {})
        return self

    def __exit__(self, *_: object) -> None:
        if sum(map(len, self._blocks.values())) <= _RETAINED_ENTRIES:
            _spare.blocks = WeakKeyDictionary({self._plan: self._blocks})

    def lend(self, place: tuple[int, int], size: int) -> Floats:
        if len(self._blocks.get(place, ())) < size:
            self._blocks.pop(place, None)
            self._blocks[place] = np.empty(size + size // 4)
        return self._blocks[place]
