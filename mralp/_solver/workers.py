"""How work is handed to the workers.

A task uses one thread, so a worker runs as many as it has threads. All that a task needs is in its
arguments, and nothing is scattered: Dask can then compute again whatever a lost worker held.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import numpy as np
from dask.sizeof import sizeof

from mralp._solver.resources import limited_threads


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
        # Evidence only refers to a plan and to data that are counted already.
        shared = ("plan", "data") if hasattr(value, "conditionals") else ()
        yield from _arrays([item for name, item in vars(value).items() if name not in shared])


sizeof.register(Held)(Held.__sizeof__)


def _unwrap(argument: Any) -> Any:
    return argument.value if isinstance(argument, Held) else argument


def run(function: Callable[..., Any], held: bool, *arguments: Any) -> Any:
    with limited_threads(1):
        result = function(*map(_unwrap, arguments))
    return Held(result) if held else result


class Workers:
    def __init__(self, client: Any) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise ValueError(f"client must be a dask.distributed.Client; got {client!r}.")
        self._client = client

    def slots(self) -> list[str]:
        """An address for each thread of the cluster, with the workers taking turns."""
        try:
            self._client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise ValueError("The cluster has no workers. Start some with `dask worker`.") from None
        threads = self._client.nthreads()
        turns = range(max(threads.values()))
        return [name for turn in turns for name in sorted(threads) if turn < threads[name]]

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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(partial(run, function, held), *arguments, key=key, **place)

    def gather(self, futures: list[Any]) -> list[Any]:
        return list(self._client.gather(futures))

    def extract(self, function: Callable[[Any], Any], futures: list[Any]) -> list[Any]:
        """A small part of each large result.

        It waits for all of them first: an idle worker would take over a quick task that is queued
        behind a long one, and fetch the large result for it.
        """
        for future in futures:
            future.exception()
        return self.each(function, futures)

    def each(self, function: Callable[..., Any], *columns: Any) -> list[Any]:
        """The results of one task for each row of arguments."""
        return self.gather([self.submit(function, *row) for row in zip(*columns, strict=False)])
