"""How much memory the process may use, and what it refuses to attempt."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from mralp._messages import Problem


def _cgroup_files() -> Iterator[Path]:
    """The files that may hold a limit: of this process's control groups, and of those above."""
    lines = ["0::/"]
    with suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        for folder in (PurePosixPath(group), *PurePosixPath(group).parents):
            if not controllers:  # version 2
                yield Path(f"/sys/fs/cgroup/{folder}/memory.max")
            elif "memory" in controllers.split(","):
                yield Path(f"/sys/fs/cgroup/memory/{folder}/memory.limit_in_bytes")


@cache
def total_memory() -> float:
    """Bytes of physical memory, or a container's or a batch job's share. 16 GiB if unknown."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _cgroup_files():
        with suppress(ValueError, OSError):
            limits.append(int(path.read_text()))
    return min(limits, default=16 * 2**30)


def usable_memory() -> float:
    """Most of the total, or what is left under a cap such as `ulimit -v` or `-d` on Linux."""
    limits = [0.8 * total_memory()]
    with suppress(ImportError, OSError):
        import resource

        for kind, column in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                pages = int(Path("/proc/self/statm").read_text().split()[column])
                limits.append(cap - pages * resource.getpagesize())
    return min(limits)


def require_memory(size: float, purpose: str, remedy: str) -> None:
    """Refuse at once what cannot fit, instead of letting the system kill the process."""
    if size > 2**26 and size > (room := usable_memory()):
        cause = (
            f"{purpose} needs about {size / 2**30:,.1f} GiB, and there is room for "
            f"{room / 2**30:,.1f} GiB."
        )
        raise MemoryError(Problem(cause, remedy))
