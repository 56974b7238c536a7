"""How work is handed to Dask's workers. Nothing here imports Dask until it has a client.

A task uses one thread, so a worker runs as many as it has threads. All that a task needs is in its
arguments, and nothing is scattered: Dask can then compute again whatever a lost worker held.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np

from mralp._solver.cache import CACHE
from mralp._solver.threads import limited_threads

_PATIENCE = 60  # seconds, for a first worker


@dataclass(frozen=True, eq=False)
class Held:
    """A result that stays on its worker. Its size keeps the scheduler from moving it lightly."""

    value: Any

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in _arrays(self.value))


def _arrays(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _arrays(item)
    elif type(value).__module__.startswith("mralp.") and hasattr(value, "__dict__"):
        # A posterior only refers to a prior that is counted already.
        yield from _arrays([item for name, item in vars(value).items() if name != "prior"])


def run_task(function: Callable[..., Any], held: bool, *arguments: Any) -> Any:
    from distributed import get_worker

    with suppress(ValueError):  # Dask's local schedulers have no workers
        CACHE.limit = get_worker().memory_manager.memory_limit or math.inf
    with limited_threads(1):
        result = function(*(each.value if isinstance(each, Held) else each for each in arguments))
    return Held(result) if held else result


class Workers:
    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise ValueError(f"client must be a dask.distributed.Client; got {client!r}.")
        self.client = client
        self.require_open("Give the model an open client=, or None.")

    @property
    def are_open(self) -> bool:
        return bool(self.client.status == "running")

    def require_open(self, remedy: str) -> None:
        if not self.are_open:
            raise ValueError(f"The Dask client is closed, or has lost its scheduler. {remedy}")

    def slots(self) -> list[str]:
        """An address for each thread of the cluster, with the workers taking turns."""
        if not (threads := self.client.nthreads()):
            # An adaptive cluster starts workers only for a task, and may have to queue for them.
            is_adaptive = getattr(self.client.cluster, "_adaptive", None) is not None
            probe = self.submit(abs, 0)
            try:
                probe.result(None if is_adaptive else _PATIENCE)
            except TimeoutError:
                raise ValueError(
                    "The cluster has no workers. Start some with `dask worker`."
                ) from None
            threads = self.client.nthreads()
        turns = range(max(threads.values()))
        return [name for turn in turns for name in sorted(threads) if turn < threads[name]]

    def homes(self, count: int) -> list[str]:
        """A worker for each of so many subtrees."""
        slots = self.slots()
        return [slots[i % len(slots)] for i in range(count)]

    def submit(
        self,
        function: Callable[..., Any],
        *arguments: Any,
        held: bool = False,
        on: str | None = None,
    ) -> Any:
        place = {} if on is None else {"workers": [on], "allow_other_workers": True}
        # A tuple makes the task a group of its own. Dask deals a large group with few inputs out to
        # whichever workers are idle, and the subtrees would have to follow.
        key = f"mralp_{function.__name__.strip('_')}-{uuid4().hex}", 0
        task = partial(run_task, function, held)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(task, *arguments, key=key, **place)

    def hold(self, function: Callable[..., Any], *columns: Any) -> list[Any]:
        """Futures of one task for each row of arguments."""
        return [self.submit(function, *row, held=True) for row in zip(*columns, strict=False)]

    def gather(self, futures: list[Any]) -> list[Any]:
        return list(self.client.gather(futures))

    def each(self, function: Callable[..., Any], *columns: Any) -> list[Any]:
        """The results of one task for each row of arguments."""
        return self.gather([self.submit(function, *row) for row in zip(*columns, strict=False)])

    def extract(self, function: Callable[..., Any], futures: list[Any], *more: Any) -> list[Any]:
        """A small part of each large result.

        It waits for all of them first: an idle worker would take over a quick task that is queued
        behind a long one, and fetch the large result for it.
        """
        for future in futures:
            future.exception()
        return self.each(function, futures, *more)
