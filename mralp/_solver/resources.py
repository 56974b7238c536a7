"""Threads and memory: how many the engine may use, and what it refuses to attempt."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from joblib import cpu_count
from threadpoolctl import ThreadpoolController


class _Process:
    """What this process has done with threads. BLAS has one setting for all Python threads."""

    lock = threading.Lock()
    callers = 0
    original: Any = None
    ran_openmp = False
    must_be_serial = False


def _after_fork() -> None:
    # OpenMP's workers do not survive a fork, and a parallel loop would wait for them for ever.
    _Process.lock = threading.Lock()
    _Process.must_be_serial = _Process.ran_openmp


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the library that the core calls)

    return ThreadpoolController().select(user_api="blas")


@cache
def _cores() -> int:
    return int(cpu_count())


@contextmanager
def limited_threads(requested: int | None) -> Iterator[int]:
    """Hold BLAS to one thread, and give the number that the engine's own loops may use."""
    threads = 1 if _Process.must_be_serial else requested or _cores()
    with _Process.lock:
        _Process.ran_openmp |= threads > 1
        if _Process.callers == 0:
            _Process.original = _blas().limit(limits=1)
        _Process.callers += 1
    try:
        yield threads
    finally:
        with _Process.lock:
            _Process.callers -= 1
            if _Process.callers == 0:
                _Process.original.restore_original_limits()


@contextmanager
def threaded_blas(threads: int) -> Iterator[None]:
    """Inside `limited_threads`, hand the threads to BLAS for one large matrix."""
    _blas().limit(limits=threads)
    try:
        yield
    finally:
        _blas().limit(limits=1)


@cache
def total_memory() -> float:
    """Bytes of physical memory, or of the container's share. 16 GiB where neither is known."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16 * 2**30)


def _address_space() -> float:
    """What is left under a cap such as `ulimit -v`, on Linux."""
    with suppress(ImportError, OSError):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return (
                cap - int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            )
    return math.inf


def require_memory(size: float, purpose: str, remedy: str) -> None:
    """Refuse at once what cannot fit, instead of letting the system kill the process."""
    if size > 2**26 and size > (room := min(0.8 * total_memory(), _address_space())):
        raise MemoryError(
            f"{purpose} needs about {size / 2**30:,.1f} GiB, and there is room for "
            f"{room / 2**30:,.1f} GiB. {remedy}"
        )
