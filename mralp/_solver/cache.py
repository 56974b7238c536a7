"""Memory that outlives a walk. Fresh pages cost as much as the algebra on them, so it is reused.

Priors and the factors of leaves are kept within one budget for the whole process. A block belongs
to its plan and goes when that does. When its owner is gone it serves the next one, and when room is
short the block that has been idle longest is dropped. Its owner then computes the values again.
"""

import math
import os
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mralp._core.arrays import Floats
from mralp._solver.memory import usable_memory
from mralp._solver.plan import Plan

_LARGEST_BUDGET = 1.5 * 2**30  # bytes
_LARGEST_BLOCK = 2**30
_RETAINED_ENTRIES = 100_000_000  # of a thread's working memory


@dataclass(eq=False)
class _Block:
    memory: Floats
    owner: Callable[[], object] = lambda: None  # a weak reference
    # The views that walks hold. While there is one, the block is neither dropped nor reused.
    views: weakref.WeakValueDictionary[int, Floats] = field(
        default_factory=weakref.WeakValueDictionary
    )
    last_used: float = 0.0

    def view(self) -> Floats:
        view = self.memory[:]
        self.last_used = time.monotonic()
        self.views[id(view)] = view
        return view


class Cache:
    def __init__(self) -> None:
        self.reset()
        self.limit = math.inf  # bytes that the process may use, if less than the machine's

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._blocks: weakref.WeakKeyDictionary[Plan, list[_Block]] = weakref.WeakKeyDictionary()

    @property
    def budget(self) -> float:
        return min(_LARGEST_BUDGET, min(self.limit, usable_memory()) / 8)

    def find(self, plan: Plan, owner: object) -> Floats | None:
        with self._lock:
            return next((b.view() for b in self._blocks.get(plan, ()) if b.owner() is owner), None)

    def reserve(self, plan: Plan, size: int) -> Floats | None:
        """Room for `size` numbers, which nobody can find until it is published."""
        with self._lock:
            mine = self._blocks.setdefault(plan, [])
            for block in mine:
                if len(block.memory) == size and block.owner() is None and not block.views:
                    return block.view()
            if 8 * size > _LARGEST_BLOCK or not self._make_room(self.budget - 8 * size):
                return None
            mine.append(_Block(np.empty(size)))
            return mine[-1].view()

    def publish(self, plan: Plan, owner: object, view: Floats) -> None:
        with self._lock:
            for block in self._blocks.get(plan, ()):
                if block.memory is view.base:
                    block.owner = weakref.ref(owner)

    def release(self) -> None:
        """Drop all idle memory, before work that needs it more than it saves time."""
        _spare.__dict__.clear()
        with self._lock:
            self._make_room(
                sum(b.memory.nbytes for home in self._blocks.values() for b in home if b.views)
            )

    def _make_room(self, allowed: float) -> bool:
        """Drop idle blocks until the rest take at most `allowed` bytes, unless that is in vain."""
        listed = [(block, home) for home in list(self._blocks.values()) for block in home]
        if sum(block.memory.nbytes for block, _ in listed if block.views) > allowed:
            return False
        excess = sum(block.memory.nbytes for block, _ in listed) - allowed
        listed.sort(key=lambda pair: (pair[0].owner() is not None, pair[0].last_used))
        for block, home in listed:
            if excess > 0 and not block.views:
                home.remove(block)
                excess -= block.memory.nbytes
        return True


CACHE = Cache()
if hasattr(os, "register_at_fork"):  # another thread may hold the lock, or a view
    os.register_at_fork(after_in_child=CACHE.reset)
_spare = threading.local()


class Workspace:
    """One array for each place in the walk, which serves band after band.

    The arrays wait for the thread's next walk, unless they are very large or their plan is dropped.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    def __enter__(self) -> "Workspace":
        waiting = _spare.__dict__.pop("arrays", {})
        self._arrays: dict[tuple[int, int], Floats] = next(iter(waiting.values()), {})
        return self

    def __exit__(self, *_: object) -> None:
        if sum(map(len, self._arrays.values())) <= _RETAINED_ENTRIES:
            _spare.arrays = weakref.WeakKeyDictionary({self._plan: self._arrays})

    def lend(self, place: tuple[int, int], size: int) -> Floats:
        if len(self._arrays.get(place, ())) < size:
            self._arrays.pop(place, None)
            self._arrays[place] = np.empty(size + size // 4)
        return self._arrays[place]
