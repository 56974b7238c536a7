"""How many threads a call may use, and how BLAS is kept from adding its own."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, ClassVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from mralp._core import INHERITED_OPENMP, openmp

_LARGE_FIT = 50_000  # rows
Limits = dict[Any, int]  # threads, by threadpoolctl's controller of a library


class _Process:
    """What this process has done with threads."""

    lock = threading.Lock()
    callers = 0
    original: ClassVar[Limits] = {}  # of the libraries that have one setting for all threads
    must_be_serial = INHERITED_OPENMP
    ready_to_fork = True
    has_warned = False


def _before_fork() -> None:
    # OpenMP's workers do not survive a fork, and a parallel loop would wait for them for ever.
    _Process.ready_to_fork = not _Process.must_be_serial and openmp.prepare_for_fork()


def _after_fork() -> None:
    _Process.lock = threading.Lock()
    _Process.callers = 0
    _Process.must_be_serial = not _Process.ready_to_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (loads the library that the core calls)

    return ThreadpoolController().select(user_api="blas")


def _set_blas(wanted: Limits) -> Limits:
    """Returns the former limits of the libraries that changed."""
    changed = {}
    # threadpoolctl ignores all other threads until the one that set a limit leaves a `with` block.
    # Calls may end in any order and on any thread, so each change gets an empty block of its own.
    with _blas().select(user_api=[]).limit():
        for library, threads in wanted.items():
            if (before := library.num_threads) != threads:
                library.set_num_threads(threads)
                if library.num_threads != before:
                    changed[library] = before
    return changed


def _is_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


_cores = cache(cpu_count)


def _default_threads() -> int:
    if openmp.AVAILABLE:
        return min(_cores(), openmp.default_threads())
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return min(_cores(), int(setting) or 1) if setting.isdecimal() else _cores()


@contextmanager
def limited_threads(requested: int | None) -> Iterator[int]:
    """Hold BLAS to one thread, and give the number that the solver's own loops may use."""
    threads = 1 if _Process.must_be_serial else requested or _default_threads()
    with _Process.lock:
        changed = _set_blas(dict.fromkeys(_blas().lib_controllers, 1))
        mine = {library: n for library, n in changed.items() if _is_per_thread(library)}
        shared = {library: n for library, n in changed.items() if library not in mine}
        _Process.original = shared | _Process.original
        _Process.callers += 1
    try:
        yield threads
    finally:
        with _Process.lock:
            _Process.callers = max(_Process.callers - 1, 0)
            if _Process.callers == 0:
                mine = mine | _Process.original
                _Process.original = {}
            _set_blas(mine)


@contextmanager
def threaded_blas(threads: int) -> Iterator[None]:
    """Inside `limited_threads`, hand the threads to BLAS, unless other calls would get them too."""
    with _Process.lock:
        libraries = _blas().lib_controllers if _Process.callers == 1 else []
        changed = _set_blas(dict.fromkeys(libraries, threads))
        _Process.original = changed | _Process.original
    try:
        yield
    finally:
        with _Process.lock:
            _set_blas(changed)


def warn_of_missing_threads(rows: int, threads: int) -> None:
    if not openmp.AVAILABLE and threads > 1 and rows >= _LARGE_FIT and not _Process.has_warned:
        _Process.has_warned = True
        warnings.warn(
            f"This mralp was built without OpenMP, so most of the fit uses 1 thread and not "
            f"{threads}. Install OpenMP (on macOS, `brew install libomp`) and then mralp again, or "
            "pass n_threads=1.",
            RuntimeWarning,
            stacklevel=3,
        )
